"""The solver's iteration, as one flat loop.

A rejected step is an ordinary iteration whose result is masked out. A line search nested
inside would make every member of a vmapped batch wait for the slowest at every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._base.status import Status
from optax_lydia._optimizers import formulas
from optax_lydia._solver import step_size
from optax_lydia._solver.step_size import Point

Prox = Callable[[Any, Any], Any]


class Best(NamedTuple):
    """The point to return, with the step size that its residual was measured at."""

    params: Any
    value: Array
    residual: Array
    size: Array


class State(NamedTuple):
    """What one iteration hands to the next."""

    x: Any
    velocity: Any  # x_k - x_{k-1}
    momentum: Array
    lost: Array  # the energy lost so far, as in lydia_free
    search: step_size.Search
    best: Best
    steps: Array
    status: Array


def run(
    loss: Callable[[Any], Array],
    x0: Any,
    prox: Prox | None,
    learning_rate: Array | None,
    tol: Array,
    max_steps: Array,
) -> State:
    """Iterates until there is a status, or until `max_steps`."""
    dtype = trees.scalar_dtype(x0)
    limits = jnp.finfo(dtype)

    def evaluate(params: Any) -> Point:
        value, gradient = trees.value_and_gradient(loss, params)
        return Point(params, value.astype(dtype), gradient)

    def rate(point: Point, size: Array) -> Best:
        mapping = gradient_mapping(point, size, prox)
        residual = jnp.sqrt(trees.squared_norm(mapping))
        if prox is not None:
            # A step under the spacing of the floats would pass for a fixed point.
            spacing = limits.eps / 2 * jnp.sqrt(trees.squared_norm(point.params))
            residual = jnp.maximum(residual, spacing / size)
        return Best(point.params, point.value, residual, size)

    def iterate(state: State) -> State:
        size, has_momentum = state.search.size, state.momentum > 0
        origin = evaluate(trees.add_scaled(state.x, state.momentum, state.velocity))
        trial = evaluate(descend(origin, size, prox))
        velocity = optax.tree.sub(trial.params, state.x)
        force = trees.scaled(1 / size, optax.tree.sub(origin.params, trial.params))
        slope = trees.inner(force, velocity)
        sums = formulas.Sums(
            trees.squared_norm(velocity), slope, trees.squared_norm(force)
        )
        lost, _, momentum = formulas.free_rule(state.lost, sums, size)
        if learning_rate is None:
            accepted, halt, search = step_size.judge(
                state.search, origin, trial, slope, has_momentum
            )
            stuck = ~(search.size >= limits.tiny)
        else:
            accepted, halt, search = trial.is_finite, ~trial.is_finite, state.search
            stuck = halt & ~has_momentum

        rated = rate(trial, size)
        converged = accepted & (rated.residual <= tol)
        improved = converged | (accepted & _is_better(rated, state.best, prox is None))
        too_far = accepted & ~(
            trees.squared_norm(trial.params) < limits.max * limits.eps
        )
        x, velocity, momentum, lost = optax.tree.where(
            accepted,
            (trial.params, velocity, momentum, lost),
            (state.x, state.velocity, jnp.where(halt, 0, state.momentum), state.lost),
        )
        return State(
            x,
            velocity,
            momentum,
            lost,
            search=search,
            best=optax.tree.where(improved, rated, state.best),
            steps=state.steps + 1,
            status=_status(converged, too_far | stuck | (trial.value == -jnp.inf)),
        )

    # A vanishing step applies a constraint, and leaves a warm start under a penalty alone.
    start = evaluate(x0 if prox is None else prox(x0, jnp.asarray(limits.tiny)))
    size = step_size.first_guess(start) if learning_rate is None else learning_rate
    best = rate(start, size.astype(dtype))
    if prox is not None and learning_rate is None:
        # A gradient mapping is small for any long step, so a guessed size proves nothing.
        best = best._replace(residual=jnp.full_like(best.residual, jnp.inf))
    zero = jnp.zeros((), dtype)
    state = State(
        start.params,
        optax.tree.zeros_like(x0),
        zero,
        zero,
        step_size.Search(best.size, zero, jnp.array(False)),
        best,
        jnp.int32(0),
        _status(
            start.is_finite & (best.residual <= tol),
            ~(start.is_finite & (size > 0)),
        ),
    )

    def is_running(state: State) -> Array:
        return (state.status == Status.MAX_STEPS) & (state.steps < max_steps)

    return jax.lax.while_loop(is_running, iterate, state)


def descend(point: Point, size: Array, prox: Prox | None) -> Any:
    """One proximal gradient step."""
    moved = trees.add_scaled(point.params, -size, point.gradient)
    return moved if prox is None else prox(moved, size)


def gradient_mapping(point: Point, size: Array, prox: Prox | None) -> Any:
    """What is zero at a solution: the gradient, or its counterpart under `prox`."""
    if prox is None:
        return point.gradient
    return trees.scaled(
        1 / size, optax.tree.sub(point.params, descend(point, size, prox))
    )


def _is_better(new: Best, old: Best, by_value: bool) -> Array:
    """By the loss until rounding hides it. A prox keeps its part of the loss to itself."""
    closer = new.residual < old.residual
    if not by_value:
        return closer
    tied = jnp.abs(new.value - old.value) <= 8 * jnp.spacing(jnp.abs(old.value))
    return jnp.where(tied, closer, new.value < old.value)


def _status(converged: Array, diverged: Array) -> Array:
    unsettled = jnp.where(diverged, Status.DIVERGED, Status.MAX_STEPS)
    return jnp.where(converged, Status.CONVERGED, unsettled).astype(jnp.int32)
