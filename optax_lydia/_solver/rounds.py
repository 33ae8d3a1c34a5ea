"""Stretches of steps, each followed by a survey, which decides the status."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._base.status import Status
from optax_lydia._solver import inertial, loop, quasi_newton, survey
from optax_lydia._solver.loop import Progress
from optax_lydia._solver.objective import Objective

# A run has stalled after this many rounds in a row that brought nothing.
_FRUITLESS = 3
_ENDS = (Status.CONVERGED, Status.DIVERGED, Status.STALLED)


class Outcome(NamedTuple):
    """Where a run has ended."""

    progress: Progress
    is_solved: Array  # A `tol` that was out of reach does not spoil an exact point.


class _Account(NamedTuple):
    """What the rounds so far have shown of one run."""

    progress: Progress
    is_near: Array
    is_exact: Array
    merit: Array  # at the last survey
    gain: Array  # the least that any has found
    refusals: Array
    fruitless: Array


def solve(
    objective: Objective,
    x: Array,
    learning_rate: Array | None,
    tol: Array | None,
    max_steps: Array,
) -> Outcome:
    """Runs to a status. Nothing here is ever differentiated."""
    # A vanishing step applies a constraint, and leaves a warm start under a penalty alone.
    first = objective.evaluate(
        objective.project(x, jnp.asarray(jnp.finfo(x.dtype).tiny))
    )
    is_quasi_newton = learning_rate is None and objective.prox is None
    state: Any
    step: Any
    if is_quasi_newton:
        step = functools.partial(quasi_newton.step, objective)
        state, report = quasi_newton.start(objective, first)
    else:
        step = functools.partial(inertial.step, objective, learning_rate is None)
        state, report = inertial.start(objective, first, learning_rate)
    most = jnp.asarray(max_steps, jnp.int32)
    matters = float(jnp.finfo(x.dtype).eps) ** 0.5

    def is_open(turn: Array, account: _Account) -> Array:
        progress = account.progress
        has_steps = (progress.steps < most) | (turn == 0)
        return (progress.status == Status.MAX_STEPS) & has_steps

    def one_round(carry: Any) -> Any:
        turn, state, old = carry
        steps, wait = old.progress.steps, 2 << jnp.minimum(old.refusals, 24)
        latest = most
        if is_quasi_newton:  # One that creeps along gains from Newton's step too.
            span = jnp.maximum(steps, min(100 + 10 * x.size, 2**30))
            latest = steps + jnp.minimum(span, most - steps)
        is_polish = old.is_near & (tol is None)
        earliest = jnp.where((turn == 0) | is_polish, steps, steps + wait)
        k = jnp.where(turn == 0, 0, survey.directions(x)).astype(jnp.int32)
        state, progress, is_paused = loop.run(
            objective,
            step,
            k,
            state,
            old.progress,
            loop.Limits(tol, first, earliest, latest),
        )

        best, is_undecided = progress.best, progress.status == Status.MAX_STEPS
        merit = objective.merit(best.point)
        # The last survey still holds if the steps since have only added digits.
        has_stayed = jnp.abs(old.merit - merit) <= 2 * matters * jnp.abs(merit)
        holds = is_polish & is_paused & has_stayed
        wanted = is_open(turn, old) & is_undecided & ~holds
        found = survey.take(objective, best.point, best.scales, first, turn, wanted)
        is_right = holds | (found.is_exact & (is_paused | (progress.steps >= most)))
        is_right |= found.is_near & (progress.is_stuck | (old.fruitless > 0))

        # Where the dtype hides the curvature, a run could creep on for ever.
        enough = jnp.where(found.is_blurred, 0.1, matters) * jnp.abs(merit)
        bore_fruit = (found.gain < old.gain / 2) | (merit < old.merit - enough)
        fruitless = jnp.where(bore_fruit | ~is_paused, 0, old.fruitless + 1)
        has_stalled = (fruitless >= _FRUITLESS) & (
            tol is None and learning_rate is None
        )
        status = jnp.select(
            [~is_undecided, is_right & (tol is None), progress.is_stuck, has_stalled],
            [progress.status, *map(jnp.int32, _ENDS)],
            jnp.int32(Status.MAX_STEPS),
        )
        if is_quasi_newton:
            state, lowest = quasi_newton.resume(
                objective, state, found.lowest, found.memory
            )
            best = optax.tree.where(wanted, lowest, best)
        new = _Account(
            progress._replace(
                best=best, status=status, calls=progress.calls + found.calls
            ),
            found.is_near,
            found.is_exact & wanted,
            merit,
            jnp.fmin(found.gain, old.gain),
            old.refusals + 1,
            fruitless,
        )
        return turn + 1, state, optax.tree.where(is_open(turn, old), new, old)

    no, none = jnp.array(False), jnp.int32(0)
    unknown = jnp.full_like(first.value, jnp.inf)
    account = _Account(loop.begin(report, tol), no, no, unknown, unknown, none, none)
    account = jax.lax.while_loop(
        lambda carry: branching.anywhere(is_open(carry[0], carry[2])),
        one_round,
        (none, state, account),
    )[2]
    is_converged = account.progress.status == Status.CONVERGED
    return Outcome(account.progress, is_converged | account.is_exact)
