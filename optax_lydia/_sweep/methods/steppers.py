"""One run of one method: how it starts, how it steps, and where it stands."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import checks, counting, jaxprs, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._optimizers import formulas
from optax_lydia._sweep.methods import wrappers
from optax_lydia._sweep.problem.workload import Context

# (step size, f_min, grid values) -> optimizer
Build = Callable[[Any, Any, dict[str, Any]], optax.GradientTransformationExtraArgs]


class Run(NamedTuple):
    """The settings that differ between the runs of a block."""

    step_size: Any
    grid: dict[str, Any]  # for the factory
    hyperparameters: dict[str, Any]  # for the loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class General:
    """The plain Optax loop, for an optimizer as it was when it was traced.

    Its carry is the parameters and the optimizer's state, and then the evaluations of the
    loss so far, which are None unless a step's count of them varies.
    """

    first: Traced  # run, x0, f_min, schedule -> params, state
    following: Traced  # run, (params, state), context -> the next pair, `evaluate`
    iterate: Traced  # params, state -> x_k
    watched: Traced  # state -> a scalar or None for each watched name
    evaluations_per_step: int | None = dataclasses.field(metadata={"static": True})
    counts_evaluations: bool = dataclasses.field(metadata={"static": True})
    knows_previous: ClassVar[bool] = False  # whether `read` gives x_{k-1}
    unrolls: ClassVar[bool] = False  # whether several steps at once are worth compiling

    def init(self, run: Run, x0: Any, context: Context) -> Any:
        """The first carry."""
        count = jnp.zeros((), jnp.int32) if self.counts_evaluations else None
        return self.first(run, x0, context.f_min, context.schedule), count

    def step(self, run: Run, carry: Any, context: Context) -> tuple[Any, Any]:
        """The next carry, and `context.evaluate` where the gradient was taken."""
        held, count = carry
        if count is None:
            held, evaluated = self.following(run, held, context)
            return (held, None), evaluated
        (held, evaluated), more = self.following.counted(run, held, context)
        return (held, count + more), evaluated

    def read(self, carry: Any) -> tuple[Any, Any]:
        """x_k, and x_{k-1} or None."""
        return self.iterate(*carry[0]), None

    def scalars(self, carry: Any) -> list[Any]:
        """The watched values, and then the evaluations if they are counted."""
        (_, state), count = carry
        values = [jnp.nan if value is None else value for value in self.watched(state)]
        return values if count is None else [*values, count]

    @property
    def state_types(self) -> Any:
        """The optimizer's state, with types for its arrays."""
        return self.first.types[1]


def general(
    build: Build,
    gets_value_fn: bool,
    run: Run,
    x: Any,
    example: Context,
    watch: tuple[str, ...],
) -> General:
    """Traces the loop for a run, a point and a context like these.

    The optimizer is built anew for each step. So it follows the sweep's count of steps,
    which under SAM or MultiSteps is not its own.
    """

    def init(run: Run, x0: Any, f_min: Array, schedule: Traced | None) -> Any:
        optimizer = build(run.step_size, f_min, run.grid)
        params = wrappers.first_params(optimizer, x0)
        return jax.tree.map(trees.strong, (params, optimizer.init(params)))

    def step(run: Run, carry: Any, context: Context) -> tuple[Any, Any]:
        size = context.scheduled(run.step_size, context.step)
        optimizer, (params, state) = build(size, context.f_min, run.grid), carry
        if context.schedule is not None and wrappers.has_hyperparams(state):
            state = wrappers.with_hyperparams_of(optimizer.init(params), state)
        (value, new), grad = trees.value_and_gradient(
            context.evaluate, wrappers.probe(params), has_aux=True
        )
        offered = {"value": value, "grad": grad}
        offered |= {"value_fn": context.value} if gets_value_fn else {}
        updates, state = wrappers.update(
            optimizer, context.value, offered, grad, state, params
        )
        chex.assert_trees_all_equal_shapes(updates, params)
        params = optax.apply_updates(params, updates)
        return wrappers.cast_like((params, state), carry), (value, new)

    def iterate(params: Any, state: Any) -> Any:
        return wrappers.iterate(state, params)

    def watched(state: Any) -> list[Any]:
        return [_scalar_in(state, name) for name in watch]

    trace = functools.partial(tracing.trace, differentiated=False)
    first = trace(init, run, x, example.f_min, example.schedule)
    following = trace(step, run, first.types, example)
    per_step = counting.fixed_count(following.program.jaxpr)
    return General(
        first=first,
        following=following,
        iterate=trace(iterate, *first.types),
        watched=trace(watched, first.types[1]),
        evaluations_per_step=per_step,
        counts_evaluations=per_step is None
        and counting.is_countable(following.program.jaxpr),
    )


