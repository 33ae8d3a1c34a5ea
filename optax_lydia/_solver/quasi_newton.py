"""Quasi-Newton steps on the free entries, clipped to their orthant or box.

Each iteration evaluates one trial point, and accepts it or shortens the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import safe
from optax_lydia._solver import curvature, loop, step_size
from optax_lydia._solver.loop import Rated, Report
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import dot, norm

_ARMIJO = 1e-4
_SHRINK, _GROW = (0.1, 0.5), 4.0
# After this many rejections in a row, the pairs are dropped. And if the gradient still
# says "downhill" while the loss says "up", the loss is taken to be noisy.
_REJECTIONS = 4


class State(NamedTuple):
    """What one iteration hands to the next."""

    here: Point
    memory: curvature.Memory
    trusted: Array  # how many of the latest pairs to use
    length: Array  # the share of the quasi-Newton step to try
    rejections: Array
    noise: Array  # of the loss, as far as it has shown


def start(objective: Objective, first: Point) -> tuple[State, Report]:
    """The first trial moves a distance of 1."""
    size = step_size.first_guess(objective.steepest(first.x, first.gradient)[0])
    memory, none = curvature.empty(first.x, size), jnp.int32(0)
    state = State(first, memory, none, jnp.ones_like(size), none, jnp.zeros_like(size))
    rated = _rate(objective, first, memory)
    sound = first.is_finite & jnp.isfinite(rated.merit)
    return state, Report(rated, sound, ~sound, first.calls)


def step(objective: Objective, state: State, k: Array) -> tuple[State, Report]:
    """One trial."""
    here, memory = state.here, state.memory
    steepest, free = objective.steepest(here.x, here.gradient)
    direction = curvature.apply(memory, k, steepest, free, state.trusted)
    target = here.x - state.length * direction
    trial = objective.evaluate(objective.on_face(target, here.x, steepest))

    s, y = trial.x - here.x, trial.gradient - here.gradient
    if objective.term is not None and objective.term.l2 is not None:
        y += objective.term.l2 * s
    slope, bend = dot(steepest, s), dot(s, y)
    merit = here.value + objective.penalty(here.x)
    rise = trial.value + objective.penalty(trial.x) - merit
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
    length = jnp.select(
        [straight, accepted], [_GROW * state.length, 1], shrink * state.length
    )
    rejections = jnp.where(accepted | straight, 0, state.rejections + 1)
    memory = curvature.learn(memory, k, s, jnp.where(free, y, 0), accepted)
    new = State(
        optax.tree.where(accepted, trial, here),
        memory,
        jnp.where(rejections >= _REJECTIONS, 0, state.trusted + 1),
        jnp.clip(length, *_range(length)),
        rejections,
        jnp.where(accepted & doubted, jnp.maximum(2 * rise, state.noise), state.noise),
    )
    rated = _rate(objective, trial, memory)
    return new, Report(rated, accepted, jnp.array(False), trial.calls)


def _rate(objective: Objective, point: Point, memory: curvature.Memory) -> Rated:
    residual = norm(objective.steepest(point.x, point.gradient)[0])
    merit = point.value + objective.penalty(point.x)
    return Rated(point, merit, residual, memory.diagonal)


def _range(length: Array) -> tuple[float, float]:
    limits = jnp.finfo(length.dtype)
    return float(limits.tiny), float(limits.max)
