"""One run of one method: how it starts, how it steps, and where it stands."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_lydia._base import counting, jaxprs, tracing
from optax_lydia._base.tracing import Traced
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.workload import Context


class Run(NamedTuple):
    """The settings that differ between the runs of a block."""

    step_size: Any
    grid: dict[str, Any]  # for the factory
    hyperparameters: dict[str, Any]  # for the loss


class Rule(NamedTuple):
    """A method as Python functions of one run, which `trace` turns into a `Stepper`."""

    init: Callable[..., Any]  # run, x_0, context -> params, state
    step: Callable[..., Any]  # run, (params, state), context -> next pair, `evaluate`
    iterates: Callable[..., Any]  # params, state -> x_k, and x_{k-1} or None
    watched: Callable[..., Any]  # state -> a scalar or None for each watched name


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stepper:
    """A `Rule` as it was when it was traced, with the gradient of the loss in its step.

    Its carry is the parameters and the method's state, and then the evaluations of the
    loss so far, which are None unless a step's count of them varies.
    """

    first: Traced
    following: Traced
    iterates: Traced
    watched: Traced
    evaluations_per_step: int | None = dataclasses.field(metadata={"static": True})
    counts_evaluations: bool = dataclasses.field(metadata={"static": True})
    # For each leaf of the carry, whether all runs have the same value, as of Adam's count.
    is_common: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    def init(self, run: Run, x0: Any, context: Context) -> Any:
        """The first carry."""
        count = jnp.zeros((), jnp.int32) if self.counts_evaluations else None
        return self.first(run, x0, context), count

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
        return self.iterates(*carry[0])

    def scalars(self, carry: Any) -> list[Any]:
        """The watched values, and then the evaluations if they are counted."""
        (_, state), count = carry
        values = [jnp.nan if value is None else value for value in self.watched(state)]
        return values if count is None else [*values, count]

    @property
    def knows_previous(self) -> bool:
        """Whether `read` gives x_{k-1}."""
        return self.iterates.types[1] is not None

    @property
    def state_types(self) -> Any:
        """The method's state, with types for its arrays."""
        return self.first.types[1]


def trace(rule: Rule, run: Run, problem: Architecture) -> Stepper:
    """The rule on this problem, for runs like `run`."""
    traced = functools.partial(tracing.trace, differentiated=False)
    context = problem.context
    first = traced(rule.init, run, problem.x, context)
    with problem.work.precision():
        following = traced(rule.step, run, first.types, context)
    per_step = counting.fixed_count(following.program.jaxpr)
    is_counted = per_step is None and counting.is_countable(following.program.jaxpr)
    is_common = _common_leaves(first, following, run, problem)
    return Stepper(
        first=first,
        following=following,
        iterates=traced(rule.iterates, *first.types),
        watched=traced(rule.watched, first.types[1]),
        evaluations_per_step=per_step,
        counts_evaluations=is_counted,
        is_common=(*is_common, False) if is_counted else is_common,
    )


def dependent_results(fn: Traced, chosen: Any) -> Any:
    """For each leaf of the result, whether it may depend on a chosen argument.

    `chosen` has a boolean for each leaf of the arguments.
    """
    places = itertools.compress(
        itertools.count(len(fn.captured)), jax.tree.leaves(chosen)
    )
    return fn.program.result.unflatten(jaxprs.depends_on(fn.program.jaxpr, places))


def filled(tree: Any, value: bool) -> Any:
    """`tree`, with this value for each leaf."""
    return jax.tree.map(lambda _: value, tree)


def _common_leaves(
    first: Traced, following: Traced, run: Run, problem: Architecture
) -> tuple[bool, ...]:
    """Whether each leaf depends on nothing but the step, however many steps are taken."""
    run, x, context = filled((run, problem.x, problem.context), True)
    context = context._replace(step=False, schedule=filled(context.schedule, False))
    varies = jax.tree.leaves(dependent_results(first, (run, x, context)))
    while True:
        held, _ = dependent_results(following, (run, varies, context))
        more = [a or b for a, b in zip(varies, jax.tree.leaves(held), strict=True)]
        if more == varies:
            return tuple(not flag for flag in varies)
        varies = more
