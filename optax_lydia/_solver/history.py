"""What is kept of a run's steps: the best point, the status, and whether they seem done."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base.status import Status
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import norm

# The steps seem done after this many without progress, which is more than a line search
# takes. A wrong guess here or below costs evaluations, and never a wrong status.
_PATIENCE = 12
# They also do when the method expects to gain this share, so that x has seven digits,
_SETTLED = 1e-14
# and the gradient is as small as users expect. Rounding can end the steps before that.
_SMALL_GRADIENT = 1e-6
# x = 0 is tried once, when every entry and the expected gain have shrunk to these shares.
_SHRUNK_ENTRY, _SHRUNK_GAIN = 1 / 32, 1e-8
_ROUNDINGS = 8  # of a loss, which is a long sum, in units of ε


class Rated(NamedTuple):
    """A point, and how good it is."""

    point: Point
    merit: Array  # the loss and the term, or 0 where a prox hides its part
    slope: Array  # the gradient or the gradient mapping, whose norm `tol` bounds
    scales: Array  # the root of the inverse curvature: one for all entries, or for each


class StepReport(NamedTuple):
    """What a method says of one iteration."""

    trial: Rated
    accepted: Array
    descends: Array  # the gradients vouch that the trial is the lowest point so far
    loss_noise: Array  # beyond its rounding, as far as the method has seen
    gain: Array  # what it expects of the next step
    is_still: Array  # that step would be lost in the rounding of x
    is_stuck: Array  # no step size works
    calls: Array

    @classmethod
    def of_start(cls, first: Rated, is_finite: Array) -> "StepReport":
        """The report on the first point."""
        no = jnp.array(False)
        return cls(
            trial=first,
            accepted=is_finite,
            descends=no,
            loss_noise=jnp.zeros_like(first.merit),
            gain=first.merit,
            is_still=no,
            is_stuck=~is_finite,
            calls=first.point.calls,
        )


class History(NamedTuple):
    """All that is known of a run."""

    best: Rated
    steps: Array
    calls: Array
    status: Array  # MAX_STEPS until it is decided
    is_stuck: Array
    seems_done: Array
    weights: Array  # of the entries of a slope, when two are compared
    goal: tuple[Array, Array]  # a merit or a weighted slope under these is progress
    idle: Array  # the steps since the last progress
    peak: Array  # the largest size that each entry has had
    nears_zero: Array
    # In the next step. At 0, floats have no last digit at which the steps would end.
    tries_zero: Array


def begin(first: StepReport, tol: Array | None) -> History:
    """The run before its first step."""
    no, best = jnp.array(False), first.trial
    history = History(
        best=best,
        steps=jnp.int32(0),
        calls=first.calls,
        status=_status(first.accepted & _meets(best, tol), first.is_stuck),
        is_stuck=no,
        seems_done=jnp.all(best.slope == 0),
        weights=best.scales,
        goal=(best.merit, best.merit),
        idle=jnp.int32(0),
        peak=jnp.abs(best.point.x),
        nears_zero=no,
        tries_zero=no,
    )
    return restarted(history, best, tol)


def restarted(history: History, best: Rated, tol: Array | None) -> History:
    """With a new best point, from which the steps get a fresh measure of patience."""
    weights = best.scales if tol is None else jnp.ones_like(best.scales)
    return history._replace(
        best=best,
        seems_done=jnp.all(best.slope == 0),
        weights=weights,
        goal=_goal(best, weights),
        idle=jnp.int32(0),
    )


def after_step(
    objective: Objective,
    old: History,
    report: StepReport,
    first: Point,
    tol: Array | None,
) -> History:
    """Takes in one iteration of a run that began at `first`."""
    trial, accepted = report.trial, report.accepted
    is_level = old.tries_zero & jnp.all(trial.slope == 0)
    converged = (accepted | is_level) & _meets(trial, tol)
    is_best = converged | ((accepted | is_level) & _is_better(report, old))
    best = optax.tree.where(is_best, trial, old.best)
    has_advanced = best.merit < old.goal[0]
    has_advanced |= norm(old.weights * best.slope) < old.goal[1]
    idle = jnp.where(has_advanced, 0, old.idle + 1)

    merit = objective.merit(trial.point)
    decrease = jnp.abs(objective.merit(first) - merit)
    scale = jnp.minimum(jnp.abs(merit), decrease)
    is_settled = accepted & (report.gain <= _SETTLED * scale)
    is_settled &= norm(trial.slope) <= _SMALL_GRADIENT
    is_stationary = jnp.all(best.slope == 0)
    seems_done = is_settled | report.is_still | (idle >= _PATIENCE) | is_stationary
    peak = jnp.maximum(old.peak, jnp.abs(best.point.x))
    nears_zero = jnp.all(jnp.abs(best.point.x) <= _SHRUNK_ENTRY * peak)
    nears_zero &= accepted & (report.gain <= _SHRUNK_GAIN * decrease) & (tol is None)
    tries_zero = nears_zero & ~old.nears_zero

    limits = jnp.finfo(merit.dtype)
    is_too_far = accepted & ~(norm(trial.point.x) < limits.max * limits.eps)
    return old._replace(
        best=best,
        steps=old.steps + 1,
        calls=old.calls + report.calls,
        status=_status(converged, is_too_far | (trial.point.value == -jnp.inf)),
        is_stuck=report.is_stuck,
        seems_done=seems_done & ~tries_zero,
        goal=optax.tree.where(has_advanced, _goal(best, old.weights), old.goal),
        idle=idle,
        peak=peak,
        nears_zero=old.nears_zero | nears_zero,
        tries_zero=tries_zero,
    )


def rounding(merit: Array) -> Array:
    """The change of a loss that may be no more than rounding."""
    return _ROUNDINGS * jnp.finfo(merit.dtype).eps * jnp.abs(merit)


def _is_better(report: StepReport, history: History) -> Array:
    """By the merit until rounding hides it, and then by the gradients."""
    new, old = report.trial, history.best
    is_tied = jnp.abs(new.merit - old.merit) <= rounding(old.merit) + report.loss_noise
    is_flatter = norm(history.weights * new.slope) < norm(history.weights * old.slope)
    return jnp.where(is_tied, report.descends | is_flatter, new.merit < old.merit)


def _goal(best: Rated, weights: Array) -> tuple[Array, Array]:
    return best.merit - rounding(best.merit), norm(weights * best.slope) / 2


def _meets(rated: Rated, tol: Array | None) -> Array:
    if tol is None:
        return jnp.array(False)
    return norm(rated.slope) <= jnp.asarray(tol, rated.merit.dtype)


def _status(converged: Array, diverged: Array) -> Array:
    unsettled = jnp.where(diverged, Status.DIVERGED, Status.MAX_STEPS)
    return jnp.where(converged, Status.CONVERGED, unsettled).astype(jnp.int32)
