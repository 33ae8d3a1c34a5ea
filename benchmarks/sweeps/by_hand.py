"""What a JAX user writes instead of `sweep`: jit(vmap(scan)), which keeps the last loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia import lydia_free


def last_loss(
    fn: Callable[..., Any], method: Any, steps: int, s: Any, x0: Any, args: Any
) -> Any:
    """Of one run on `fn(x, *args)`. The method is "lydia", "lydia_free" or a factory."""

    def loss(x: Any) -> Any:
        return fn(x, *args)

    if method == "lydia":
        return loss(_algorithm_1(loss, steps, s, x0))
    optimizer = (lydia_free if method == "lydia_free" else method)(s)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, state = carry
        updates, state = optimizer.update(jax.grad(loss)(x), state, x)
        return (optax.apply_updates(x, updates), state), None

    return loss(jax.lax.scan(step, (x0, optimizer.init(x0)), length=steps)[0][0])


def over_step_sizes(fn: Callable[..., Any], method: Any, steps: int) -> Any:
    """A function of the step sizes, the start and the data."""
    return jax.vmap(functools.partial(last_loss, fn, method, steps), (0, None, None))


def over_a_family(fn: Callable[..., Any], method: Any, steps: int) -> Any:
    """The same for data that is stacked over problems."""
    return jax.vmap(over_step_sizes(fn, method, steps), (None, None, 0))


def _algorithm_1(loss: Callable[[Any], Any], steps: int, s: Any, x0: Any) -> Any:
    """For a minimum of 0, without any guard."""
    initial_energy = loss(x0)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        x, velocity = carry[0], optax.tree.sub(*carry)
        squared_step = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(velocity))
        energy = loss(x) + squared_step / (2 * s)
        y = optax.tree.add_scale(x, 1 - jnp.sqrt(energy / initial_energy), velocity)
        return (optax.tree.add_scale(y, -s, jax.grad(loss)(y)), x), None

    return jax.lax.scan(step, (x0, x0), length=steps)[0][0]
