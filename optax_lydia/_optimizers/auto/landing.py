"""Where a leaf has landed, against where the last update sent it.

A later transformation, or the loop, may scale, delay, freeze or project an update. The rule
reads that from a sample of each leaf's entries, since a copy of `params` would cost a model's
memory. All arrays here are leaf x entry.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._optimizers.auto.gradient import is_at_rest
from optax_lydia._optimizers.state import LandingState

# The motion is averaged over about so many steps. That hides a short delay, which keeps the
# sum of the steps, and brings out a constraint, which takes the same part from each.
WINDOW = 50
# The motion is deflected if over this share of its squared length lies off the line that it
# was sent along. Noise before `optax.ema(0.9)` stays under it.
DEFLECTED = 0.4
# A leaf is constrained while that has held in over this share of about so many steps. So one
# on the border is not switched at each step.
MOST_STEPS, RECENT_STEPS = 0.3, 20
# Under bounds, most entries that move at all land as they were sent. Under a ball none does.
SHIFTED = 0.5


class Landing(NamedTuple):
    """For each leaf."""

    has_arrived: Array  # where it was sent, to rounding, but for its pinned entries
    is_downhill: Array  # whether the gradient here still falls along its real step
    is_constrained: Array  # whether something keeps turning its steps
    is_coupled: Array  # whether that is no bound on single entries, but a ball, say


def read(
    state: LandingState,
    params: Array,
    average: Array,
    gradient: Array,
    spacings: Array,
    has_moved: Array,
) -> tuple[Landing, LandingState]:
    """Returns the landing and the next state, from the samples of three trees.

    `spacings` has each leaf's ε, and `has_moved` whether any of its entries is not at rest.
    """
    state, params = jax.lax.stop_gradient((state, params))
    moved, sent = params - state.last, state.sent
    rounding = spacings[:, None] * (
        jnp.abs(params) + jnp.abs(state.last) + jnp.abs(sent)
    )
    is_free = ~(has_moved[:, None] & is_at_rest(params, average) & (moved == 0))

    # Before the first update nothing was sent, and `last` means nothing.
    is_as_sent = (jnp.abs(moved - sent) <= rounding) | ~sent.any(axis=1, keepdims=True)
    moved = jnp.where(is_free, jnp.where(is_as_sent, sent, moved), 0)
    sent = jnp.where(is_free, sent, 0)
    state = _with_shifts(_with_means(state, moved, sent), moved, is_as_sent)
    is_turned, is_shifted = state.deflections > MOST_STEPS, state.shifts > SHIFTED
    # A ball around several leaves may turn some of them, and only shorten the others.
    is_coupled = is_shifted & jnp.any(is_turned & is_shifted)
    landing = Landing(
        has_arrived=(is_as_sent | ~is_free).all(axis=1),
        is_downhill=jnp.sum(gradient * moved, axis=1) < 0,
        is_constrained=is_turned | is_coupled,
        is_coupled=is_coupled,
    )
    return landing, state


def _with_means(state: LandingState, moved: Array, sent: Array) -> LandingState:
    moved = state.mean_moved + (moved - state.mean_moved) / WINDOW
    sent = state.mean_sent + (sent - state.mean_sent) / WINDOW
    lengths = jnp.linalg.norm(moved, axis=1) * jnp.linalg.norm(sent, axis=1)
    cosine = safe.ratio(jnp.sum(moved * sent, axis=1), lengths, otherwise=1.0)
    is_deflected = (cosine < math.sqrt(1 - DEFLECTED)).astype(moved.dtype)
    deflections = state.deflections + (is_deflected - state.deflections) / RECENT_STEPS
    return state._replace(mean_moved=moved, mean_sent=sent, deflections=deflections)


def _with_shifts(state: LandingState, moved: Array, is_as_sent: Array) -> LandingState:
    moving = jnp.sum(moved != 0, axis=1, dtype=moved.dtype)
    shifted = jnp.sum((moved != 0) & ~is_as_sent, axis=1, dtype=moved.dtype)
    share = jnp.where(moving > 0, shifted / jnp.maximum(moving, 1), state.shifts)
    return state._replace(shifts=state.shifts + (share - state.shifts) / RECENT_STEPS)
