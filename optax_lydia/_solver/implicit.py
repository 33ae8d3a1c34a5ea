"""Derivatives of a solution, from the equation that it solves. Each is right, or NaN."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.status import Status
from optax_lydia._solver import floor, step_size
from optax_lydia._solver.linear import Operator, System
from optax_lydia._solver.loop import Progress
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import norm

_POWER_STEPS = 8


@jax.custom_jvp
def differentiable(objective: Objective, progress: Progress) -> Array:
    """The best point, with derivatives in whatever the objective closes over.

    Nothing is differentiated until someone asks, so a function or a prox without second
    derivatives can still be solved.
    """
    return progress.best.point.x


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> Any:
    root = functools.partial(_root, progress=primals[1])
    return jax.jvp(root, primals[:1], tangents[:1])


def _root(objective: Objective, progress: Progress) -> Array:
    fixed, best = jax.lax.stop_gradient((objective, progress.best))
    # A tolerance that was out of reach does not spoil a point that is as good as can be.
    solved = (progress.status == Status.CONVERGED) | (
        (progress.status == Status.MAX_STEPS)
        & floor.is_reached(fixed, best.point, best.metric)
    )
    make = _on_its_face if objective.prox is None else _under_its_prox
    push, project = make(objective, fixed, best.point)
    x, eps = best.point.x, float(jnp.finfo(best.point.x.dtype).eps)
    blur = 0.0 if objective.prox is None else eps

    def residual(x: Array) -> Array:
        return x - project(x - push(x))

    def tangent_solve(jacobian: Operator, right_side: Array) -> Array:
        # With the Jacobians B of `push` and P of `project`, the matrix is I - P (I - B).
        # With Q = I - P and the symmetric C = P Q + P B P, its inverse is
        # Q + P C⁻¹ P (I + Q - B Q).
        pushed, bend = jax.linearize(push, x)
        _, keep = jax.linearize(project, x - pushed)

        def symmetric(z: Array) -> Array:
            inside = keep(z)
            # C is singular where P is, and rounding must not grow in those directions.
            return keep((z - inside) + bend(inside)) + blur * (z - inside)

        def solve(_: Any, b: Array) -> Array:
            system = System.of(symmetric, keep, blur, x)
            outside = b - keep(b)
            z, small = system.solve(keep(b + outside - bend(outside)))
            return _or_nan(outside + keep(z), solved & small & system.is_regular())

        def transpose_solve(_: Any, b: Array) -> Array:
            z, small = System.of(symmetric, keep, blur, x).solve(keep(b))
            rest = b + keep(z) - bend(keep(z))
            result = keep(z) + (rest - keep(rest))
            # A member of a batch that nothing depends on does not spoil the others.
            return jnp.where(jnp.all(b == 0), 0, _or_nan(result, solved & small))

        return jax.lax.custom_linear_solve(jacobian, right_side, solve, transpose_solve)

    return jax.lax.custom_root(residual, x, lambda _, x: x, tangent_solve)


def _on_its_face(
    objective: Objective, fixed: Objective, point: Point
) -> tuple[Operator, Operator]:
    """Where the active set stays, an open term is smooth, and no step size is needed."""
    term, free = objective.term, fixed.steepest(point.x, point.gradient)[1]
    held = jnp.zeros_like(point.x)
    if term is not None and term.lower is not None:
        bound = jnp.where(point.gradient > 0, term.lower, term.upper)
        held = jnp.where(free, 0, bound)

    def whole(x: Array) -> Array:
        return objective.smooth(x) + objective.penalty(x)

    # A product, where a select would drop the NaN of a derivative that is not known.
    return jax.grad(whole), lambda x: free.astype(x.dtype) * x + held


def _under_its_prox(
    objective: Objective, fixed: Objective, point: Point
) -> tuple[Operator, Operator]:
    """Any step size gives the same equation. This one is 1/L at the solution."""
    _, hessian = jax.linearize(jax.grad(fixed.smooth), point.x)

    def power_step(_: Array, v: Array) -> Array:
        return hessian(v / norm(v))

    start = floor.scatter(0, point.x)
    curvature = norm(jax.lax.fori_loop(0, _POWER_STEPS, power_step, start))
    # A linear function has no curvature, and gets the step that moves a distance of 1.
    first = step_size.first_guess(point.gradient)
    size = jnp.where(curvature > 0, 1 / curvature, first)
    return (
        lambda x: size * jax.grad(objective.smooth)(x),
        lambda x: objective.project(x, size),
    )


def _or_nan(result: Array, right: Array) -> Array:
    return jnp.where(right, result, jnp.nan)
