"""The measurements around a point that `verdict` judges it by.

A small gradient proves nothing, since the loss may be flatter still. So this measures the
curvature along directions that are conjugate to each other. Their gains, slope² / (2
curvature), add up to that of Newton's step. Some nudges of x come first, for the noise.
One look beyond x comes last, if the loss has stopped depending on some entry.
It needs no second derivative, so it shares the steps' one evaluation in the loop.

`proposal` names a point, and `advance` takes in the loss and the gradient there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._solver import directions, lbfgs, noise, probe, runaway
from optax_lydia._solver.directions import Remainder
from optax_lydia._solver.history import Rated
from optax_lydia._solver.noise import CheckedPoint
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.probe import Basis, Probe, Reading
from optax_lydia._solver.totals import Totals
from optax_lydia._solver.vectors import dot, inverse, norm
from optax_lydia._solver.verdict import NEAR_SHARE, Measurements, margin


class Check(NamedTuple):
    """A check that is under way."""

    evaluations: Array  # so far. The members of a batch share it.
    seed: Array
    checked: CheckedPoint
    start: Point  # of the whole run
    scales: Array  # a guess at the root of the inverse curvature
    basis: Basis
    remainder: Remainder | None
    probe: Probe
    finished: Array  # directions
    stored: Array  # those that went into the basis
    budget: Array  # of directions
    totals: Totals
    lowest: Point  # of the point and its probes
    calls: Array
    is_active: Array
    is_complete: Array
    looks_beyond: Array  # in the next evaluation
    is_level_beyond: Array


def begin(
    objective: Objective,
    best: Rated,
    start: Point,
    seed: Array,
    wanted: Array,
    steps: Array,
) -> Check:
    """For a run that may take so many `steps`. Those who have not `wanted` it just wait."""
    x, zero = best.point.x, jnp.int32(0)
    checked = CheckedPoint.of(objective, best, start)
    scales = jnp.broadcast_to(best.scales, x.shape)
    blank = jnp.zeros((directions.kept(x), x.size), x.dtype)
    return Check(
        evaluations=zero,
        seed=seed,
        checked=checked,
        start=start,
        scales=scales,
        basis=Basis(blank, blank, jnp.zeros_like(x)),
        remainder=directions.first_remainder(checked, scales, seed),
        probe=Probe.of(x),
        finished=zero,
        stored=zero,
        budget=directions.most(x, steps),
        totals=Totals.empty(x),
        lowest=best.point,
        calls=zero,
        is_active=wanted,
        # Nothing would give a probe its length there.
        is_complete=(checked.merit == 0) & jnp.all(checked.slope == 0),
        looks_beyond=jnp.array(False),
        is_level_beyond=jnp.array(False),
    )


def proposal(objective: Objective, check: Check) -> Array:
    """The point to evaluate next."""
    nudge = noise.nudge(check.checked, check.evaluations, check.seed)
    step = jnp.where(check.evaluations < noise.NUDGES, nudge, check.probe.step)
    step = jnp.where(check.looks_beyond, _loose_entries(objective, check).beyond, step)
    return objective.in_box(check.checked.point.x + step)


def advance(objective: Objective, check: Check, there: Point) -> Check:
    """Takes in the evaluation at `proposal`."""

    def after_nudge(checked: CheckedPoint) -> CheckedPoint:
        return noise.after_nudge(objective, checked, check.evaluations, there)

    def after_probe(old: tuple[Check, Array]) -> tuple[Check, Array]:
        return _after_probe(objective, old[0], there)

    calls = check.calls + jnp.where(check.is_active, there.calls, 0)
    slope = objective.slope(there, check.checked.prox_step)[0]
    has_turned = dot(slope, there.x - check.checked.point.x) > 0
    check = check._replace(
        is_level_beyond=check.is_level_beyond | (check.looks_beyond & ~has_turned),
        is_active=check.is_active & ~check.looks_beyond,
    )
    is_nudge = check.evaluations < noise.NUDGES
    check = check._replace(
        checked=branching.in_place_if(is_nudge, after_nudge, check.checked)
    )
    check, needs_direction = branching.in_place_if(
        ~is_nudge, after_probe, (check, jnp.array(True))
    )
    first = Probe.of(_first_step(objective, check))
    has_directions = ~check.is_complete & (check.finished < check.budget)
    looks_beyond = check.is_complete & jnp.any(_loose_entries(objective, check).beyond)
    return check._replace(
        evaluations=check.evaluations + 1,
        probe=optax.tree.where(needs_direction, first, check.probe),
        calls=calls,
        is_active=check.is_active & (has_directions | looks_beyond),
        looks_beyond=check.is_active & looks_beyond,
    )


def run(objective: Objective, check: Check) -> Check:
    """To its end, in a loop of its own."""

    def iterate(check: Check) -> Check:
        return advance(objective, check, objective.evaluate(proposal(objective, check)))

    return jax.lax.while_loop(lambda c: branching.anywhere(c.is_active), iterate, check)


def measurements(objective: Objective, check: Check) -> Measurements:
    """What a finished check has found."""
    checked, totals = check.checked, check.totals._asdict()
    sums = {name: totals[name] for name in Measurements._fields if name in totals}
    loose = _loose_entries(objective, check)
    if check.remainder is not None:
        # These directions mix flat parts with steep ones, and so overrate the flattest.
        sums["least_curvature"] /= margin(checked.merit) ** 0.5
    return Measurements(
        is_by_entry=jnp.array(check.remainder is None),
        rounding=checked.rounding,
        scatter=checked.scatter,
        is_complete=check.is_complete,
        found_lower=jnp.any(check.lowest.x != checked.point.x),
        loss=jnp.abs(checked.merit),
        decrease=objective.merit(check.start) - checked.merit,
        has_run_off=jnp.any(loose.has_gone_far) | check.is_level_beyond,
        **sums,
    )


def _loose_entries(objective: Objective, check: Check) -> runaway.Loose:
    root = check.basis.root_diagonal
    return runaway.loose(objective, check.start, check.checked, root, check.totals)


def as_pairs(objective: Objective, check: Check) -> lbfgs.Pairs:
    """The directions, with which L-BFGS takes Newton's step from `lowest`."""
    scales = _scales(check)
    if check.remainder is None:
        # An entry without a curvature has the scale of the step that found `lowest`.
        fall = check.checked.merit - objective.merit(check.lowest)
        way = jnp.abs(check.lowest.x - check.checked.point.x)
        moved = way * inverse(jnp.sqrt(fall))
        measured = inverse(check.basis.root_diagonal)
        scales = jnp.select([measured > 0, moved > 0], [measured, moved], scales)
    return lbfgs.holding(check.basis.steps, check.basis.changes, scales)


