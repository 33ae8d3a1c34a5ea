"""A stretch of steps: it keeps the best point, and pauses when the method seems done.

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
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import norm

# The iterations without progress after which the loop pauses.
_PATIENCE = 12
# Without `tol` it also pauses when the method expects to gain this share of the loss.
# The bound on the gradient can only delay that, until rounding ends the progress.
_SETTLED, _SMALL_GRADIENT = 1e-14, 1e-6


class Rated(NamedTuple):
    """A point, and how good it is."""

    point: Point
    merit: Array  # the loss and the term, or 0 where a prox hides its part
    slope: Array  # the gradient or the gradient mapping, whose norm `tol` bounds
    scales: Array  # the root of the inverse curvature: one for all entries, or for each


class Report(NamedTuple):
    """What a method says of one iteration."""

    trial: Rated
    accepted: Array
    gain: Array  # what it expects of the next step
    is_still: Array  # that step would be lost in the rounding of x
    is_stuck: Array  # no step size works
    calls: Array


class Progress(NamedTuple):
    """All that is known of a run."""

    best: Rated
    peak: Array  # the largest size that each entry has had
    steps: Array
    calls: Array
    status: Array  # MAX_STEPS until it is decided
    is_stuck: Array


class Limits(NamedTuple):
    """When a stretch ends."""

    tol: Array | None
    first: Point  # of the whole run
    earliest: Array  # the step before which it does not pause
    latest: Array


class _Carry(NamedTuple):
    k: Array
    state: Any
    progress: Progress
    goal: tuple[Array, Array]  # a merit or a slope under these is progress
    idle: Array
    is_paused: Array


def begin(first: Report, tol: Array | None) -> Progress:
    """The run before its first step."""
    status = _status(first.accepted & _meets(first.trial, tol), first.is_stuck)
    peak, no = jnp.abs(first.trial.point.x), jnp.array(False)
    return Progress(first.trial, peak, jnp.int32(0), first.calls, status, no)


def run(
    objective: Objective,
    step: Callable[[Any, Array, Array], tuple[Any, Report]],
    k: Array,
    state: Any,
    progress: Progress,
    limits: Limits,
) -> tuple[Any, Progress, Array]:
    """Iterates `step(state, k, is_running)`. It also returns whether it has paused."""
    tol, start = limits.tol, objective.merit(limits.first)
    weights = progress.best.scales if tol is None else 1

    def steepness(rated: Rated) -> Array:
        return norm(weights * rated.slope)

    def goal(best: Rated) -> tuple[Array, Array]:
        return best.merit - rounding(best.merit), steepness(best) / 2

    def is_better(new: Rated, old: Rated) -> Array:
        """By the merit until rounding hides it, and then by the slope."""
        tied = jnp.abs(new.merit - old.merit) <= rounding(old.merit)
        return jnp.where(tied, steepness(new) < steepness(old), new.merit < old.merit)

    def is_running(carry: _Carry) -> Array:
        is_open = carry.progress.status == Status.MAX_STEPS
        return is_open & ~carry.is_paused & (carry.progress.steps < limits.latest)

    def iterate(carry: _Carry) -> _Carry:
        old, running = carry.progress, is_running(carry)
        state, report = step(carry.state, carry.k, running)
        trial, accepted = report.trial, report.accepted
        converged = accepted & _meets(trial, tol)
        improved = converged | (accepted & is_better(trial, old.best))
        best = optax.tree.where(improved, trial, old.best)
        advanced = (best.merit < carry.goal[0]) | (steepness(best) < carry.goal[1])
        idle = jnp.where(advanced, 0, carry.idle + 1)
        # A run with a given `tol` has no other way to end, so it need not pause as soon.
        is_done = (idle >= _PATIENCE) | (report.is_still & (tol is None))
        span = jnp.finfo(best.merit.dtype)
        too_far = accepted & ~(norm(trial.point.x) < span.max * span.eps)
        new = Progress(
            best,
            jnp.maximum(old.peak, jnp.abs(best.point.x)),
            old.steps + 1,
            old.calls + report.calls,
            _status(converged, too_far | (trial.point.value == -jnp.inf)),
            report.is_stuck,
        )
        if tol is None:
            merit = objective.merit(trial.point)
            level = jnp.minimum(jnp.abs(merit), jnp.abs(start - merit))
            is_small = norm(trial.slope) <= _SMALL_GRADIENT
            is_done |= accepted & is_small & (report.gain <= _SETTLED * level)
            due = _nears_zero(objective, new, start) & ~_nears_zero(
                objective, old, start
            )
            new = branching.when(due & running, lambda p: _at_zero(objective, p), new)
        is_paused = (is_done & (new.steps >= limits.earliest)) | report.is_stuck
        is_paused |= jnp.all(new.best.slope == 0)
        now = new, optax.tree.where(advanced, goal(best), carry.goal), idle, is_paused
        return _Carry(carry.k + 1, state, *optax.tree.where(running, now, carry[2:]))

    is_level = jnp.all(progress.best.slope == 0) & (progress.steps >= limits.earliest)
    carry = _Carry(k, state, progress, goal(progress.best), jnp.int32(0), is_level)
    # With one test for the whole batch, `vmap` does not mask the method's large state.
    carry = jax.lax.while_loop(
        lambda carry: branching.anywhere(is_running(carry)), iterate, carry
    )
    return carry.state, carry.progress, carry.is_paused


def rounding(merit: Array) -> Array:
    """The change of a loss that may be no more than rounding."""
    return 8 * jnp.finfo(merit.dtype).eps * jnp.abs(merit)


def _nears_zero(objective: Objective, progress: Progress, start: Array) -> Array:
    point = progress.best.point
    has_shrunk = jnp.all(jnp.abs(point.x) <= progress.peak / 32)
    return has_shrunk & (jnp.abs(objective.merit(point)) <= 1e-8 * jnp.abs(start))


def _at_zero(objective: Objective, progress: Progress) -> Progress:
    """Tries x = 0. Floats have no last digit there, so no rounding would end the run."""
    best, size = progress.best, jnp.max(progress.best.scales) ** 2
    point = objective.evaluate(objective.in_box(0 * best.point.x), mend=False)
    slope, merit = objective.slope(point, size)[0], objective.merit(point)
    is_minimum = jnp.all(slope == 0) & (merit <= objective.merit(best.point))
    zero = Rated(point, merit * (objective.prox is None), slope, best.scales)
    return progress._replace(
        best=optax.tree.where(is_minimum, zero, best), calls=progress.calls + 1
    )


def _meets(rated: Rated, tol: Array | None) -> Array:
    if tol is None:
        return jnp.array(False)
    return norm(rated.slope) <= jnp.asarray(tol, rated.merit.dtype)


def _status(converged: Array, diverged: Array) -> Array:
    unsettled = jnp.where(diverged, Status.DIVERGED, Status.MAX_STEPS)
    return jnp.where(converged, Status.CONVERGED, unsettled).astype(jnp.int32)
