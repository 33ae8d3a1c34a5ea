"""Classic test functions, from their usual starts. Only powell is convex.

None has a globally Lipschitz gradient. `smoothness` is the largest curvature between
the start and the minimum, rounded up.
"""

import jax
import numpy as np

from optax_lydia.problems._problem import Problem


def _rosenbrock(x: jax.Array) -> jax.Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _beale(x: jax.Array) -> jax.Array:
    return (
        (1.5 - x[0] * (1 - x[1])) ** 2
        + (2.25 - x[0] * (1 - x[1] ** 2)) ** 2
        + (2.625 - x[0] * (1 - x[1] ** 3)) ** 2
    )


def _himmelblau(x: jax.Array) -> jax.Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _powell(x: jax.Array) -> jax.Array:
    return (
        (x[0] + 10 * x[1]) ** 2
        + 5 * (x[2] - x[3]) ** 2
        + (x[1] - 2 * x[2]) ** 4
        + 10 * (x[0] - x[3]) ** 4
    )


def _wood(x: jax.Array) -> jax.Array:
    return (
        _rosenbrock(x[:2])
        + 90 * (x[3] - x[2] ** 2) ** 2
        + (1 - x[2]) ** 2
        + 10 * (x[1] + x[3] - 2) ** 2
        + 0.1 * (x[1] - x[3]) ** 2
    )


def rosenbrock() -> Problem:
    """Rosenbrock's curved valley in 2 dimensions, not convex"""
    return Problem(_rosenbrock, np.array([-1.2, 1.0]), smoothness=1510.0)


def beale() -> Problem:
    """Beale's function in 2 dimensions, not convex"""
    return Problem(_beale, np.ones(2), smoothness=91.0)


def himmelblau() -> Problem:
    """Himmelblau's function in 2 dimensions, with four minima, not convex"""
    return Problem(_himmelblau, np.ones(2), smoothness=83.0)


def powell() -> Problem:
    """Powell's quartic in 4 dimensions, with a singular Hessian at its minimum"""
    return Problem(_powell, np.array([3.0, -1.0, 0.0, 1.0]), smoothness=970.0)


def wood() -> Problem:
    """Wood's function in 4 dimensions, not convex"""
    return Problem(_wood, np.array([-3.0, -1.0, -3.0, -1.0]), smoothness=11400.0)
