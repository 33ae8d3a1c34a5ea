"""Whether what is left of the gradient is rounding, so that no solver could do better."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import norm

DEFAULT_TOL = 1e-6
PROBES = 8
_NUDGE = 4  # in units of the dtype's epsilon


def is_reached(objective: Objective, point: Point, metric: Array) -> Array:
    """Whether nudges of the size of rounding change the gradient by as much as is left.

    `metric` estimates the inverse curvature, as a scalar or for each entry. Each entry
    is judged by its own noise, so a noisy one cannot hide one that still has far to go.
    """
    x, eps = point.x, float(jnp.finfo(point.x.dtype).eps)
    # Near 0, x is finer than the sums that it enters. The loss tells their scale.
    reach = _NUDGE * eps * (jnp.abs(x) + jnp.sqrt(2 * jnp.abs(point.value) * metric))
    left, slack = _residuals(objective, x, point.gradient, metric)

    def probe(index: Array, noise: Array) -> Array:
        gradient = jax.grad(objective.smooth)(x + reach * scatter(index, x))
        change = jnp.abs(_residuals(objective, x, gradient, metric)[0] - left)
        return jnp.where(jnp.isfinite(change), jnp.maximum(noise, change), noise)

    noise = jax.lax.fori_loop(0, PROBES, probe, jnp.zeros_like(left))
    return norm(jnp.maximum(jnp.abs(left) - noise - slack, 0)) <= DEFAULT_TOL


def scatter(index: Any, like: Array) -> Array:
    """Numbers in (-1, 1) that follow no pattern. A hash compiles faster than a key does."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + np.uint32(1)
    bits += jnp.asarray(index).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**22 - 1


def _residuals(
    objective: Objective, x: Array, gradient: Array, size: Array
) -> tuple[Array, Array]:
    """What is zero at a solution, and the rounding of computing it."""
    eps = float(jnp.finfo(x.dtype).eps)
    if objective.prox is None:
        return objective.steepest(x, gradient)[0], eps * jnp.abs(gradient)
    # A short step along a flat direction rounds to none, so long ones must stay too.
    sizes = size * jnp.array([1, eps**-0.5, 1 / eps], x.dtype)
    moved = jax.lax.map(lambda s: objective.project(x - s * gradient, s), sizes)
    slack = _NUDGE * eps * (jnp.abs(x) / sizes[:, None] + jnp.abs(gradient))
    return (x - moved) / sizes[:, None], slack
