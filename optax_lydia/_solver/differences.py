"""Second derivatives by central differences, for a gradient that is computed in a loop.

JAX cannot go backwards through a `while_loop`, and Diffrax's default adjoint is one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import trees
from optax_lydia._solver.history import Rated
from optax_lydia._solver.objective import Objective
from optax_lydia._solver.vectors import dot, largest


@jax.custom_vjp
def gradient(solution: Rated, objective: Objective, x: Array) -> Array:
    """The gradient at x, which is the solution's. Its own derivative is right or NaN."""
    return solution.point.gradient


def _pull_back(kept: Any, direction: Array) -> Any:
    solution, objective, x = kept
    eps = float(jnp.finfo(x.dtype).eps)
    sizes = jnp.abs(x) + jnp.sqrt(jnp.abs(solution.point.value)) * solution.scales
    length = eps ** (1 / 3) / largest(direction / jnp.where(sizes > 0, sizes, 1))
    moving, others = trees.split((objective, x), trees.is_floating)

    def slopes(shift: Array) -> Any:
        def loss(moving: Any) -> Array:
            objective, x = trees.merge(moving, others)
            return objective.smooth(x + shift * length * direction)

        return jax.grad(loss)(moving)

    found = jax.lax.map(slopes, jnp.array([1, -1, 2, -2], x.dtype))
    # At twice the distance the curvature must be the same.
    near, far = (dot(direction, found[1][i] - found[1][i + 1]) for i in (0, 2))
    is_smooth = jnp.abs(far - 2 * near) <= eps**0.25 * jnp.abs(far)
    factor = jnp.where(is_smooth, 0.5 / length, jnp.nan)
    return None, *jax.tree.map(lambda a: factor.astype(a.dtype) * (a[0] - a[1]), found)


gradient.defvjp(lambda *arguments: (gradient(*arguments), arguments), _pull_back)
