"""Matching a point that a state holds with the parameters, under Optax's wrappers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._base import meshes, trees


def overlaid(kept: Any, started: jax.Array, params: optax.Params) -> optax.Params:
    """`params`, with the leaves that are `kept` once the run has started.

    Under `vmap`, `started` has the axes of the batch.
    """
    # Leaves are matched by path, since masks leave some out, and Flax NNX wraps those of
    # the state and those of the model in different types.
    stored = dict(jax.tree.leaves_with_path(_unflattened(kept, started, params)))

    def choose(path: Any, leaf: Any) -> Any:
        own = stored.pop(path, None)
        if leaf is None or not (trees.is_floating(own) and trees.is_floating(leaf)):
            return leaf
        inner = tuple(range(jnp.ndim(started), jnp.ndim(own)))
        own = own if jnp.iscomplexobj(leaf) else jnp.real(own)
        own = meshes.placed_like(jnp.asarray(own, jnp.result_type(leaf)), leaf)
        return jnp.where(jnp.expand_dims(started, inner), own, leaf)

    point = jax.tree.map_with_path(choose, params, is_leaf=lambda node: node is None)
    if stored:
        raise ValueError(
            f"The state and params do not match: params has no leaf at "
            f"{jax.tree_util.keystr(next(iter(stored)))!r}. Pass the tree that init got, "
            "and put optax.flatten around a whole optimizer, not around a masked part."
        )
    return point


def _unflattened(kept: Any, started: jax.Array, params: optax.Params) -> Any:
    """Undoes `optax.flatten`, under which one vector holds all the parameters."""
    flat, structure = jax.tree.flatten(params)
    batch = jnp.ndim(started)
    is_vector = getattr(kept, "ndim", None) == batch + 1 and trees.is_numeric(kept)
    if not (is_vector and all(map(trees.is_numeric, flat))):
        return kept
    sizes = [math.prod(jnp.shape(leaf)[batch:]) for leaf in flat]
    if sum(sizes) != kept.shape[-1]:
        return kept
    parts = jax.lax.split(kept, sizes, axis=batch) if len(flat) > 1 else [kept]
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, map(jnp.shape, flat)))


def as_seen_by(state: Any, params: optax.Params) -> optax.Params:
    """`params`, with the leaves hidden that `optax.masked` has hidden from this state."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def is_like_params(node: Any) -> bool:
        structure: Any = jax.tree.structure(node, is_leaf=is_masked)
        return structure == jax.tree.structure(params)

    for part in jax.tree.leaves(state, is_leaf=is_like_params):
        if is_like_params(part) and any(
            map(is_masked, jax.tree.leaves(part, is_masked))
        ):
            return jax.tree.map(
                lambda leaf, own: own if is_masked(own) else leaf, params, part
            )
    return params
