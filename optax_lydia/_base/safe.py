"""Arithmetic whose derivative stays finite at zero."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """Returns √x. Its derivative at 0 counts as 0, not as infinite."""
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt(*primals)
    return root, tangents[0] * ratio(jnp.full_like(root, 0.5), root, otherwise=0.0)


def ratio(numerator: Array, denominator: Array, *, otherwise: float) -> Array:
    """Returns the quotient where the denominator is positive."""
    positive = denominator > 0
    quotient = divide(numerator, jnp.where(positive, denominator, 1))
    return jnp.where(positive, quotient, otherwise)


def at_least_zero(x: Array) -> Array:
    """Returns max(x, 0), NaN included, in fewer instructions than `maximum` on a CPU."""
    return jnp.where(x < 0, 0, x)


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """Returns the quotient.

    JAX's own derivative squares the denominator, which can underflow.
    """
    return numerator / denominator


@divide.defjvp
def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    quotient = divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]
