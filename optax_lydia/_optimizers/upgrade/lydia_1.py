"""Version 1 of `LydiaState`, whose `prev_params` is x_k, and its conversion.

Only the shapes and dtypes of a fresh state are read here, so that may be abstract.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_lydia._optimizers.state import LydiaState, ProximalState


class State(NamedTuple):
    """The fields of version 1."""

    count: Any
    prev_params: Any
    E0: Any
    energy: Any
    momentum: Any


def template(fresh: LydiaState) -> State:
    """Returns the first state of version 1."""
    return State(*fresh[: len(State._fields)])


def converted(old: State, fresh: LydiaState) -> LydiaState:
    """Returns the current state that means the same. Its constructor has the defaults."""
    state = type(fresh)(*old)
    if fresh.proximal is None:
        return state

    def iterate_like(tree: Any) -> Any:
        return jax.tree.map(
            lambda x, like: jnp.array(x, like.dtype), old.prev_params, tree
        )

    return state._replace(proximal=ProximalState(*map(iterate_like, fresh.proximal)))
