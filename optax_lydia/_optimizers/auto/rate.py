"""`lydia_auto`'s rate r, which is Polyak's step size.

That is a share of the loss that is left, over mean ⟨g, u⟩. If `value` does not tell what is
left, the decrease F of the loss so far stands in for it, which needs neither the zero nor
the unit of the loss. No fixed rate suits both a wide network and a pretrained one. The best
for each task ended up to a tenth lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._optimizers.state import LydiaAutoState as State


class LeafSums(NamedTuple):
    """All that the rate, the gains and the momentum read of the arrays, for each leaf.

    G is the gradient from before the earlier transformations if it is known, and else g.
    """

    along: Array  # ⟨g, w⟩
    slope: Array  # ⟨g, u⟩
    unclipped_slope: Array  # ⟨G, u⟩
    behind: Array  # ⟨G, a⟩, where a points to where the leaf has come from
    squared_a: Array  # ‖a‖²


class Polyak(NamedTuple):
    """The shares of |value| and of F that a step aims at, and the ceiling of r."""

    of_value: float
    of_decrease: float
    ceiling: float  # Or r could run away, since too long a step flattens the gradient.


# By `rotate`. Without it the entries of a step act together, so ⟨g, u⟩ is larger, and a
# transformer runs away at a lower rate.
POLYAK = {True: Polyak(0.7, 2.0, 0.01), False: Polyak(1.4, 4.0, 0.005)}
WARM_UP = 20  # steps, which is also the span of the means
FIRST_RATE = 5e-5  # The floor of the rate from F, low enough for a pretrained model.
LATE_START = 40  # The rate leaves that floor within so many steps, but for a saddle.
CLIMBING = 1.01  # A rate that grows by more than this in a step is still being found.
# Under this share of the peak of ⟨g, u⟩, a loss of 0 may be the minimum.
FAR_FROM_MINIMUM = 1e-3


def next_rate(
    rotate: bool, value: Array | None, sums: LeafSums, is_spike: Array, state: State
) -> tuple[State, Array]:
    """Returns the state with the next r, and whether r is past its first climb."""
    polyak, slope = POLYAK[rotate], jnp.abs(sums.unclipped_slope.sum())
    mean_slope = _recent_mean(state.mean_slope, slope, state.seen, is_spike)
    state = _next_decrease(sums, state)._replace(mean_slope=mean_slope)

    def rate_for(decrease: Array) -> Array:
        rate = safe.ratio(decrease, mean_slope, otherwise=0.0)
        return jnp.where(decrease > polyak.ceiling * mean_slope, polyak.ceiling, rate)

    from_decrease = jnp.maximum(
        rate_for(polyak.of_decrease * state.most_shed), FIRST_RATE
    )
    has_started = (from_decrease > FIRST_RATE) | (state.seen >= LATE_START)
    is_found = has_started & (from_decrease <= CLIMBING * state.rate)
    if value is None:
        return state._replace(rate=from_decrease), is_found

    mean_value = _recent_mean(state.mean_value, jnp.abs(value), state.seen, is_spike)
    from_value = rate_for(polyak.of_value * mean_value)
    is_far = slope > FAR_FROM_MINIMUM * state.peaks.sum()
    is_signed = state.value_is_signed | (jnp.isfinite(value) & (value <= 0) & is_far)
    uses_decrease = (is_signed | (mean_value == 0)) & (from_decrease > from_value)
    rate = jnp.where(uses_decrease, from_decrease, from_value)
    state = state._replace(rate=rate, mean_value=mean_value, value_is_signed=is_signed)
    return state, is_found | ~uses_decrease


def _next_decrease(sums: LeafSums, state: State) -> State:
    """Returns the state with the next decrease F, which it stores as `shed`.

    F grows by the gradient along the last step, which was about -r c b w.
    """
    unclipping = safe.ratio(sums.unclipped_slope.sum(), sums.slope.sum(), otherwise=1.0)
    last = state.step_size * jnp.sum(jnp.exp(state.log_gains) * sums.along) * unclipping
    decrease = safe.at_least_zero(state.shed + jnp.where(jnp.isfinite(last), last, 0))
    return state._replace(
        shed=decrease, most_shed=jnp.maximum(state.most_shed, decrease)
    )


def _recent_mean(mean: Array, new: Array, seen: Array, is_spike: Array) -> Array:
    weight = jnp.maximum(1 / (seen.astype(mean.dtype) + 1), 1 / WARM_UP)
    return mean + weight * (jnp.where(jnp.isfinite(new) & ~is_spike, new, mean) - mean)
