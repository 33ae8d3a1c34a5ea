"""Proximal gradient steps with the momentum of `lydia_free`.

They need nothing of a `prox` but its result, and they can keep to a given step size.
They take two evaluations a step, and have one step size for all entries.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._optimizers import formulas
from optax_lydia._solver import step_size
from optax_lydia._solver.history import Rated, StepReport
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import dot, norm


class InertialState(NamedTuple):
    """What one iteration hands to the next."""

    x: Array
    velocity: Array  # x_k - x_{k-1}
    momentum: Array
    lost: Array  # the energy lost so far
    search: step_size.Search
    fixed_size: Array | None  # the user's


def start(
    objective: Objective, x: Array, learning_rate: Array | None
) -> tuple[InertialState, StepReport]:
    """At rest, with the given step size or a guess."""
    first = objective.evaluate(x)
    zero = jnp.zeros_like(first.value)
    guess = step_size.first_guess(first)
    size = guess if learning_rate is None else jnp.asarray(learning_rate, zero.dtype)
    rated = rate(objective, first, size)
    if learning_rate is None:
        # A gradient mapping is small for any long step, so a guessed size proves nothing.
        rated = rated._replace(slope=jnp.full_like(first.x, jnp.inf))
    search = step_size.Search(size, zero, jnp.array(False))
    state = InertialState(
        x=first.x,
        velocity=jnp.zeros_like(first.x),
        momentum=zero,
        lost=zero,
        search=search,
        fixed_size=None if learning_rate is None else size,
    )
    return state, StepReport.of_start(rated, first.is_finite & (size > 0))


def proposal(objective: Objective, state: InertialState) -> Array:
    """The look-ahead point."""
    return state.x + state.momentum * state.velocity


def step(
    objective: Objective,
    state: InertialState,
    origin: Point,
    k: Array,
    is_running: Array,
) -> tuple[InertialState, StepReport]:
    """One trial, from the look-ahead point. It evaluates the loss once more."""
    size, has_momentum = state.search.size, state.momentum > 0
    trial = objective.evaluate(_descend(objective, origin, size))
    # The rule in units of time in which s = 1, so that no gradient is squared.
    velocity, push = trial.x - state.x, origin.x - trial.x
    sums = formulas.Sums(dot(velocity, velocity), dot(push, velocity), dot(push, push))
    lost, _, momentum = formulas.free_rule(state.lost * size, sums, jnp.ones_like(size))
    if state.fixed_size is None:
        accepted, halt, search = step_size.judge(
            state.search, origin, trial, sums.slope / size, has_momentum
        )
        stuck = ~(search.size >= jnp.finfo(size.dtype).tiny)
    else:
        accepted, halt, search = trial.is_finite, ~trial.is_finite, state.search
        stuck = halt & ~has_momentum
    moved = state._replace(
        x=trial.x, velocity=velocity, momentum=momentum, lost=lost / size, search=search
    )
    kept = state._replace(momentum=jnp.where(halt, 0, state.momentum), search=search)
    rated = rate(objective, trial, size)
    new = optax.tree.where(is_running, optax.tree.where(accepted, moved, kept), state)
    return new, StepReport(
        trial=rated,
        accepted=accepted,
        descends=jnp.array(False),
        loss_noise=jnp.zeros_like(size),
        gain=norm(rated.scales * rated.slope) ** 2 / 2,
        is_still=jnp.array(False),
        is_stuck=stuck,
        calls=origin.calls + trial.calls,
    )


def rate(objective: Objective, point: Point, size: Array) -> Rated:
    """By the gradient, or by the gradient mapping at this step size."""
    if objective.prox is None:
        slope = objective.steepest(point.x, point.gradient)[0]
        return Rated(
            point=point,
            merit=objective.merit(point),
            slope=slope,
            scales=jnp.sqrt(size),
        )
    # A step under the spacing of the floats would pass for a fixed point.
    spacing = jnp.finfo(size.dtype).eps / 2 * point.x
    moved = point.x - _descend(objective, point, size)
    moved = jnp.where(norm(moved) < norm(spacing), spacing, moved)
    return Rated(
        point=point,
        merit=jnp.zeros_like(size),
        slope=moved / size,
        scales=jnp.sqrt(size),
    )


def _descend(objective: Objective, point: Point, size: Array) -> Array:
    return objective.project(point.x - size * point.gradient, size)
