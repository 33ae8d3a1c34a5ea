"""A problem as the kernel takes it: arrays, and functions that are already traced."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.tracing import Traced

# A seed's key is folded with the epoch for a shuffle, and with this for the loss's keys.
_NOISE = 2**32 - 1


class Moment(NamedTuple):
    """All that the runs of a block share in one step, and then what one run adds."""

    step: Array
    f_min: Array
    loss: Traced
    schedule: Traced | None
    inputs: tuple[Any, Any, Any]  # the leaves that ride along, the data, and the key
    state: Any = None  # the problem's own
    hyperparameters: Any = None

    def of(self, state: Any, hyperparameters: Any) -> "Moment":
        """For one run."""
        return self._replace(state=state, hyperparameters=hyperparameters)

    def evaluate(self, x: Any) -> tuple[Array, Any]:
        """The loss at x, and the state that a training step would leave."""
        return self.loss(x, *self.inputs, self.state, self.hyperparameters)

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
    """A point is in three parts: x, which is trained, riders that stay, and a state."""

    x0: tuple[Any, Any, Any] | None
    init: Traced | None  # key -> x, riders, state
    data: Any
    f_min: Any  # 0 if it is unknown
    loss: Traced  # x, riders, batch, key, state, hyperparameters -> scalar, state
    full_loss: Traced | None  # the same on all rows, if records need it beside `loss`
    metrics: Traced | None  # x, riders, state -> a list of scalars
    schedule: Traced | None  # step -> factor
    batch_size: int | None = dataclasses.field(metadata={"static": True})
    takes_key: bool = dataclasses.field(metadata={"static": True})
    # Whether a record holds the mean loss of the steps before it, and evaluates none.
    averaged: bool = dataclasses.field(metadata={"static": True})

    def start(self, seed: Array) -> tuple[Any, Any, Any]:
        """x_0, its riders and the first state."""
        if self.init is not None:
            return self.init(jax.random.key(seed))
        assert self.x0 is not None
        return self.x0

    def moment(self, seed: Array, step: Any, riders: Any, batch: Any) -> Moment:
        """One step on a batch."""
        step, key = jnp.int32(step), None
        if self.takes_key:
            stream = jax.random.fold_in(jax.random.key(seed), jnp.uint32(_NOISE))
            key = jax.random.fold_in(stream, step)
        return Moment(step, self.f_min, self.loss, self.schedule, (riders, batch, key))

    def whole_moment(self, seed: Array, step: Any, riders: Any) -> Moment:
        """The same on all rows."""
        moment = self.moment(seed, step, riders, self.data)
        return moment._replace(loss=self.full_loss or self.loss)
