"""The solver's one flat loop: it keeps the best point, and decides when to stop.

A rejected step is an ordinary iteration whose result is masked out. A line search nested
inside would make every member of a vmapped batch wait for the slowest at every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._base.status import Status
from optax_lydia._solver import floor
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import dot

# The iterations without progress after which the loop asks whether rounding is the cause.
_PATIENCE = 12


class Rated(NamedTuple):
    """A point, and how good it is."""

    point: Point
    merit: Array  # the loss and the term, or 0 where a prox hides its part
    residual: Array  # the norm that `tol` bounds
    metric: Array  # the inverse curvature: a step size, or one for each entry


class Report(NamedTuple):
    """What a method says of one iteration."""

    trial: Rated
    accepted: Array
    stuck: Array
    calls: Array


class Progress(NamedTuple):
    """All that the loop knows of a run."""

    best: Rated
    goal: tuple[Array, Array]  # a merit or a residual under these is progress
    idle: Array
    steps: Array
    calls: Array
    status: Array


def run(
    objective: Objective,
    step: Callable[[Any, Array], tuple[Any, Report]],
    start: tuple[Any, Report],
    tol: Array | None,
    max_steps: Array,
) -> Progress:
    """Iterates `step(state, k)` until there is a status, or until `max_steps`."""
    state, first = start
    limits = jnp.finfo(first.trial.merit.dtype)
    bound = jnp.asarray(floor.DEFAULT_TOL if tol is None else tol, limits.dtype)

    def is_running(progress: Progress) -> Array:
        return (progress.status == Status.MAX_STEPS) & (progress.steps < max_steps)

    def absorb(old: Progress, report: Report) -> Progress:
        trial, accepted = report.trial, report.accepted
        converged = accepted & (trial.residual <= bound)
        improved = converged | (accepted & _is_better(trial, old.best))
        best = optax.tree.where(improved, trial, old.best)
        advanced = (best.merit < old.goal[0]) | (best.residual < old.goal[1])
        idle, calls = jnp.where(advanced, 0, old.idle + 1), old.calls + report.calls
        if tol is None:
            due = is_running(old) & ((idle >= _PATIENCE) | report.stuck)
            converged |= branching.when(
                due,
                lambda _: floor.is_reached(objective, best.point, best.metric),
                jnp.array(False),
            )
            # Each probe that finds no floor doubles the wait for the next.
            idle = jnp.where(due, -old.steps, idle)
            calls += jnp.where(due, jnp.int32(floor.PROBES), 0)
        x = trial.point.x
        too_far = accepted & ~(dot(x, x) < limits.max * limits.eps)
        diverged = too_far | report.stuck | (trial.point.value == -jnp.inf)
        goal = optax.tree.where(advanced, _goal(best), old.goal)
        return Progress(
            best, goal, idle, old.steps + 1, calls, _status(converged, diverged)
        )

    def iterate(carry: Any) -> Any:
        k, state, progress = carry
        state, report = step(state, k)
        new = absorb(progress, report)
        return k + 1, state, optax.tree.where(is_running(progress), new, progress)

    zero = jnp.int32(0)
    status = _status(first.accepted & (first.trial.residual <= bound), first.stuck)
    progress = Progress(
        first.trial, _goal(first.trial), zero, zero, first.calls, status
    )
    # With one test for the whole batch, `vmap` does not mask the method's large state.
    return jax.lax.while_loop(
        lambda carry: branching.anywhere(is_running(carry[2])),
        iterate,
        (zero, state, progress),
    )[2]


def rounding(merit: Array) -> Array:
    """The change of a loss that may be no more than rounding."""
    return 8 * jnp.finfo(merit.dtype).eps * jnp.abs(merit)


def _goal(best: Rated) -> tuple[Array, Array]:
    return best.merit - rounding(best.merit), best.residual / 2


def _is_better(new: Rated, old: Rated) -> Array:
    """By the merit until rounding hides it, and then by the residual."""
    tied = jnp.abs(new.merit - old.merit) <= rounding(old.merit)
    return jnp.where(tied, new.residual < old.residual, new.merit < old.merit)


def _status(converged: Array, diverged: Array) -> Array:
    unsettled = jnp.where(diverged, Status.DIVERGED, Status.MAX_STEPS)
    return jnp.where(converged, Status.CONVERGED, unsettled).astype(jnp.int32)
