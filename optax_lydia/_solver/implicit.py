"""Derivatives of a solution, from the equation that it solves. Each is right, or NaN.

The equation is x = project(x - push(x)). With the Jacobians B of `push` and P of
`project`, its matrix is I - P (I - B). With Q = I - P and the symmetric C = P Q + P B P,
the inverse of that is Q + P C⁻¹ P (I + Q - B Q).

Nothing is differentiated until someone asks, so a function or a prox without second
derivatives can still be solved.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import jaxprs, precision, tracing
from optax_lydia._base.status import Status
from optax_lydia._solver import differences, loop, step_size
from optax_lydia._solver.history import History
from optax_lydia._solver.linear import Operator, System
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import norm, pseudorandom

_POWER_STEPS = 8  # The step size need only be of the right order.
_Gradient = Callable[[Objective, Array], Array]


class Outcome(NamedTuple):
    """Where a run has ended, and the `tol` that it had."""

    history: History
    tol: Array | None

    def is_solved(self, fixed: Objective) -> Array:
        """A `tol` that was out of reach does not spoil the derivative at a minimum."""
        if self.tol is None:
            return self.history.status == Status.CONVERGED
        return tracing.compiled(loop.is_solved, fixed, self.history)


def differentiable(objective: Objective, outcome: Outcome) -> Array:
    """The best point, with derivatives in whatever the objective closes over."""
    x = outcome.history.best.point.x
    if _has_reverse_mode_alone(objective, x):
        return _in_reverse_mode(objective, outcome)
    return _in_any_mode(objective, outcome)


def _has_reverse_mode_alone(objective: Objective, x: Array) -> bool:
    """Whether a `custom_vjp` takes forward mode away, as it does if its rules call it."""

    def has_rule(fn: Callable[[Array], Array]) -> bool:
        return jaxprs.uses(jax.make_jaxpr(fn)(x), jaxprs.REVERSE_RULES)

    fixed = jax.lax.stop_gradient(objective)
    return tracing.hides_rules(objective) and (
        has_rule(jax.grad(fixed.smooth)) or has_rule(lambda x: fixed.project(x, x[0]))
    )


@jax.custom_jvp
def _in_any_mode(objective: Objective, outcome: Outcome) -> Array:
    return outcome.history.best.point.x


@_in_any_mode.defjvp
@precision.highest()
def _jvp(primals: Any, tangents: Any) -> Any:
    root = functools.partial(_root, outcome=primals[1])
    return jax.jvp(root, primals[:1], tangents[:1])


def _root(objective: Objective, outcome: Outcome) -> Array:
    fixed, outcome = jax.lax.stop_gradient((objective, outcome))
    point, is_solved = outcome.history.best.point, outcome.is_solved(fixed)
    equation = _equation(fixed, point, _forward, _gradient)

    def tangent_solve(jacobian: Operator, right_side: Array) -> Array:
        system = _linearized(*equation(fixed), point.x, _forward)
        solve, transposed = (
            lambda _, b, fn=fn: tracing.compiled(
                fn, *system, _prox_rounding(fixed), is_solved, b
            )
            for fn in (_solve, _solve_transposed)
        )
        return jax.lax.custom_linear_solve(jacobian, right_side, solve, transposed)

    residual = functools.partial(_residual, *equation(objective))
    return jax.lax.custom_root(residual, point.x, lambda _, x: x, tangent_solve)


@jax.custom_vjp
def _in_reverse_mode(objective: Objective, outcome: Outcome) -> Array:
    return outcome.history.best.point.x


def _keep_all(objective: Objective, outcome: Outcome) -> tuple[Array, Any]:
    return _once(outcome.history.best.point.x, objective), (objective, outcome)


@precision.highest()
def _pull_back(kept: Any, cotangent: Array) -> Any:
    objective, outcome = kept
    point, is_solved = outcome.history.best.point, outcome.is_solved(objective)

    def by(gradient: _Gradient) -> Any:
        equation = _equation(objective, point, _reverse, gradient)
        system = _linearized(*equation(objective), point.x, _reverse)
        _, pull = jax.vjp(lambda o: _residual(*equation(o), point.x), objective)
        known = (_prox_rounding(objective), is_solved, cotangent)
        return *pull(-tracing.compiled(_solve_transposed, *system, *known)), None

    try:
        try:
            return by(_gradient)
        except ValueError as error:
            if "while_loop" not in str(error):
                raise
            return by(functools.partial(differences.gradient, outcome.history.best))
    except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            "A derivative through minimize needs a second derivative of the function, "
            "which JAX cannot give here. Write the backward rule of each custom_vjp in "
            f"operations that JAX can differentiate. {type(error).__name__}: {error}"
        ) from error


_in_reverse_mode.defvjp(_keep_all, _pull_back)


@jax.custom_jvp
def _once(x: Array, objective: Objective) -> Array:
    """x. Whoever differentiates it would take the solution for a constant."""
    return x


@_once.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "minimize has only first derivatives, in reverse mode, where the function has a "
        "custom_vjp. For more, give the function a custom_jvp instead."
    )


def _gradient(objective: Objective, x: Array) -> Array:
    return jax.grad(objective.smooth)(x)


def _forward(fn: Operator, x: Array) -> Operator:
    return jax.linearize(fn, x)[1]


def _reverse(fn: Operator, x: Array) -> Operator:
    """The same, since the Jacobian of a gradient or of a prox is symmetric."""
    pull = jax.vjp(fn, x)[1]
    return lambda v: pull(v)[0]


def _residual(push: Operator, project: Operator, x: Array) -> Array:
    return x - project(x - push(x))


def _linearized(push: Operator, project: Operator, x: Array, mode: Any) -> Any:
    """B and P, traced, so that the loops that apply them are known by what they compute."""
    operators = mode(push, x), mode(project, x - push(x))
    return tuple(tracing.trace(fn, x, differentiated=False) for fn in operators)


def _prox_rounding(objective: Objective) -> float:
    return (
        0.0
        if objective.prox is None
        else float(jnp.finfo(objective.flattening.dtype).eps)
    )


def _system(hessian: Operator, active: Operator, rounding: Any, like: Array) -> System:
    def symmetric(z: Array) -> Array:
        inside = active(z)
        # C is singular where P is, and rounding must not grow in those directions.
        return active((z - inside) + hessian(inside)) + rounding * (z - inside)

    return System.of(symmetric, active, rounding, like)


def _solve(
    hessian: Operator, active: Operator, rounding: Any, solved: Array, b: Array
) -> Array:
    system, outside = _system(hessian, active, rounding, b), b - active(b)
    z, small = system.solve(active(b + outside - hessian(outside)))
    return jnp.where(solved & small & system.is_regular(), outside + active(z), jnp.nan)


def _solve_transposed(
    hessian: Operator, active: Operator, rounding: Any, solved: Array, b: Array
) -> Array:
    z, small = _system(hessian, active, rounding, b).solve(active(b))
    rest = b + active(z) - hessian(active(z))
    result = jnp.where(solved & small, active(z) + (rest - active(rest)), jnp.nan)
    # A member of a batch that nothing depends on does not spoil the others.
    return jnp.where(jnp.all(b == 0), 0, result)


def _equation(
    fixed: Objective, point: Point, mode: Any, gradient: _Gradient
) -> Callable[[Objective], tuple[Operator, Operator]]:
    """`push` and `project`, for the objective as it is or as it is varied."""
    if fixed.prox is None:
        return functools.partial(_on_its_face, fixed, point, gradient)
    # Any step size gives the same equation. This one is 1/L at the solution.
    hessian = mode(functools.partial(gradient, fixed), point.x)
    hessian = tracing.trace(hessian, point.x, differentiated=False)
    size = tracing.compiled(_step_size, hessian, point)
    return lambda objective: (
        lambda x: size * gradient(objective, x),
        lambda x: objective.project(x, size),
    )


def _on_its_face(
    fixed: Objective, point: Point, gradient: _Gradient, objective: Objective
) -> tuple[Operator, Operator]:
    """Where the active set stays, an open term is smooth, and no step size is needed."""
    term, free = objective.term, fixed.steepest(point.x, point.gradient)[1]
    held = jnp.zeros_like(point.x)
    if term is not None and term.lower is not None:
        bound = jnp.where(point.gradient > 0, term.lower, term.upper)
        held = jnp.where(free, 0, bound)

    def push(x: Array) -> Array:
        return gradient(objective, x) + jax.grad(objective.penalty)(x)

    # A product, where a select would drop the NaN of a derivative that is not known.
    return push, lambda x: free.astype(x.dtype) * x + held


def _step_size(hessian: Operator, point: Point) -> Array:
    def power_step(_: Array, v: Array) -> Array:
        return hessian(v / norm(v))

    random = pseudorandom(0, point.x)
    curvature = norm(jax.lax.fori_loop(0, _POWER_STEPS, power_step, random))
    # A linear function has no curvature.
    return jnp.where(curvature > 0, 1 / curvature, step_size.first_guess(point))