def _after_probe(objective: Objective, old: Check, there: Point) -> tuple[Check, Array]:
    """The check after one try, and whether that has finished its direction."""
    checked = old.checked
    reading, following = probe.read(objective, checked, old.basis, old.probe, there)
    is_done = reading.is_done & old.is_active
    is_stored = is_done & reading.is_resolved
    is_stored &= ~directions.is_refresh(old.finished, old.remainder)
    is_lower = reading.is_lower & old.is_active
    is_lower &= objective.merit(there) <= objective.merit(old.lowest)
    check = old._replace(
        basis=old.basis.with_pair(old.stored, reading, is_stored),
        probe=following,
        finished=old.finished + is_done.astype(jnp.int32),
        stored=old.stored + is_stored.astype(jnp.int32),
        lowest=optax.tree.where(is_lower, there, old.lowest),
    )
    diagonal = check.basis.root_diagonal
    weights = diagonal if check.remainder is None else 1 / _scales(check)
    curved = old.totals.with_curved(checked, reading, weights)
    flat = old.totals.with_flat(checked, reading, diagonal, old.probe.step)
    totals = optax.tree.where(is_done & ~reading.is_resolved, flat, old.totals)
    check = check._replace(totals=optax.tree.where(is_stored, curved, totals))
    if check.remainder is None:
        is_complete = check.is_complete | (check.finished == there.x.size)
        return check._replace(is_complete=is_complete), is_done
    reading = reading._replace(is_done=is_done)
    return _with_remainder(check, check.remainder, reading), is_done


def _with_remainder(check: Check, old: Remainder, reading: Reading) -> Check:
    """Updates it, and ends a check of many entries when there is no more to learn."""
    checked, totals = check.checked, check.totals
    new = directions.updated(old, check.finished - 1, reading)
    new = optax.tree.where(reading.is_done, new, old)
    removed = directions.curvature_removed(new, _scales(check))
    totals = totals._replace(least_curvature=jnp.fmin(totals.least_curvature, removed))
    # The slope that is left counts as if it lay along the flattest direction.
    left = _scales(check) * totals.slopes_left(checked)[0]
    slope = norm(left) / totals.least_curvature
    known = jnp.maximum(totals.gain, checked.rounding)
    is_explained = noise.FACTOR * slope**2 / 2 <= known
    is_explained |= old.is_done & ~reading.is_resolved
    # With much to gain, and a full basis to do it with, the steps may as well go on.
    most = NEAR_SHARE * jnp.abs(checked.merit) + margin(slope) ** 2 * checked.rounding
    is_decided = (totals.gain > most) & (check.stored >= len(check.basis.steps))
    return check._replace(
        remainder=new,
        totals=totals,
        is_complete=check.is_complete | (reading.is_done & new.is_done & is_explained),
        is_active=check.is_active & ~is_decided,
    )


def _first_step(objective: Objective, check: Check) -> Array:
    """Along the next direction: downhill, and into the box."""
    checked, x = check.checked, check.checked.point.x
    slope = check.totals.slopes_left(checked)[0]
    scales = _scales(check)
    direction = directions.direction(check.finished, check.remainder, slope, scales)
    step = check.basis.conjugate(probe.first_step(checked, direction))
    # On a plateau there is no slope, and the run came from the side where there is one.
    away = dot(jnp.sign(x - check.start.x), jnp.sign(step))
    uphill = dot(checked.slope, step)
    step = jnp.where(jnp.where(uphill == 0, away, uphill) > 0, -step, step)
    return jnp.where(jnp.all(objective.in_box(x + step) == x), -step, step)


def _scales(check: Check) -> Array:
    if check.remainder is None:
        return check.scales
    return directions.preconditioner(check.checked, check.basis, check.scales)
