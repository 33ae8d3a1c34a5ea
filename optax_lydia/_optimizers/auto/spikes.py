"""Dropping a gradient that is far larger than those before it.

Its square would overflow the second moments, or stay in them and in the energies for
thousands of steps. If the gradients stay that large, the usual norm follows them.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from optax_lydia._base import trees
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.auto import constants


def detect(grads: Any, usual_norm: Array) -> tuple[Array, Array]:
    """Whether these gradients are a spike, and the next usual norm."""
    grads = lax.stop_gradient(grads)
    squares = traffic.inner_products_by_leaf([(grads, grads)], usual_norm.dtype)
    norm = jnp.sqrt(squares.sum())
    # With room for sums of squares.
    largest = float(jnp.finfo(norm.dtype).max) ** 0.5 / 100
    limit = jnp.minimum(constants.SPIKE * usual_norm, largest)
    limit = jnp.where(usual_norm > 0, limit, largest)
    faded = constants.USUAL_NORM_DECAY * usual_norm
    return norm > limit, jnp.fmax(faded, jnp.minimum(norm, limit))


def dropped(is_spike: Array, grads: Any) -> Any:
    """Zeros for a spike. A NaN or an infinity still shows, as it does with Adam."""
    return trees.scaled(~is_spike, grads)
