"""The rate r and the decay c.

r is Polyak's step size: a share of the loss that is left, over mean ⟨g, u⟩. If `value`
does not tell what is left, the loss that was shed so far stands in for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._optimizers.auto import constants
from optax_lydia._optimizers.state import LydiaAutoState


class Seen(NamedTuple):
    """What one step shows. The inner products have one entry for each leaf."""

    value: Array | None
    along: Array  # ⟨g, w⟩
    slopes: Array  # ⟨g, u⟩
    unclipped_slopes: Array  # the same, with the gradient from before any clipping
    is_spike: Array


def update(
    state: LydiaAutoState, seen: Seen, shares: constants.Rate
) -> tuple[LydiaAutoState, Array]:
    """The state with the next r, and whether r is past its first climb."""
    slope = jnp.abs(seen.unclipped_slopes.sum())
    mean_slope = _recent_mean(state.mean_slope, slope, state.seen, seen.is_spike)
    state = _with_shed(state, seen)._replace(mean_slope=mean_slope)
    from_shed = _polyak(shares.of_shed * state.most_shed, mean_slope, shares.ceiling)
    from_shed = jnp.maximum(from_shed, constants.FIRST_RATE)
    has_started = (from_shed > constants.FIRST_RATE) | (
        state.seen >= constants.LATE_START
    )
    is_found = has_started & (from_shed <= constants.CLIMBING * state.rate)
    if seen.value is None:
        return state._replace(rate=from_shed), is_found

    size = jnp.abs(seen.value)
    mean_value = _recent_mean(state.mean_value, size, state.seen, seen.is_spike)
    from_value = _polyak(shares.of_value * mean_value, mean_slope, shares.ceiling)
    is_far = slope > constants.FAR_FROM_MINIMUM * state.peaks.sum()
    is_signed = state.value_is_signed | ((seen.value <= 0) & is_far)
    uses_shed = (is_signed | (mean_value == 0)) & (from_shed > from_value)
    rate = jnp.where(uses_shed, from_shed, from_value)
    state = state._replace(rate=rate, mean_value=mean_value, value_is_signed=is_signed)
    return state, is_found | ~uses_shed


def decay(count: Array, seen: Array, dtype: jnp.dtype) -> Array:
    """c: a warm-up over the steps seen, and a decay that needs no last step."""
    warm_up = jnp.minimum((seen.astype(dtype) + 1) / constants.WARM_UP, 1)
    return warm_up / jnp.cbrt(
        4 * jnp.maximum(count.astype(dtype) + 1, constants.WARM_UP)
    )


def _with_shed(state: LydiaAutoState, seen: Seen) -> LydiaAutoState:
    """F grows by the gradient along the last step, which was about -r c b w."""
    unclipping = safe.ratio(
        seen.unclipped_slopes.sum(), seen.slopes.sum(), otherwise=1.0
    )
    fall = state.step_size * jnp.sum(jnp.exp(state.log_gains) * seen.along) * unclipping
    shed = safe.at_least_zero(state.shed + jnp.where(jnp.isfinite(fall), fall, 0))
    return state._replace(shed=shed, most_shed=jnp.maximum(state.most_shed, shed))


def _recent_mean(mean: Array, new: Array, seen: Array, is_spike: Array) -> Array:
    weight = jnp.maximum(1 / (seen.astype(mean.dtype) + 1), 1 / constants.WARM_UP)
    return mean + weight * (jnp.where(jnp.isfinite(new) & ~is_spike, new, mean) - mean)


def _polyak(fall: Array, slope: Array, ceiling: float) -> Array:
    """Without the ceiling it can run away, since too long a step flattens the gradient."""
    rate = safe.ratio(fall, slope, otherwise=0.0)
    return jnp.where(fall > ceiling * slope, ceiling, rate)
