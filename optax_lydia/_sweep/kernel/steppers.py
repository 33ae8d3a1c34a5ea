"""One run of one method: how it starts, how it steps, and where it stands."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import checks, jaxprs, meshes, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._sweep.kernel import wrappers
from optax_lydia._sweep.kernel.workload import Moment

# (step size, f_min, grid values) -> optimizer
Build = Callable[[Any, Any, dict[str, Any]], optax.GradientTransformationExtraArgs]


class Run(NamedTuple):
    """The settings that differ between the runs of a block."""

    step_size: Any
    grid: dict[str, Any]  # for the factory
    hyperparameters: dict[str, Any]  # for the loss


class Stepper(Protocol):
    """Three pure functions around a carry, which the kernel vmaps. It is a pytree."""

    remembers: ClassVar[bool]  # whether `read` knows x_{k-1}
    unrolls: ClassVar[bool]  # whether several steps at once are worth compiling

    def init(self, run: Run, x0: Any, moment: Moment) -> Any:
        """The first carry."""

    def step(self, run: Run, carry: Any, moment: Moment) -> tuple[Any, Any]:
        """The next carry, and `moment.evaluate` where the gradient was taken."""

    def read(self, carry: Any) -> tuple[Any, Any]:
        """x_k, and x_{k-1} or None."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class General:
    """The plain Optax loop, for an optimizer as it was when it was traced."""

    first: Traced
    following: Traced
    remembers: ClassVar[bool] = False
    unrolls: ClassVar[bool] = False

    def init(self, run: Run, x0: Any, moment: Moment) -> Any:
        return self.first(run, x0, moment.f_min, moment.schedule)

    def step(self, run: Run, carry: Any, moment: Moment) -> tuple[Any, Any]:
        return self.following(run, carry, moment)

    def read(self, carry: Any) -> tuple[Any, Any]:
        params, state = carry
        return wrappers.iterate(state, params), None


def general(
    build: Build, gets_value_fn: bool, run: Run, x: Any, example: Moment
) -> General:
    """Traces the loop for a run, a point and a moment like these.

    The optimizer is built anew for each step. So it follows the sweep's count of steps,
    which under SAM or MultiSteps is not its own.
    """

    def init(run: Run, x0: Any, f_min: Array, schedule: Traced | None) -> Any:
        optimizer = build(run.step_size, f_min, run.grid)
        params = wrappers.first_params(optimizer, x0)
        return jax.tree.map(trees.strong, (params, optimizer.init(params)))

    def step(run: Run, carry: Any, moment: Moment) -> tuple[Any, Any]:
        size = moment.scheduled(run.step_size, moment.step)
        optimizer, (params, state) = build(size, moment.f_min, run.grid), carry
        if moment.schedule is not None and wrappers.has_hyperparams(state):
            state = wrappers.with_hyperparams_of(optimizer.init(params), state)
        (value, new), grad = trees.value_and_gradient(
            moment.evaluate, wrappers.probe(params), has_aux=True
        )
        offered = {"value": value, "grad": grad}
        offered |= {"value_fn": moment.value} if gets_value_fn else {}
        updates, state = wrappers.update(
            optimizer, moment.value, offered, grad, state, params
        )
        chex.assert_trees_all_equal_shapes(updates, params)
        return _like((optax.apply_updates(params, updates), state), carry), (value, new)

    arguments = (run, x, example.f_min, example.schedule)
    first = tracing.trace(init, *arguments, differentiated=False)
    following = tracing.trace(step, run, first.types, example, differentiated=False)
    if example.schedule is not None:
        if not any(jax.tree.leaves(_from_step_size(following))):
            raise ValueError(
                "its updates do not depend on the schedule. Drop the schedule."
            )
        if any(jax.tree.leaves(wrappers.without_hyperparams(_from_step_size(first)))):
            checks.warn(
                "A part of a method keeps its first step size in its state, where the "
                "schedule cannot reach it. Build that part with optax.inject_hyperparams, "
                "or give it a schedule of its own."
            )
    return General(first, following)


def _like(new: Any, old: Any) -> Any:
    """A traced step size widens a narrow state, which a Python number would not."""

    def cast(new: Any, old: Array) -> Array:
        if trees.is_floating(old):
            return jnp.asarray(new, old.dtype)
        return trees.strong(new)

    new = meshes.placed_like(jax.tree.map(cast, new, old), old)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, old)
    return new


def _from_step_size(fn: Traced) -> Any:
    """For each leaf of the result, whether it may depend on the run's step size."""
    jaxpr = fn.program.jaxpr
    reached = jaxprs.downstream(jaxpr, [jaxpr.invars[len(fn.captured)]])
    return fn.program.result.unflatten(id(out) in reached for out in jaxpr.outvars)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Tuned:
    """LYDIA on (x_k, x_{k-1}), with divisions and guards hoisted out of the loop.

    It equals `General` for a fixed loss that starts above `f_min`, parameters of
    float32 or wider, and no grid, schedule or state.
    """

    free: bool  # the rule of lydia_free, and not the paper's
    restart: bool
    remembers: ClassVar[bool] = True
    unrolls: ClassVar[bool] = True

    def init(self, run: Run, x0: Any, moment: Moment) -> Any:
        zero = jnp.zeros_like(run.step_size)
        memory = zero if self.free else 1 / _gap(x0, moment)
        return x0, x0, zero, memory, formulas.mass(run.step_size)

    def step(self, run: Run, carry: Any, moment: Moment) -> tuple[Any, Any]:
        # `memory` is 1 / E_0, or for lydia_free the energy lost so far.
        x, previous, momentum, memory, mass = carry
        y = trees.add_scaled(x, momentum, optax.tree.sub(x, previous))
        value, gradient = trees.value_and_gradient(moment.value, y)
        x, previous = trees.add_scaled(y, -run.step_size, gradient), x
        velocity = optax.tree.sub(x, previous)
        sums = formulas.Sums(
            trees.squared_norm(velocity),
            trees.inner(gradient, velocity),
            trees.squared_norm(gradient),
        )
        if self.free:
            memory, _, momentum = formulas.free_rule(
                memory, sums, run.step_size, self.restart
            )
        else:
            _, momentum = formulas.paper_rule(
                _gap(x, moment), sums, mass, lambda now: now * memory, self.restart
            )
        return (x, previous, momentum, memory, mass), (value, None)

    def read(self, carry: Any) -> tuple[Any, Any]:
        return carry[:2]


def _gap(x: Any, moment: Moment) -> Array:
    return formulas.gap(moment.value(x), moment.f_min).astype(moment.f_min.dtype)
