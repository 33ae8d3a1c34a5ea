"""Reusing a line search's last evaluation of the loss, as Optax's own loop does."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._base import jaxprs
from optax_lydia._optimizers.state import find_states

_STATES = (
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


def searches(state: optax.OptState) -> list[Any]:
    """The states of the line searches in an optimizer's state that keep a gradient."""
    found = (search for kind in _STATES for search in find_states(state, kind))
    return [search for search in found if search.grad is not None]


def ends_at_next_params(update: Callable[..., Any], params: Any, state: Any) -> bool:
    """Whether the state will hold the loss and its gradient at the next parameters.

    That needs one line search, whose step no later transformation changes. `update` maps
    gradients, the state and the parameters to the updates and the next state.
    """
    if len(searches(state)) != 1 or any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        return False

    def step_size_and_updates(params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = update(params, state, params)
        return searches(state)[0].learning_rate, updates

    jaxpr = jax.make_jaxpr(step_size_and_updates)(params, state)
    return jaxprs.are_multiples_of_first(jaxpr)


def value_and_gradient(loss: Callable[[Any], Any], params: Any, state: Any) -> Any:
    """From the line search's state, or from the loss while that has no finite value."""
    (search,) = searches(state)
    return optax.value_and_grad_from_state(loss)(params, state=search)
