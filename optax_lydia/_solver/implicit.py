"""Derivatives of a solution, from the equation that it solves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from optax_lydia._base import trees
from optax_lydia._solver.closure import Closure
from optax_lydia._solver.loop import descend, gradient_mapping
from optax_lydia._solver.step_size import Point


@jax.custom_jvp
def differentiable(
    loss: Closure, prox: Closure | None, solution: Any, size: Array
) -> Any:
    """`solution` again, with derivatives in whatever `loss` and `prox` close over.

    Nothing is differentiated until someone asks, so a function or a prox without second
    derivatives can still be solved.
    """
    return solution


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> Any:
    root = functools.partial(_root, solution=primals[2], size=primals[3])
    return jax.jvp(root, primals[:2], tangents[:2])


def _root(loss: Closure, prox: Closure | None, solution: Any, size: Array) -> Any:
    def evaluate(x: Any) -> Point:
        return Point(x, *trees.value_and_gradient(loss, x))

    def residual(x: Any) -> Any:
        return trees.scaled(size, gradient_mapping(evaluate(x), size, prox))

    def tangent_solve(jacobian: Callable[[Any], Any], right_side: Any) -> Any:
        # With the Hessian H and the prox's Jacobian P, the matrix is I - P (I - sH).
        # Its inverse is I + P C⁻¹ P (I - sH) for C = P - P² + s P H P, which is
        # symmetric and positive semidefinite, so conjugate gradients apply.
        _, bend = jax.linearize(
            lambda x: trees.scaled(size, evaluate(x).gradient), solution
        )
        _, project = jax.linearize(
            lambda x: x if prox is None else prox(x, size),
            descend(evaluate(solution), size, None),
        )
        eps = float(jnp.finfo(size.dtype).eps)

        def symmetric(z: Any) -> Any:
            inside = project(z)
            product = project(optax.tree.add(optax.tree.sub(z, inside), bend(inside)))
            # C is singular where P is, and rounding must not grow in those directions.
            return product if prox is None else trees.add_scaled(product, eps, z)

        def middle(b: Any) -> Any:
            # As one vector, since `cg` needs a single dtype.
            flat, unravel = ravel_pytree(project(b))
            z, _ = cg(
                lambda z: ravel_pytree(symmetric(unravel(z)))[0],
                flat,
                tol=eps**0.75,
                maxiter=max(10 * flat.size, 1000),
            )
            return project(unravel(z))

        def solve(_: Any, b: Any) -> Any:
            return optax.tree.add(b, middle(optax.tree.sub(b, bend(b))))

        def transpose_solve(_: Any, b: Any) -> Any:
            z = middle(optax.tree.conj(b))
            return optax.tree.add(b, optax.tree.conj(optax.tree.sub(z, bend(z))))

        return jax.lax.custom_linear_solve(jacobian, right_side, solve, transpose_solve)

    return jax.lax.custom_root(residual, solution, lambda _, x: x, tangent_solve)
