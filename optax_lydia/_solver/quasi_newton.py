"""Quasi-Newton steps on the free entries, clipped to their orthant or box.

Each iteration evaluates one trial point, and accepts it or shortens the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import safe
from optax_lydia._solver import curvature, loop, survey, units
from optax_lydia._solver.loop import Rated, Report
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import dot, norm

# A step that gains far less than its slope promised may have crossed a valley, and landed
# on a plateau where the model has died. So this is stricter than the usual 1e-4.
_ARMIJO = 0.1
# At first an entry may change by this share of its size.
_RADIUS = 0.1
_SHRINK, _GROW = (0.1, 0.5), 4.0
# After this many rejections in a row, the pairs are dropped. And if the gradient still
# says "downhill" while the loss says "up", the loss is taken to be noisy.
_REJECTIONS = 4


class State(NamedTuple):
    """What one iteration hands to the next."""

    here: Point
    memory: curvature.Memory
    direction: Array  # the quasi-Newton step
    trusted: Array  # how many of the latest pairs to use
    length: Array  # the share of that step to try
    sizes: Array  # what a change of each entry is compared with; infinite from 0
    radius: Array
    rejections: Array
    noise: Array  # of the loss, as far as it has shown


def start(objective: Objective, first: Point) -> tuple[State, Report]:
    """With a diagonal in the units of the start."""
    slope = objective.steepest(first.x, first.gradient)[0]
    is_placeholder, calls = units.placeholders(objective, first)
    is_placeholder &= slope != 0
    x = jnp.where(is_placeholder, 0, first.x)
    sizes = jnp.where(
        is_placeholder, jnp.abs(first.value / slope), units.sizes(first.x, slope)
    )
    steepness = norm(sizes * slope)
    unit = sizes * slope / steepness
    length = units.first_length(x / sizes, unit, sizes * slope, objective.merit(first))
    scales = sizes * jnp.where(steepness > 0, jnp.sqrt(length) / jnp.sqrt(steepness), 1)
    sizes = jnp.where(x == 0, jnp.inf, sizes)
    state, rated = _at_rest(objective, first, curvature.empty(scales), 0, sizes)
    sound, no = first.is_finite & jnp.isfinite(rated.merit), jnp.array(False)
    return state, Report(rated, sound, rated.merit, no, ~sound, first.calls + calls)


def resume(
    objective: Objective, state: State, point: Point, memory: curvature.Memory
) -> tuple[State, Rated]:
    """From what a survey has found."""
    return _at_rest(objective, point, memory, survey.directions(point.x), state.sizes)


def _at_rest(
    objective: Objective, point: Point, memory: curvature.Memory, k: int, sizes: Array
) -> tuple[State, Rated]:
    count, one = jnp.int32(k), jnp.ones_like(point.value)
    direction = _direction(objective, point, memory, count, count)
    state = State(
        point, memory, direction, count, one, sizes, _RADIUS * one, 0 * count, 0 * one
    )
    return state, _rate(objective, point, memory)


def step(
    objective: Objective, state: State, k: Array, is_running: Array
) -> tuple[State, Report]:
    """One trial. A run that has paused may go on unmasked, since `resume` starts anew."""
    here, memory = state.here, state.memory
    steepest, free = objective.steepest(here.x, here.gradient)
    sizes = jnp.maximum(jnp.abs(here.x), state.sizes)
    reach = jnp.max(jnp.abs(state.direction) / sizes, initial=0)
    tried = jnp.minimum(state.length, state.radius / reach)
    target = here.x - tried * state.direction
    trial = objective.evaluate(objective.on_face(target, here.x, steepest))

    s, y = trial.x - here.x, objective.change(here, trial, free, tried)
    slope, bend, merit = dot(steepest, s), dot(s, y), objective.merit(here)
    rise = objective.merit(trial) - merit
    # Near the minimum the loss drowns in rounding, and the gradients must decide.
    descends = slope + bend / 2 <= 0.1 * slope
    doubted = (state.rejections >= _REJECTIONS) & (slope + bend <= 0)
    hidden = (rise <= loop.rounding(merit) + state.noise) | doubted
    sound = trial.is_finite & jnp.isfinite(rise + bend)
    accepted = sound & (slope < 0) & ((rise <= _ARMIJO * slope) | (hidden & descends))

    # Without curvature there is nothing to learn, but the step can be longer.
    straight = sound & (bend <= 0) & (accepted | jnp.all(s == 0))
    lowest = safe.ratio(-slope, jnp.maximum(2 * (rise - slope), bend), otherwise=0.5)
    shrink = jnp.clip(jnp.where(sound, lowest, 0), *_SHRINK)
    length = jnp.select([straight, accepted], [_GROW * tried, 1], shrink * tried)
    radius = jnp.where(accepted | straight, _GROW, 0.5) * tried * reach
    radius = jnp.where(accepted | straight, jnp.fmax(radius, state.radius), radius)
    rejections = jnp.where(accepted | straight, 0, state.rejections + 1)
    memory = curvature.learn(memory, k, s, y, accepted)
    here = optax.tree.where(accepted, trial, here)
    trusted = jnp.where(rejections >= _REJECTIONS, 0, state.trusted + 1)
    direction = _direction(objective, here, memory, k + 1, trusted)
    new = State(
        here,
        memory,
        direction,
        trusted,
        jnp.clip(length, *_range(length)),
        state.sizes,
        jnp.fmax(radius, _RADIUS),
        rejections,
        jnp.where(accepted & doubted, jnp.maximum(2 * rise, state.noise), state.noise),
    )
    rated = _rate(objective, trial, memory)
    is_still = jnp.all(jnp.abs(direction) <= jnp.finfo(s.dtype).eps * jnp.abs(here.x))
    gain = dot(rated.slope, direction) / 2
    return new, Report(rated, accepted, gain, is_still, jnp.array(False), trial.calls)


def _direction(
    objective: Objective, point: Point, memory: curvature.Memory, k: Array, count: Array
) -> Array:
    steepest, free = objective.steepest(point.x, point.gradient)
    return curvature.apply(memory, k, steepest, free, count)


def _rate(objective: Objective, point: Point, memory: curvature.Memory) -> Rated:
    slope = objective.steepest(point.x, point.gradient)[0]
    return Rated(point, objective.merit(point), slope, memory.scales)


def _range(length: Array) -> tuple[float, float]:
    limits = jnp.finfo(length.dtype)
    return float(limits.tiny), float(limits.max)
