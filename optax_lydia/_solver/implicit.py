"""Derivatives of a solution, from the equation that it solves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.sparse.linalg import cg

from optax_lydia import _trees
from optax_lydia._solver.loop import Prox, apply_prox, descend, gradient_mapping
from optax_lydia._solver.step_size import Point


def differentiable(
    loss: Callable[[Any], Array], prox: Prox | None, solution: Any, size: Array
) -> Any:
    """`solution` again, now with derivatives in whatever `loss` and `prox` close over."""

    def evaluate(x: Any) -> Point:
        return Point(x, *_trees.value_and_gradient(loss, x))

    def residual(x: Any) -> Any:
        return _trees.scaled(size, gradient_mapping(evaluate(x), size, prox))

    def tangent_solve(jacobian: Callable[[Any], Any], right_side: Any) -> Any:
        # With the Hessian H and the prox's Jacobian P, the matrix is I - P (I - sH).
        # Its inverse is I + P C⁻¹ P (I - sH) for C = P - P² + s P H P, which is
        # symmetric and positive semidefinite, so conjugate gradients apply.
        _, bend = jax.linearize(
            lambda x: _trees.scaled(size, evaluate(x).gradient), solution
        )
        _, project = jax.linearize(
            lambda x: x if prox is None else apply_prox(prox, x, size),
            descend(evaluate(solution), size, None),
        )
        eps = float(jnp.finfo(size.dtype).eps)

        def symmetric(z: Any) -> Any:
            inside = project(z)
            product = project(optax.tree.add(optax.tree.sub(z, inside), bend(inside)))
            # C is singular where P is, and rounding must not grow in those directions.
            return product if prox is None else _trees.add_scaled(product, eps, z)

        def middle(b: Any) -> Any:
            limit = max(10 * optax.tree.size(b), 1000)
            return project(cg(symmetric, project(b), tol=eps**0.75, maxiter=limit)[0])

        def solve(_: Any, b: Any) -> Any:
            return optax.tree.add(b, middle(optax.tree.sub(b, bend(b))))

        def transpose_solve(_: Any, b: Any) -> Any:
            z = middle(optax.tree.conj(b))
            return optax.tree.add(b, optax.tree.conj(optax.tree.sub(z, bend(z))))

        return jax.lax.custom_linear_solve(jacobian, right_side, solve, transpose_solve)

    return jax.lax.custom_root(residual, solution, lambda _, x: x, tangent_solve)
