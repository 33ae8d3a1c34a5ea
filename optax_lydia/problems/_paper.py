"""The five functions of the paper. The starts and contmin's ε are our choices.

Only contmin and non_kl have a globally Lipschitz gradient. For the others,
`smoothness` is the largest curvature between the start and the minimum.
"""

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia.problems._problem import Problem

_EPSILON = 0.1


def _flat(x: jax.Array) -> jax.Array:
    return jnp.sum(x**24)


def _non_kl(x: jax.Array) -> jax.Array:
    # Below this |x| the value and the gradient underflow even in float64, but the
    # gradient of the plain formula is 0 * inf.
    tiny = jnp.abs(x) < 0.03
    safe = jnp.where(tiny, 1.0, x)
    return jnp.sum(jnp.where(tiny, 0.0, jnp.exp(-1 / safe**2)))


def _uneven(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(x > 0, x**3, x**2))


def _contmin(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.maximum(jnp.abs(x) - _EPSILON, 0.0) ** 2)


def _quartic(x: jax.Array) -> jax.Array:
    return x[0] ** 4 + 0.1 * x[1] ** 4


def flat() -> Problem:
    """x^24, very flat around its minimum"""
    return Problem(_flat, np.array(1.0), smoothness=24.0 * 23)


def non_kl() -> Problem:
    """exp(-1/x^2), without the Kurdyka-Lojasiewicz property"""
    # The start lies inside the convex region, |x| <= sqrt(2/3).
    return Problem(_non_kl, np.array(0.8), smoothness=3.0)


def uneven() -> Problem:
    """x^3 for x > 0, else x^2"""
    return Problem(_uneven, np.array(1.0), smoothness=6.0)


def contmin() -> Problem:
    """max(|x| - 0.1, 0)^2, with an interval of minima"""
    return Problem(_contmin, np.array(1.0), smoothness=2.0)


def quartic() -> Problem:
    """x1^4 + 0.1 x2^4"""
    return Problem(_quartic, np.ones(2), smoothness=12.0)
