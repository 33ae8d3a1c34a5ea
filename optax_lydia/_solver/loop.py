"""The solver's loop: steps until they seem done, a check, and on until there is a status.

Each iteration evaluates the loss once, for a step or for the check. A rejected step is an
ordinary iteration. A line search nested inside would make every member of a vmapped batch
wait for the slowest at every step. A batch steps together, and then checks together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._base.status import Status
from optax_lydia._solver import (
    check,
    directions,
    history,
    inertial,
    lbfgs,
    quasi_newton,
    verdict,
)
from optax_lydia._solver.check import Check
from optax_lydia._solver.history import History
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import dot
from optax_lydia._solver.verdict import Verdict

# A run has stalled after this many checks in a row without progress.
_STALLED_AFTER = 3
# Where the dtype hides the curvature, a run could creep on for ever. So there progress is
# this share of the loss.
_CLEAR_PROGRESS = 0.1
# A run that creeps along gains from the check's Newton step too. So L-BFGS is checked after
# so many steps, and so many for each entry, and then whenever its steps have doubled.
_FIRST_CHECK, _STEPS_PER_ENTRY = 100, 10
# After a verdict of NEAR, the steps may gain this multiple of what the check predicted.
# For x²⁴ Newton's step predicts a half.
_SURPRISE = 4.0


class _Task(NamedTuple):
    """What no iteration changes."""

    objective: Objective
    method: Any  # the module `quasi_newton` or `inertial`
    first: Point
    tol: Array | None
    max_steps: Array
    may_stall: bool  # A given step size may be just slow.


class _Checks(NamedTuple):
    """What the checks so far have shown of one run."""

    is_near: Array  # by the last
    was_flat: Array  # some direction of the last
    point: Point  # of the last
    gain: Array  # that the last has predicted
    least_gain: Array
    without_progress: Array
    earliest: Array  # the step of the next
    latest: Array


class _Carry(NamedTuple):
    """The first three fields are shared by the members of a batch."""

    slot: Array  # counts the pairs of L-BFGS
    round: Array  # counts the checks
    is_checking: Array
    state: Any  # the method's
    history: History
    checks: _Checks
    check: Check


def solve(
    objective: Objective,
    x: Array,
    learning_rate: Array | None,
    tol: Array | None,
    max_steps: Array,
) -> History:
    """Runs to a status. Nothing here is ever differentiated."""
    # A vanishing step applies a constraint, and leaves a warm start under a penalty alone.
    x = objective.project(x, jnp.asarray(jnp.finfo(x.dtype).tiny))
    method: Any = inertial
    if learning_rate is None and objective.prox is None:
        method = quasi_newton
    state, report = method.start(objective, x, learning_rate)
    most, first = jnp.asarray(max_steps, jnp.int32), report.trial.point
    task = _Task(
        objective=objective,
        method=method,
        first=first,
        tol=tol,
        max_steps=most,
        may_stall=learning_rate is None,
    )
    begun = history.begin(report, tol)
    if tol is None:
        return _until_checked(task, state, begun)
    return _until_tol(task, state, begun)


def is_solved(objective: Objective, ended: History) -> Array:
    """Whether a run with a `tol` has met it, or else is at a minimum all the same."""
    is_open = ended.status == Status.MAX_STEPS
    best, seed = ended.best, jnp.int32(0)
    begun = check.begin(objective, best, best.point, seed, is_open, ended.steps)
    done = check.run(objective, begun)
    is_near = verdict.judge(check.measurements(objective, done)) >= Verdict.NEAR
    return (ended.status == Status.CONVERGED) | (is_open & is_near)


def _until_tol(task: _Task, state: Any, begun: History) -> History:
    """A bound on the gradient needs no check."""

    def is_running(run: History) -> Array:
        is_open = (run.status == Status.MAX_STEPS) & ~run.is_stuck
        return is_open & (run.steps < task.max_steps)

    def iterate(carry: tuple[Array, Any, History]) -> tuple[Array, Any, History]:
        slot, state, run = carry
        point = task.objective.evaluate(task.method.proposal(task.objective, state))
        return slot + 1, *_after_step(task, slot, state, run, point, is_running(run))

    # With one test for the whole batch, `vmap` does not mask the method's large state.
    _, _, run = jax.lax.while_loop(
        lambda carry: branching.anywhere(is_running(carry[2])),
        iterate,
        (jnp.int32(0), state, begun),
    )
    has_failed = run.is_stuck & (run.status == Status.MAX_STEPS)
    status = jnp.where(has_failed, jnp.int32(Status.DIVERGED), run.status)
    return run._replace(status=status)


def _after_step(
    task: _Task, slot: Array, state: Any, run: History, point: Point, is_running: Array
) -> tuple[Any, History]:
    state, report = task.method.step(task.objective, state, point, slot, is_running)
    new = history.after_step(task.objective, run, report, task.first, task.tol)
    return state, optax.tree.where(is_running, new, run)


def _until_checked(task: _Task, state: Any, begun: History) -> History:
    objective, zero, no = task.objective, jnp.int32(0), jnp.array(False)
    unknown = jnp.full_like(task.first.value, jnp.inf)

    def after_step(carry: _Carry, point: Point) -> _Carry:
        running = _is_stepping(carry)
        state, run = _after_step(
            task, carry.slot, carry.state, carry.history, point, running
        )
        run = run._replace(status=_status_after_polishing(task, run, carry.checks))
        return carry._replace(slot=carry.slot + 1, state=state, history=run)

    def after_probe(carry: _Carry, point: Point) -> _Carry:
        advanced = check.advance(objective, _running_check(task, carry), point)
        carry = _with_check(task, carry, advanced)
        has_ended = ~branching.anywhere(carry.check.is_active)
        return branching.in_place_if(has_ended, lambda c: _after_check(task, c), carry)

    def begin_check(carry: _Carry) -> _Carry:
        run, wanted = carry.history, _is_open(task, carry)
        fresh = check.begin(
            objective, run.best, task.first, carry.round, wanted, task.max_steps
        )
        return _with_check(task, carry._replace(is_checking=jnp.array(True)), fresh)

    def iterate(carry: _Carry) -> _Carry:
        is_busy = carry.is_checking | branching.anywhere(_is_stepping(carry))
        carry = branching.in_place_if(~is_busy, begin_check, carry)
        x = task.method.proposal(objective, carry.state)
        x = jnp.where(carry.history.tries_zero, objective.in_box(jnp.zeros_like(x)), x)
        x = jnp.where(carry.is_checking, check.proposal(objective, carry.check), x)
        point, is_probe = objective.evaluate(x), carry.is_checking
        carry = branching.in_place_if(~is_probe, lambda c: after_step(c, point), carry)
        return branching.in_place_if(is_probe, lambda c: after_probe(c, point), carry)

    checks = _Checks(
        is_near=no,
        was_flat=no,
        point=task.first._replace(value=unknown),
        gain=unknown,
        least_gain=unknown,
        without_progress=zero,
        earliest=zero,
        latest=_latest_check(task, zero),
    )
    idle = check.begin(objective, begun.best, task.first, zero, no, task.max_steps)
    carry = _Carry(
        slot=zero,
        round=zero,
        is_checking=no,
        state=state,
        history=begun,
        checks=checks,
        check=_without_directions(task, idle),
    )
    return jax.lax.while_loop(
        lambda carry: branching.anywhere(_is_open(task, carry)), iterate, carry
    ).history


def _shares_memory(task: _Task) -> bool:
    """Whether the check keeps its directions in the place of the pairs of L-BFGS.

    Those pairs are not read again, since the steps resume from the directions. Most of a
    large fit's memory is one or the other.
    """
    x = task.first.x
    return task.method is quasi_newton and directions.kept(x) == lbfgs.room(x)


def _running_check(task: _Task, carry: _Carry) -> Check:
    if not _shares_memory(task):
        return carry.check
    pairs = carry.state.pairs
    basis = carry.check.basis._replace(steps=pairs.steps, changes=pairs.changes)
    return carry.check._replace(basis=basis)


def _with_check(task: _Task, carry: _Carry, new: Check) -> _Carry:
    """Undoes `_running_check`."""
    if _shares_memory(task):
        pairs = carry.state.pairs._replace(
            steps=new.basis.steps, changes=new.basis.changes
        )
        carry = carry._replace(state=carry.state._replace(pairs=pairs))
    return carry._replace(check=_without_directions(task, new))


def _without_directions(task: _Task, whole: Check) -> Check:
    if not _shares_memory(task):
        return whole
    none = whole.basis.steps[:0]
    return whole._replace(basis=whole.basis._replace(steps=none, changes=none))


def _is_open(task: _Task, carry: _Carry) -> Array:
    """Whether the run has no status yet, and has steps or its last check still to take."""
    has_steps = carry.checks.earliest < task.max_steps
    return (carry.history.status == Status.MAX_STEPS) & has_steps


def _is_stepping(carry: _Carry) -> Array:
    run, checks = carry.history, carry.checks
    is_due = (run.seems_done & (run.steps >= checks.earliest)) | run.is_stuck
    return (run.status == Status.MAX_STEPS) & ~is_due & (run.steps < checks.latest)


def _status_after_polishing(task: _Task, run: History, checks: _Checks) -> Array:
    """A verdict of NEAR holds once the steps are done, unless they gained far more."""
    objective, size = task.objective, jnp.max(run.best.scales) ** 2
    slopes = (
        objective.slope(checks.point, size)[0]
        + objective.slope(run.best.point, size)[0]
    )
    fall = dot(slopes, checks.point.x - run.best.point.x) / 2  # by the trapezoid rule
    holds = checks.is_near & (fall <= _SURPRISE * checks.gain)
    holds &= (run.seems_done | run.is_stuck) & (run.status == Status.MAX_STEPS)
    return jnp.where(holds, jnp.int32(Status.CONVERGED), run.status)


def _after_check(task: _Task, carry: _Carry) -> _Carry:
    objective, run, old = task.objective, carry.history, carry.checks
    done = _running_check(task, carry)
    found = check.measurements(objective, done)
    judged = verdict.judge(found)
    if done.remainder is not None:  # Its random vector can miss a flat direction.
        has_missed = old.was_flat & ~found.has_flat_direction
        judged = jnp.where(has_missed, jnp.int32(Verdict.UNPROVEN), judged)
    is_near = judged == Verdict.NEAR

    merit, gain = done.checked.merit, found.gain + found.flat_gain
    is_reliable = verdict.is_reliable(found)
    share = jnp.where(is_reliable, verdict.epsilon(gain) ** 0.5, _CLEAR_PROGRESS)
    has_progressed = merit < objective.merit(old.point) - share * jnp.abs(merit)
    has_progressed |= (gain < old.least_gain / 2) & found.is_complete
    has_progressed |= ~run.seems_done
    without_progress = jnp.where(has_progressed, 0, old.without_progress + 1)
    status = jnp.select(
        [
            (judged == Verdict.MINIMUM) | (is_near & run.is_stuck),
            run.is_stuck,
            (without_progress >= _STALLED_AFTER) & task.may_stall,
        ],
        [Status.CONVERGED, Status.DIVERGED, Status.STALLED],
        Status.MAX_STEPS,
    )

    state, best = carry.state, run.best
    if task.method is quasi_newton:
        pairs = check.as_pairs(objective, done)
        state, best = quasi_newton.resume(objective, state, done.lowest, pairs)
    # Each refusal doubles the wait, so that a slow run does not spend all on checks.
    wait = jnp.where(is_near, 0, 2 << jnp.minimum(carry.round, 24))
    room = task.max_steps - run.steps
    checks = _Checks(
        is_near=is_near,
        was_flat=found.has_flat_direction,
        point=done.checked.point,
        gain=found.gain + found.rounding,
        least_gain=jnp.fmin(gain, old.least_gain),
        without_progress=without_progress,
        earliest=run.steps + jnp.minimum(wait, jnp.maximum(room - 1, 0)),
        latest=_latest_check(task, run.steps),
    )
    new = history.restarted(run, best, None)._replace(
        status=status.astype(jnp.int32),
        calls=run.calls + done.calls,
        seems_done=jnp.array(False),
    )
    run, checks = optax.tree.where(_is_open(task, carry), (new, checks), (run, old))
    return carry._replace(
        slot=jnp.int32(directions.kept(best.point.x)),
        round=carry.round + 1,
        is_checking=jnp.array(False),
        state=state,
        history=run,
        checks=checks,
    )


def _latest_check(task: _Task, steps: Array) -> Array:
    if task.method is not quasi_newton:
        return task.max_steps
    first = min(_FIRST_CHECK + _STEPS_PER_ENTRY * task.first.x.size, 2**30)
    return steps + jnp.minimum(jnp.maximum(steps, first), task.max_steps - steps)
