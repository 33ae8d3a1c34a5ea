"""Standard hard cases for first-order methods."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base.precision import product
from optax_lydia.problems._minimum import with_minimum
from optax_lydia.problems._problem import Problem


def _quadratic(x: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * x**2)


def _ill_conditioned(x: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(np.geomspace(1e-4, 1, x.size).astype(x.dtype) * x**2)


def _worst_case(x: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) - x[0]


def _log_sum_exp(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(product(a, x) - b)


def quadratic() -> Problem:
    """sum(i x_i^2) / 2 in 20 dimensions"""
    return Problem(_quadratic, np.full(20, 10.0), smoothness=20.0)


def ill_conditioned() -> Problem:
    """a diagonal quadratic in 200 dimensions with condition number 1e4"""
    return Problem(_ill_conditioned, np.ones(200), smoothness=1.0)


def worst_case() -> Problem:
    """Nesterov's tridiagonal quadratic in 200 dimensions"""
    n = 200
    return Problem(_worst_case, np.zeros(n), -0.5 * n / (n + 1), smoothness=4.0)


def log_sum_exp() -> Problem:
    """log sum exp(Ax - b) for a Gaussian 200 x 50 matrix A"""
    # Unlike default_rng, RandomState keeps its stream across NumPy releases.
    random = np.random.RandomState(0)
    a, b = random.standard_normal((200, 50)), random.standard_normal(200)
    smoothness = float(np.max(np.sum(a**2, axis=1)))
    return with_minimum(
        Problem(_log_sum_exp, np.zeros(50), args=(a, b), smoothness=smoothness)
    )
