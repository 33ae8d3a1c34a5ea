"""What Optax's wrappers ask of a training loop, and where each keeps the iterate x_k."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers.state import LydiaState, eval_params, find_states


def first_params(optimizer: optax.GradientTransformation, x0: Any) -> Any:
    """What the loop holds at first: x_0, or for Lookahead a fast and a slow copy."""
    pair = optax.LookaheadParams(x0, x0)
    try:
        state = jax.eval_shape(optimizer.init, pair)
    except Exception:  # Such as a mask that fits x_0 alone, so this is no Lookahead.
        return x0
    return pair if find_states(state, optax.LookaheadState) else x0


def probe(params: Any) -> Any:
    """The point to take the gradient at."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def keywords(
    state: optax.OptState, loss: Callable[[Any], Array], offered: dict[str, Any]
) -> dict[str, Any]:
    """The keywords for `update`. SAM takes one of its own, and refuses all others."""
    if not find_states(state, optax.contrib.SAMState):
        return offered
    return {"grad_fn": lambda params, _: trees.value_and_gradient(loss, params)[1]}


def iterate(state: optax.OptState, params: Any) -> Any:
    """x_k. A wrapper inside `partition` speaks for its own leaves alone."""
    if isinstance(params, optax.LookaheadParams):
        return params.slow
    for sam in find_states(state, optax.contrib.SAMState):
        params = _combine(functools.partial(_unperturbed, sam), params, sam.cache)
        params = iterate(sam.opt_state, params)
    state = _without(state, optax.contrib.SAMState)
    for free in find_states(state, optax.contrib.ScheduleFreeState):
        params = _combine(functools.partial(_averaged, free), params, free.z)
    state = _without(state, optax.contrib.ScheduleFreeState)
    return eval_params(state, params) if find_states(state, LydiaState) else params


def _unperturbed(state: Any, leaf: Array, cached: Array) -> Array:
    return jnp.where(state.steps_since_sync == 0, leaf, cached)


def _averaged(state: Any, leaf: Array, z: Array) -> Any:
    return optax.contrib.schedule_free_eval_params(state._replace(z=z), leaf)


def _combine(join: Callable[[Array, Array], Array], params: Any, kept: Any) -> Any:
    """`join(leaf, kept leaf)` at the paths that `kept` has."""
    found = dict(jax.tree.leaves_with_path(kept))
    return jax.tree.map_with_path(
        lambda path, leaf: (
            join(leaf, found[path]).astype(leaf.dtype) if path in found else leaf
        ),
        params,
    )


def _without(state: optax.OptState, kind: type) -> optax.OptState:
    return jax.tree.map(
        lambda node: None if isinstance(node, kind) else node,
        state,
        is_leaf=lambda node: isinstance(node, kind),
    )
