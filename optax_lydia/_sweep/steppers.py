"""One run of one method: how it starts, how it steps, and where it stands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers import formulas
from optax_lydia._optimizers.state import LydiaState, eval_params, find_states
from optax_lydia._sweep.methods import Method

Loss = Callable[[Any], Array]

TUNED = ("lydia", "lydia_restart", "lydia_free")


class Stepper(NamedTuple):
    """Three pure functions around a carry, which the kernel vmaps."""

    init: Callable[[Any, Loss], Any]  # (x_0, loss) -> carry
    step: Callable[[Any, Loss], Any]  # (carry, loss) -> carry
    read: Callable[[Any], tuple[Any, Any]]  # carry -> (x_k, x_{k-1})


def general(
    method: Method, step_size: Array, f_min: Array, grid: dict[str, Any]
) -> Stepper:
    """The plain Optax loop."""
    optimizer = method.build(step_size, f_min, grid)

    def init(x0: Any, loss: Loss) -> Any:
        return x0, optimizer.init(x0), x0

    def step(carry: Any, loss: Loss) -> Any:
        params, state, _ = carry
        value, grad = trees.value_and_gradient(loss, params)
        extra = {"value_fn": loss} if method.gets_value_fn else {}
        updates, new_state = optimizer.update(
            grad, state, params, value=value, grad=grad, **extra
        )
        return optax.apply_updates(params, updates), new_state, _iterate(state, params)

    def read(carry: Any) -> tuple[Any, Any]:
        params, state, previous = carry
        return _iterate(state, params), previous

    return Stepper(init, step, read)


def _iterate(state: optax.OptState, params: Any) -> Any:
    """x_k, for the optimizers whose `params` is a look-ahead point."""
    for found in find_states(state, optax.contrib.ScheduleFreeState):
        return optax.tree.cast_like(
            optax.contrib.schedule_free_eval_params(found, params), params
        )
    return eval_params(state, params) if find_states(state, LydiaState) else params


def tuned(
    method: Method, step_size: Array, f_min: Array, grid: dict[str, Any]
) -> Stepper:
    """The methods in `TUNED` on (x_k, x_{k-1}), with divisions and guards hoisted.

    It equals `general` for a fixed loss that starts above `f_min`, parameters of
    float32 or wider, and no grid.
    """
    del grid

    def gap(value: Array) -> Array:
        return formulas.gap(value, f_min).astype(step_size.dtype)

    def init(x0: Any, loss: Loss) -> Any:
        zero = jnp.zeros_like(step_size)
        memory = zero if method.name == "lydia_free" else gap(loss(x0))
        return x0, x0, zero, memory, formulas.mass(step_size)

    def step(carry: Any, loss: Loss) -> Any:
        # `memory` is E_0, or for lydia_free the energy lost so far.
        x, previous, momentum, memory, mass = carry
        y = trees.add_scaled(x, momentum, optax.tree.sub(x, previous))
        _, gradient = trees.value_and_gradient(loss, y)
        x, previous = trees.add_scaled(y, -step_size, gradient), x
        velocity = optax.tree.sub(x, previous)
        sums = formulas.Sums(
            trees.squared_norm(velocity),
            trees.inner(gradient, velocity),
            trees.squared_norm(gradient),
        )
        if method.name == "lydia_free":
            memory, _, momentum = formulas.free_rule(memory, sums, step_size)
        else:
            restart = method.name == "lydia_restart"
            _, momentum = formulas.paper_rule(gap(loss(x)), sums, mass, memory, restart)
        return x, previous, momentum, memory, mass

    return Stepper(init, step, lambda carry: carry[:2])
