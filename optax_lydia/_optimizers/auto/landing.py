"""Where a leaf has landed, against where the last update sent it.

A later link, or the loop, may scale, delay, freeze or project an update. The rule reads
that from a sample of each leaf's entries, since a copy of `params` would cost a model's
memory. All arrays here are leaf x entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._optimizers.auto.gradient import may_be_pinned
from optax_lydia._optimizers.state import LandingState

# A step is deflected if this share of its squared length lies off the line that it was
# sent along. Every constraint that harmed a rotated run was well above it.
DEFLECTED = 1e-3
# A leaf is constrained while over this share of about so many recent steps were deflected.
# So an edit of the weights does not count, nor does one in every few steps.
MOST_STEPS, RECENT_STEPS = 0.3, 20


class Landing(NamedTuple):
    """For each leaf."""

    has_pinned: Array  # entries, which were sent somewhere and have stayed
    free_share: Array  # of its entries, the others
    has_arrived: Array  # where it was sent, to rounding, but for those entries
    is_downhill: Array  # whether the gradient here still falls along its real step
    deflections: Array  # the share of the recent steps that were deflected


def read(
    state: LandingState, params: Array, average: Array, gradient: Array, spacings: Array
) -> Landing:
    """From the samples of three trees. `spacings` has each leaf's ε."""
    last, sent, params = jax.lax.stop_gradient((state.last, state.sent, params))
    rounding = spacings[:, None] * (jnp.abs(params) + jnp.abs(last) + jnp.abs(sent))
    is_suspect = may_be_pinned(params, average)
    has_pinned = jnp.any(
        is_suspect & (params == last) & (jnp.abs(sent) > rounding), axis=1
    )
    is_free = ~(has_pinned[:, None] & is_suspect)
    moved, sent = jnp.where(is_free, params - last, 0), jnp.where(is_free, sent, 0)

    def squared_distance_from(step: Array) -> Array:
        return jnp.sum(
            safe.at_least_zero(jnp.abs(moved - step) - rounding) ** 2, axis=1
        )

    squared_sent, squared_moved = jnp.sum(sent**2, axis=1), jnp.sum(moved**2, axis=1)
    factor = safe.ratio(jnp.sum(moved * sent, axis=1), squared_sent, otherwise=0.0)
    is_deflected = (
        squared_distance_from(factor[:, None] * sent) > DEFLECTED * squared_moved
    )
    # A leaf that was sent nowhere, or has stood still, shows no direction.
    is_known = (squared_sent > 0) & (squared_moved > 0)
    change = is_deflected.astype(moved.dtype) - state.deflections
    return Landing(
        has_pinned=has_pinned,
        free_share=jnp.mean(is_free, axis=1, dtype=moved.dtype),
        has_arrived=(squared_sent == 0) | (squared_distance_from(sent) == 0),
        is_downhill=jnp.sum(gradient * moved, axis=1) < 0,
        deflections=state.deflections + jnp.where(is_known, change / RECENT_STEPS, 0),
    )


def is_constrained(deflections: Array) -> Array:
    """Whether something keeps turning a leaf's steps."""
    return deflections > MOST_STEPS
