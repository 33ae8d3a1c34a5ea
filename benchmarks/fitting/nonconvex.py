"""Sums of squares from Moré, Garbow and Hillstrom (1981), with their standard starts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _rosenbrock(x: Array) -> Array:
    return jnp.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def _freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.r_[a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def _powell_badly_scaled(x: Array) -> Array:
    return jnp.r_[1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001]


def _brown_badly_scaled(x: Array) -> Array:
    return jnp.r_[x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def _beale(x: Array) -> Array:
    powers = jnp.r_[x[1], x[1] ** 2, x[1] ** 3]
    return jnp.array([1.5, 2.25, 2.625]) - x[0] * (1 - powers)


def _helical_valley(x: Array) -> Array:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return jnp.r_[10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def _box(x: Array) -> Array:
    t = np.arange(1, 11) / 10
    return (
        jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))
    )


def _powell_singular(x: Array) -> Array:
    a, b, c, d = x
    return jnp.r_[
        a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
    ]


def _wood(x: Array) -> Array:
    a, b, c, d = x
    coupling = jnp.r_[10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return jnp.r_[10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, coupling]


def _brown_dennis(x: Array) -> Array:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (
        x[2] + x[3] * np.sin(t) - np.cos(t)
    ) ** 2


def _trigonometric(x: Array) -> Array:
    index = np.arange(1, x.size + 1)
    return x.size - jnp.cos(x).sum() + index * (1 - jnp.cos(x)) - jnp.sin(x)


def _broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


# The residuals, and the start.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Any]] = {
    "Rosenbrock": (_rosenbrock, [-1.2, 1]),
    "Freudenstein and Roth": (_freudenstein_roth, [0.5, -2]),
    "Powell, badly scaled": (_powell_badly_scaled, [0, 1]),
    "Brown, badly scaled": (_brown_badly_scaled, [1, 1]),
    "Beale": (_beale, [1, 1]),
    "helical valley": (_helical_valley, [-1, 0, 0]),
    "Box, three dimensions": (_box, [0, 10, 20]),
    "Powell, singular": (_powell_singular, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1]),
    "trigonometric": (_trigonometric, [0.1] * 10),
    "Broyden, tridiagonal": (_broyden_tridiagonal, [-1] * 20),
}
