"""A problem as the kernel takes it: arrays, and functions that are already traced."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import counting, meshes, precision
from optax_lydia._base.tracing import Traced
from optax_lydia._sweep.problem import xla_options

# A seed's key is folded with the epoch for a shuffle, and with this for the loss's keys.
_NOISE = 2**32 - 1
# Random numbers take about this many times as long as their bytes suggest.
_RANDOM_COST = 16


class Context(NamedTuple):
    """What the loss needs besides x in one step. The last two fields are one run's own."""

    step: Array
    f_min: Array
    loss: Traced
    schedule: Traced | None
    inputs: tuple[Any, Any, Any]  # the frozen leaves, the data, and the key
    state: Any = None  # the problem's own
    hyperparameters: Any = None

    def of(self, state: Any, hyperparameters: Any) -> "Context":
        """The context with one run's state and hyperparameters."""
        return self._replace(state=state, hyperparameters=hyperparameters)

    def evaluate(self, x: Any) -> tuple[Array, Any]:
        """The loss at x, and the state that a training step would leave."""
        value, state = self.loss(x, *self.inputs, self.state, self.hyperparameters)
        return counting.mark(value), state

    def value(self, x: Any) -> Array:
        """The loss at x."""
        return self.evaluate(x)[0]

    def scheduled(self, step_size: Array, step: Array) -> Array:
        """The step size that the schedule leaves at some step."""
        if self.schedule is None:
            return step_size
        return step_size * self.schedule(jnp.int32(step)).astype(step_size.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Workload:
    """A point is in three parts: x, which is trained, frozen leaves, and a state."""

    x0: tuple[Any, Any, Any] | None
    init: Traced | None  # key -> x, frozen, state
    data: Any
    f_min: Any  # 0 if it is unknown
    loss: Traced  # x, frozen, batch, key, state, hyperparameters -> scalar, state
    full_loss: Traced | None  # the same on all rows, if records need it beside `loss`
    metrics: Traced | None  # x, frozen, state -> a list of scalars
    schedule: Traced | None  # step -> factor
    batch_size: int | None = dataclasses.field(metadata={"static": True})
    takes_key: bool = dataclasses.field(metadata={"static": True})
    # Whether a record holds the mean loss of the steps before it, and evaluates none.
    averaged: bool = dataclasses.field(metadata={"static": True})

    @property
    def is_noisy(self) -> bool:
        """Whether the loss trains on minibatches or with a key."""
        return bool(self.takes_key or self.batch_size)

    def is_on_mesh(self) -> bool:
        """Whether the user has put one of its arrays on a mesh."""
        return any(map(meshes.is_on_mesh, jax.tree.leaves(self)))

    def precision(self) -> contextlib.AbstractContextManager[None]:
        """The context in which its functions are differentiated and vmapped.

        Their custom rules are only traced then, and must get the precision that the
        functions were traced with.
        """
        return matmul_precision(self.is_noisy)

    def start(self, seed: Any) -> tuple[Any, Any, Any]:
        """x_0, the frozen leaves and the first state.

        `init` is a program of its own, since random numbers are slow to compile.
        """
        if self.init is None:
            assert self.x0 is not None
            return self.x0
        cost = _RANDOM_COST * self.init.bytes_written
        program = xla_options.for_few_calls(_initialize, cost, self.init, seed)
        return program.result()(*self.init.captured, seed)

    def context(self, seed: Array, step: Any, frozen: Any, batch: Any) -> Context:
        """The context of one step on a batch."""
        step, key = jnp.int32(step), None
        if self.takes_key:
            stream = jax.random.fold_in(jax.random.key(seed), jnp.uint32(_NOISE))
            key = jax.random.fold_in(stream, step)
        return Context(
            step=step,
            f_min=self.f_min,
            loss=self.loss,
            schedule=self.schedule,
            inputs=(frozen, batch, key),
        )

    def full_context(self, seed: Array, step: Any, frozen: Any) -> Context:
        """The context of one step on all rows."""
        context = self.context(seed, step, frozen, self.data)
        return context._replace(loss=self.full_loss or self.loss)


def matmul_precision(is_noisy: bool) -> contextlib.AbstractContextManager[None]:
    """The highest for a loss without noise, where a GPU's TF32 would stall a run."""
    return contextlib.nullcontext() if is_noisy else precision.highest()


def _initialize(init: Traced, seed: Array) -> Any:
    return init(jax.random.key(seed))
