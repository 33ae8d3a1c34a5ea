"""Quasi-Newton steps on the free entries, clipped to their orthant or box.

Each iteration evaluates one trial point, and accepts it or shortens the step. They are
the default because they need far fewer evaluations than `inertial` on raw columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import safe
from optax_lydia._solver import directions, history, lbfgs, units
from optax_lydia._solver.history import Rated, StepReport
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import dot, norm

# A step that gains far less than its slope promised may have crossed a valley, and landed
# on a plateau where the loss no longer depends on x. So this is stricter than the usual 1e-4.
_ARMIJO = 0.1
# At first an entry may change by this share of its size.
_RADIUS = 0.1
# The usual bounds of a backtracking line search, and the growth along a straight line.
_SHRINK, _GROW = (0.1, 0.5), 4.0
# After this many rejections in a row, the pairs are dropped. And if the gradient still
# says "downhill" while the loss says "a little up", the loss is taken to be noisy.
_REJECTIONS = 4


class QuasiNewtonState(NamedTuple):
    """What one iteration hands to the next."""

    here: Point
    pairs: lbfgs.Pairs
    direction: Array  # the quasi-Newton step
    trusted: Array  # how many of the latest pairs to use
    length: Array  # the share of that step to try
    sizes: Array  # what a change of each entry is compared with; infinite from 0
    radius: Array
    rejections: Array
    noise: Array  # of the loss, as far as it has shown


def start(
    objective: Objective, x: Array, learning_rate: None
) -> tuple[QuasiNewtonState, StepReport]:
    """The first state, with a diagonal in the units of the start."""
    first, is_placeholder = units.evaluate_start(objective, x)
    slope = objective.steepest(first.x, first.gradient)[0]
    is_placeholder &= slope != 0
    x = jnp.where(is_placeholder, 0, first.x)
    by_loss = jnp.abs(first.value / slope)
    sizes = jnp.where(is_placeholder, by_loss, units.sizes(first.x, slope))
    steepness = norm(sizes * slope)
    unit = sizes * slope / steepness
    length = units.first_length(x / sizes, unit, sizes * slope, objective.merit(first))
    scales = sizes * jnp.where(steepness > 0, jnp.sqrt(length) / jnp.sqrt(steepness), 1)
    sizes = jnp.where(x == 0, jnp.inf, sizes)
    state, rated = _at_rest(objective, first, lbfgs.empty(scales), 0, sizes)
    is_finite = first.is_finite & jnp.isfinite(rated.merit)
    return state, StepReport.of_start(rated, is_finite)


def resume(
    objective: Objective, state: QuasiNewtonState, point: Point, pairs: lbfgs.Pairs
) -> tuple[QuasiNewtonState, Rated]:
    """The state to go on with, from what a check has found."""
    return _at_rest(objective, point, pairs, directions.kept(point.x), state.sizes)


def _at_rest(
    objective: Objective, point: Point, pairs: lbfgs.Pairs, k: int, sizes: Array
) -> tuple[QuasiNewtonState, Rated]:
    count, one = jnp.int32(k), jnp.ones_like(point.value)
    direction = _direction(objective, point, pairs, count, count)
    state = QuasiNewtonState(
        here=point,
        pairs=pairs,
        direction=direction,
        trusted=count,
        length=one,
        sizes=sizes,
        radius=_RADIUS * one,
        rejections=jnp.int32(0),
        noise=jnp.zeros_like(one),
    )
    return state, _rate(objective, point, pairs)


def proposal(objective: Objective, state: QuasiNewtonState) -> Array:
    """The point to try next."""
    here = state.here
    target = here.x - _step_length(state)[0] * state.direction
    steepest = objective.steepest(here.x, here.gradient)[0]
    return objective.on_face(target, here.x, steepest)


def _step_length(state: QuasiNewtonState) -> tuple[Array, Array]:
    """The share of the direction to try, and the largest relative change of all of it."""
    sizes = jnp.maximum(jnp.abs(state.here.x), state.sizes)
    reach = jnp.max(jnp.abs(state.direction) / sizes, initial=0)
    return jnp.minimum(state.length, state.radius / reach), reach


def step(
    objective: Objective,
    state: QuasiNewtonState,
    trial: Point,
    k: Array,
    is_running: Array,
) -> tuple[QuasiNewtonState, StepReport]:
    """Takes in a trial. A run that waits may go on unmasked, since `resume` starts anew."""
    here, pairs = state.here, state.pairs
    steepest, free = objective.steepest(here.x, here.gradient)
    tried, reach = _step_length(state)
    s, y = trial.x - here.x, objective.change(here, trial, free, tried)
    slope, curvature, merit = dot(steepest, s), dot(s, y), objective.merit(here)
    rise = objective.merit(trial) - merit
    # Near the minimum rounding hides the change of the loss, and the gradients must decide.
    descends = slope + curvature / 2 <= _ARMIJO * slope
    doubted = (state.rejections >= _REJECTIONS) & (slope + curvature <= 0)
    doubted &= rise <= jnp.abs(merit) / 2
    hidden = (rise <= history.rounding(merit) + state.noise) | doubted
    is_finite = trial.is_finite & jnp.isfinite(rise + curvature)
    has_fallen = (rise <= _ARMIJO * slope) | (hidden & descends)
    accepted = is_finite & (slope < 0) & has_fallen

    # Without curvature there is nothing to learn, but the step can be longer.
    straight = is_finite & (curvature <= 0) & (accepted | jnp.all(s == 0))
    lowest = safe.ratio(
        -slope, jnp.maximum(2 * (rise - slope), curvature), otherwise=0.5
    )
    shrink = jnp.clip(jnp.where(is_finite, lowest, 0), *_SHRINK)
    length = jnp.select([straight, accepted], [_GROW * tried, 1], shrink * tried)
    radius = jnp.where(accepted | straight, _GROW, 0.5) * tried * reach
    radius = jnp.where(accepted | straight, jnp.fmax(radius, state.radius), radius)
    rejections = jnp.where(accepted | straight, 0, state.rejections + 1)
    pairs = lbfgs.learn(pairs, k, s, y, accepted)
    here = optax.tree.where(accepted, trial, here)
    trusted = jnp.where(rejections >= _REJECTIONS, 0, state.trusted + 1)
    direction = _direction(objective, here, pairs, k + 1, trusted)
    new = QuasiNewtonState(
        here=here,
        pairs=pairs,
        direction=direction,
        trusted=trusted,
        length=jnp.clip(length, *_range(length)),
        sizes=state.sizes,
        radius=jnp.fmax(radius, _RADIUS),
        rejections=rejections,
        noise=jnp.where(
            accepted & doubted, jnp.maximum(2 * rise, state.noise), state.noise
        ),
    )
    rated = _rate(objective, trial, pairs)
    spacing = jnp.finfo(s.dtype).eps * jnp.abs(here.x)
    return new, StepReport(
        trial=rated,
        accepted=accepted,
        descends=accepted,
        loss_noise=new.noise,
        gain=dot(rated.slope, direction) / 2,
        is_still=jnp.all(jnp.abs(direction) <= spacing),
        is_stuck=jnp.array(False),
        calls=trial.calls,
    )


def _direction(
    objective: Objective, point: Point, pairs: lbfgs.Pairs, k: Array, count: Array
) -> Array:
    steepest, free = objective.steepest(point.x, point.gradient)
    return lbfgs.direction(pairs, k, steepest, free, count)


def _rate(objective: Objective, point: Point, pairs: lbfgs.Pairs) -> Rated:
    slope = objective.steepest(point.x, point.gradient)[0]
    merit = objective.merit(point)
    return Rated(point=point, merit=merit, slope=slope, scales=pairs.scales)


def _range(length: Array) -> tuple[float, float]:
    limits = jnp.finfo(length.dtype)
    return float(limits.tiny), float(limits.max)
