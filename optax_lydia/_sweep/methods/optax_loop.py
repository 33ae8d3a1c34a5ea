"""The plain Optax training loop, as the rule of any optimizer."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import optax

from optax_lydia._base import checks, tracing, trees
from optax_lydia._sweep.methods import line_search, steppers, wrappers
from optax_lydia._sweep.methods.steppers import Rule, Run, Stepper
from optax_lydia._sweep.problem.workload import Context

# (step size, f_min, grid values) -> optimizer
Build = Callable[[Any, Any, dict[str, Any]], optax.GradientTransformationExtraArgs]


def rule(
    build: Build, gets_value_fn: bool, watch: tuple[str, ...], is_deterministic: bool
) -> Rule:
    """The loop around the optimizers that `build` makes.

    The optimizer is built anew for each step. So it follows the sweep's count of steps,
    which under SAM or MultiSteps is not its own. `is_deterministic` says that the loss is
    the same function in every step.
    """

    def init(run: Run, x0: Any, context: Context) -> Any:
        optimizer = build(run.step_size, context.f_min, run.grid)
        params = wrappers.first_params(optimizer, x0)
        return jax.tree.map(trees.strong, (params, optimizer.init(params)))

    def step(run: Run, carry: Any, context: Context) -> tuple[Any, Any]:
        size = context.scheduled(run.step_size, context.step)
        optimizer, (params, state) = build(size, context.f_min, run.grid), carry
        if context.schedule is not None and wrappers.has_hyperparams(state):
            state = wrappers.with_hyperparams_of(optimizer.init(params), state)

        def update(grad: Any, state: Any, params: Any, value: Any = 0.0) -> Any:
            offered = {"value": value, "grad": grad}
            offered |= {"value_fn": context.value} if gets_value_fn else {}
            return wrappers.update(
                optimizer, context.value, offered, grad, state, params
            )

        if is_deterministic and line_search.ends_at_next_params(update, params, state):
            value, grad = line_search.value_and_gradient(context.value, params, state)
            new = None
        else:
            # Under `jit`, the loss is differentiated once for all methods and sweeps.
            (value, new), grad = tracing.compiled(
                _evaluate_with_gradient, context, wrappers.probe(params)
            )
        updates, state = update(grad, state, params, value)
        chex.assert_trees_all_equal_shapes(updates, params)
        params = optax.apply_updates(params, updates)
        return wrappers.cast_like((params, state), carry), (value, new)

    def iterates(params: Any, state: Any) -> tuple[Any, None]:
        return wrappers.iterate(state, params), None

    def watched(state: Any) -> list[Any]:
        return [_scalar_in(state, name) for name in watch]

    return Rule(init=init, step=step, iterates=iterates, watched=watched)


def check_schedule(stepper: Stepper) -> None:
    """Makes sure that a schedule reaches the method's updates."""
    step_size = [True]  # It is the first leaf of the arguments.
    following = steppers.dependent_results(stepper.following, step_size)
    if not any(jax.tree.leaves(following)):
        raise ValueError(
            "its updates do not depend on the schedule. Drop the schedule."
        )
    first = steppers.dependent_results(stepper.first, step_size)
    if any(jax.tree.leaves(wrappers.without_hyperparams(first))):
        checks.warn(
            "A part of a method keeps its first step size in its state, where the "
            "schedule cannot reach it. Build that part with optax.inject_hyperparams, "
            "or give it a schedule of its own."
        )


def _evaluate_with_gradient(context: Context, x: Any) -> tuple[Any, Any]:
    return trees.value_and_gradient(context.evaluate, x, has_aux=True)


def _scalar_in(state: Any, name: str) -> Any:
    try:
        value = optax.tree.get(state, name)
    except KeyError:
        raise ValueError(
            f"its state has several values called {name!r}. Watch a name that it has once."
        ) from None
    if value is not None:
        checks.check_scalar(f"The watched value {name!r}", value)
    return value