def check_schedule(stepper: General) -> None:
    """Makes sure that a schedule reaches the method's updates."""
    if not any(jax.tree.leaves(_from_step_size(stepper.following))):
        raise ValueError(
            "its updates do not depend on the schedule. Drop the schedule."
        )
    kept = wrappers.without_hyperparams(_from_step_size(stepper.first))
    if any(jax.tree.leaves(kept)):
        checks.warn(
            "A part of a method keeps its first step size in its state, where the "
            "schedule cannot reach it. Build that part with optax.inject_hyperparams, "
            "or give it a schedule of its own."
        )


def _scalar_in(state: Any, name: str) -> Any:
    try:
        value = optax.tree.get(state, name)
    except KeyError:
        raise ValueError(
            f"its state has several values called {name!r}. Watch a name that it has once."
        ) from None
    if value is not None:
        checks.check_scalar(f"The watched value {name!r}", value)
    return value


def _from_step_size(fn: Traced) -> Any:
    """For each leaf of the result, whether it may depend on the run's step size."""
    depends = jaxprs.depends_on(fn.program.jaxpr, len(fn.captured))
    return fn.program.result.unflatten(depends)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Tuned:
    """A rule on (x_k, x_{k-1}), with divisions and guards hoisted out of the loop.

    It equals `General` for a fixed loss that starts above `f_min`, parameters of
    float32 or wider, and no grid, schedule, state or watched value.
    """

    rule: Literal["paper", "free", "nag"]
    restart: bool
    counts_evaluations: ClassVar[bool] = False
    knows_previous: ClassVar[bool] = True
    unrolls: ClassVar[bool] = True

    def init(self, run: Run, x0: Any, context: Context) -> Any:
        zero = jnp.zeros_like(run.step_size)
        memory = (_gap(x0, context).size, zero) if self.rule == "paper" else zero
        return x0, x0, zero, memory, formulas.mass(run.step_size)

    def step(self, run: Run, carry: Any, context: Context) -> tuple[Any, Any]:
        # `memory` is (E_0, E), or the energy lost so far, or the steps since a restart.
        x, previous, momentum, memory, mass = carry
        y = trees.add_scaled(x, momentum, optax.tree.sub(x, previous))
        value, gradient = trees.value_and_gradient(context.value, y)
        x, previous = trees.add_scaled(y, -run.step_size, gradient), x
        velocity = optax.tree.sub(x, previous)
        sums = formulas.Sums(
            trees.squared_norm(velocity),
            trees.inner(gradient, velocity),
            trees.squared_norm(gradient),
        )
        if self.rule == "paper":
            gap = _gap(x, context)
            memory = formulas.paper_energies(gap, memory, sums, run.step_size, mass)
            initial, energy = memory
            momentum = formulas.momentum(energy / initial)
            momentum = formulas.restarted(momentum, sums, self.restart | gap.is_under)
        elif self.rule == "free":
            memory, _, momentum = formulas.free_rule(
                memory, sums, run.step_size, self.restart
            )
        else:
            memory = formulas.restarted(memory + 1, sums, self.restart)
            momentum = formulas.nesterov_momentum(memory)
        return (x, previous, momentum, memory, mass), (value, None)

    def read(self, carry: Any) -> tuple[Any, Any]:
        return carry[:2]

    def scalars(self, carry: Any) -> list[Any]:
        return []

    @property
    def evaluations_per_step(self) -> int:
        return 2 if self.rule == "paper" else 1


# Pure functions around a carry, which the kernel vmaps. Each is a pytree.
Stepper = General | Tuned


def _gap(x: Any, context: Context) -> formulas.Gap:
    return formulas.Gap.of(context.value(x), context.f_min, context.f_min.dtype)
