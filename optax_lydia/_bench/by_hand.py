"""What a JAX user writes instead of `sweep`: jit(vmap(scan)), which keeps the last loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._optimizers.evaluation import eval_params, states_with_iterate
from optax_lydia._optimizers.lydia_free import lydia_free


def last_loss(
    fn: Callable[..., Any], method: Any, steps: int, s: Any, x0: Any, args: Any
) -> Any:
    """The last loss of one run on `fn(x, *args)`, whose minimum must be 0.

    The method is a factory, "lydia_free", or "lydia" for the four lines of Algorithm 1.
    """

    def loss(x: Any) -> Any:
        return fn(x, *args)

    if method == "lydia":
        return loss(_algorithm_1(loss, steps, s, x0))
    factory = lydia_free if method == "lydia_free" else method
    optimizer = optax.with_extra_args_support(factory(s))

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, state = carry
        value, gradient = jax.value_and_grad(loss)(x)
        updates, state = optimizer.update(
            gradient, state, x, value=value, value_fn=loss
        )
        return (optax.apply_updates(x, updates), state), None

    x, state = jax.lax.scan(step, (x0, optimizer.init(x0)), length=steps)[0]
    return loss(eval_params(state, x) if states_with_iterate(state) else x)


def over_step_sizes(fn: Callable[..., Any], method: Any, steps: int) -> Any:
    """A function of the step sizes, the start and the data."""
    return jax.vmap(functools.partial(last_loss, fn, method, steps), (0, None, None))


def over_a_family(fn: Callable[..., Any], method: Any, steps: int) -> Any:
    """`over_step_sizes`, for data that is stacked over problems."""
    return jax.vmap(over_step_sizes(fn, method, steps), (None, None, 0))


def _algorithm_1(loss: Callable[[Any], Any], steps: int, s: Any, x0: Any) -> Any:
    """The last iterate. It has none of the guards of `lydia`."""
    initial_energy = loss(x0)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, velocity = carry[0], optax.tree.sub(*carry)
        squared_step = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(velocity))
        energy = loss(x) + squared_step / (2 * s)
        y = optax.tree.add_scale(x, 1 - jnp.sqrt(energy / initial_energy), velocity)
        return (optax.tree.add_scale(y, -s, jax.grad(loss)(y)), x), None

    return jax.lax.scan(step, (x0, x0), length=steps)[0][0]
