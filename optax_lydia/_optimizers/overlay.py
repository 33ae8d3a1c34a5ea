"""Matching a point that a state holds with the parameters, under Optax's wrappers."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._base import meshes, trees


def overlaid(kept: Any, started: jax.Array, params: optax.Params) -> optax.Params:
    """Returns `params`, with the leaves that are `kept` once the run has started.

    Under `vmap`, `started` has the axes of the batch.
    """

    def choose(stored: jax.Array, leaf: jax.Array) -> jax.Array:
        inner = tuple(range(jnp.ndim(started), stored.ndim))
        return jnp.where(
            jnp.expand_dims(started, inner), stored.astype(leaf.dtype), leaf
        )

    shown = gathered(kept, jnp.ndim(started), params)
    chosen = [
        None if leaf is None else choose(beside(stored, leaf), leaf)
        for stored, leaf in zip(jax.tree.leaves(kept), shown, strict=True)
    ]
    return scattered(chosen, kept, jnp.ndim(started), params)


def gathered(kept: Any, batch: int, params: optax.Params) -> list[jax.Array | None]:
    """Returns the leaf of `params` for each leaf of `kept`, or None unless both are floats.

    `batch` is the number of axes that `vmap` has added.
    """
    if _is_flattened(kept, batch, params):
        shape = kept.shape[:-1]
        parts = [jnp.reshape(leaf, (*shape, -1)) for leaf in jax.tree.leaves(params)]
        with jax.numpy_dtype_promotion("standard"):
            return [jnp.concatenate(parts, axis=-1)]
    # Leaves are matched by path, since masks leave some out, and Flax NNX wraps those of
    # the state and those of the model in different types.
    given = dict(jax.tree.leaves_with_path(params, is_leaf=lambda node: node is None))
    found = []
    for path, stored in jax.tree.leaves_with_path(kept):
        if path not in given:
            raise ValueError(
                f"The state and params do not match: params has no leaf at "
                f"{jax.tree_util.keystr(path)!r}. Pass the tree that init got, and put "
                "optax.flatten around a whole optimizer, not around a masked part."
            )
        is_trained = trees.is_floating(stored) and trees.is_floating(given[path])
        found.append(jnp.asarray(given[path]) if is_trained else None)
    return found


def scattered(
    arrays: Sequence[jax.Array | None], kept: Any, batch: int, params: optax.Params
) -> optax.Params:
    """Undoes `gathered`: `params`, with the arrays in their places."""
    if _is_flattened(kept, batch, params):
        leaves, structure = jax.tree.flatten(params)
        (vector,) = jax.tree.leaves(arrays) or [kept]
        sizes = [math.prod(jnp.shape(leaf)[batch:]) for leaf in leaves]
        parts = jax.lax.split(vector, sizes, axis=batch) if sizes[1:] else [vector]
        return jax.tree.unflatten(structure, map(_shaped_like, parts, leaves))
    paths = (path for path, _ in jax.tree.leaves_with_path(kept))
    new = {
        path: array
        for path, array in zip(paths, arrays, strict=True)
        if array is not None
    }
    return jax.tree.map_with_path(new.get, params)


def beside(stored: Any, leaf: jax.Array) -> jax.Array:
    """Returns a leaf of the state, placed like `leaf`, and real if `leaf` is real."""
    stored = jnp.asarray(stored) if jnp.iscomplexobj(leaf) else jnp.real(stored)
    return meshes.placed_like(stored, leaf)


def _is_flattened(kept: Any, batch: int, params: optax.Params) -> bool:
    """Returns whether one vector holds all the parameters, as under `optax.flatten`."""
    leaves = jax.tree.leaves(params)
    is_vector = getattr(kept, "ndim", None) == batch + 1 and trees.is_numeric(kept)
    if not (is_vector and leaves and all(map(trees.is_numeric, leaves))):
        return False
    size = sum(math.prod(jnp.shape(leaf)[batch:]) for leaf in leaves)
    is_as_given = trees.is_numeric(params) and jnp.ndim(leaves[0]) == batch + 1
    return size == kept.shape[-1] and not is_as_given


def _shaped_like(part: jax.Array, leaf: Any) -> Any:
    if not trees.is_floating(leaf):
        return leaf
    part = part if jnp.iscomplexobj(leaf) else jnp.real(part)
    return part.reshape(jnp.shape(leaf)).astype(jnp.result_type(leaf))


def as_seen_by(state: Any, params: optax.Params) -> optax.Params:
    """Returns `params` without the leaves that `optax.masked` hides from this state."""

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
                lambda leaf, stored: stored if is_masked(stored) else leaf, params, part
            )
    return params
