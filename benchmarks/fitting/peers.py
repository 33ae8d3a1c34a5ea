"""Other solvers, each run until the same test of accuracy holds as for `minimize`."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_lydia import minimize, prox

with warnings.catch_warnings():
    # JAXopt says that it is retired.
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

MAX_STEPS = 20_000

Loss = Callable[[jax.Array], jax.Array]


class Outcome(NamedTuple):
    """Where a solver ended, and what it took."""

    params: Any
    steps: Any
    evaluations: Any  # calls of the function, with or without its gradient


def lydia(loss: Loss, x0: Any, tol: Any, l1: Any = None) -> Outcome:
    """`minimize` with its defaults."""
    penalty = None if l1 is None else prox.l1(l1)
    found = minimize(loss, x0, prox=penalty, tol=tol, max_steps=MAX_STEPS)
    return Outcome(found.params, found.steps, found.evaluations)


def residual(loss: Loss, x: Any, l1: Any = None) -> jax.Array:
    """The norm of the gradient, or of the gradient mapping at a step size of 1."""
    gradient = jax.grad(loss)(x)
    return optax.tree.norm(
        gradient if l1 is None else x - prox.l1(l1)(x - gradient, 1.0)
    )


def fista(loss: Loss, x0: Any, tol: Any, l1: Any = None, steps: Any = None) -> Outcome:
    """JAXopt's accelerated methods, with their line search.

    JAXopt stops on the distance between iterates, which is another accuracy. So one
    untimed run finds the first step that meets `tol`, and the timed run is told those
    `steps`. It pays for no stopping test at all.
    """
    options = {"implicit_diff": False, "unroll": False}
    extra: tuple[Any, ...]
    if l1 is None:
        solver, extra = jaxopt.GradientDescent(loss, **options), ()
    else:
        solver, extra = (
            jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, **options),
            (l1,),
        )

    def advance(carry: Any) -> Any:
        x, state, evaluations = carry
        x, new = solver.update(x, state, *extra)
        # JAXopt keeps no count. It evaluates at y, then once for each halving and once
        # more, and it doubles the step size that it stores.
        halvings = jnp.maximum(
            jnp.round(jnp.log2(2 * state.stepsize / new.stepsize)), 0
        )
        return x, new, evaluations + 2 + halvings.astype(int)

    def unfinished(carry: Any) -> jax.Array:
        x, state, _ = carry
        if steps is not None:
            return state.iter_num < steps
        return (residual(loss, x, l1) > tol) & (state.iter_num < MAX_STEPS)

    x, state, evaluations = jax.lax.while_loop(
        unfinished, advance, (x0, solver.init_state(x0, *extra), 0)
    )
    return Outcome(x, state.iter_num, evaluations)


def lbfgs(loss: Loss, x0: Any, tol: Any) -> Outcome:
    """`optax.lbfgs`, reusing the value and the gradient from its line search."""
    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(carry: Any) -> Any:
        x, state, evaluations = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        searched = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, updates), state, evaluations + searched

    def unfinished(carry: Any) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MAX_STEPS) & (optax.tree.norm(grad) > tol))

    x, state, evaluations = jax.lax.while_loop(
        unfinished, advance, (x0, optimizer.init(x0), 1)
    )
    return Outcome(x, optax.tree.get(state, "count"), evaluations)
