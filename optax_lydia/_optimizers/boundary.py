"""Lining up the gradients, the parameters and the state, where some leaves lack one."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from optax_lydia._base import meshes, trees


def is_none(node: Any) -> bool:
    """Returns whether a node is None. As `is_leaf`, it shows where a tree has no leaf."""
    return node is None


def differentiable(grads: Any) -> Any:
    """Returns the gradients as arrays, with `None` for those of integers."""
    return jax.tree.map(lambda g: None if _is_void(g) else jnp.asarray(g), grads)


def with_zeros_for_integers(updates: Any, grads: Any, params: Any) -> Any:
    """Gives back the leaves that `differentiable` took out, so that they stay as they are."""
    return jax.tree.map(
        lambda update, g, leaf: _zeros(leaf) if _is_void(g) else update,
        updates,
        grads,
        params,
        is_leaf=is_none,
    )


def with_params(updates: Any, params: Any) -> tuple[Any, Any]:
    """Returns the gradients, placed as the parameters are, and the parameters that have one."""
    if params is None:
        raise ValueError(
            "LYDIA needs the current params: call update(grads, state, params). If your "
            "trainer cannot pass them, use optax.chain(scale_by_lydia(), "
            "optax.scale_by_learning_rate(learning_rate))."
        )
    grads = differentiable(updates)
    params = matching("params", params, grads)
    return meshes.placed_like(grads, params), params


def narrowed(updates: Any, grads: Any, params: Any) -> Any:
    """Returns the updates in the dtypes that Optax's own optimizers give them."""
    return jax.tree.map(
        lambda update, *like: update.astype(trees.promote(*like)),
        updates,
        grads,
        params,
    )


def not_parameters(part: Any, params: Any) -> Any:
    """Returns a part of a state that depends on the parameters but is not like them.

    `optax.tree.map_params` finds such a part by calling `init` on a tree without leaves.
    For that call a scalar takes the part's place, since Orbax saves no array of size 0.
    """
    return part if jax.tree.leaves(params) else jnp.zeros(())


def prefix_for(params: Any, given: Any) -> Any:
    """Returns the prefix tree `given`, or `given(params)` if that is a function."""
    # An Equinox module full of booleans is callable too, but it is not a leaf.
    is_function = callable(given) and jax.tree_util.all_leaves([given])
    return given(params) if is_function else given


def part(name: str, tree: Any, grads: Any) -> Any:
    """Returns the leaves of a keyword of `update` that have a gradient.

    Unlike `params`, a keyword has passed through Optax's masks and `flatten` unchanged.
    """
    found = dict(jax.tree.leaves_with_path(tree))
    if isinstance(grads, jax.Array) and () not in found:  # optax.flatten
        found[()] = ravel_pytree(tree)[0]
    chosen = jax.tree.map_with_path(lambda path, _: found.get(path), grads)
    return matching(name, chosen, grads)


def matching(name: str, tree: Any, grads: Any) -> Any:
    """Returns the leaves of `tree` that have a gradient."""
    try:
        tree = jax.tree.map(
            lambda g, leaf: None if g is None else jnp.asarray(leaf),
            grads,
            tree,
            is_leaf=is_none,
        )
        chex.assert_trees_all_equal_shapes(grads, tree)
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            f"The gradients and {name} do not match in tree structure or shape. Pass "
            f"the same tree to init, to jax.grad and to update. {error}"
        ) from None
    return tree


def resized(name: str) -> str:
    """Returns the error for a matrix whose bases are those of another shape."""
    return (
        f"The leaf {name or 'of params'} has another shape than the state was made for, "
        "and tree_map_params cannot resize its eigenbases. After resizing a leaf, start a "
        "new state: optax.tree.set(optimizer.init(params), count=step)."
    )


def fill(partial: Any, whole: Any, cast: bool = True) -> Any:
    """Returns `whole`, with the leaves that `partial` has put in its place and dtype."""

    def choose(new: Any, old: Any) -> Any:
        if new is None:
            return old
        return new.astype(jnp.result_type(old)) if cast else new

    return jax.tree.map(choose, partial, whole, is_leaf=is_none)


def shown(params: Any, kept: Any) -> Any:
    """Returns the leaves of `params` that a state keeps, also those without a gradient now."""

    def choose(stored: Any, leaf: Any) -> Any:
        return stored if stored is None or leaf is None else jnp.asarray(leaf)

    return jax.tree.map(choose, kept, params, is_leaf=is_none)


def padded(partial: Any, whole: Any) -> Any:
    """Returns `partial`, with zeros for the leaves that only `whole` has."""

    def choose(like: Any, leaf: Any) -> Any:
        if like is None:
            return None
        return jnp.zeros_like(like) if leaf is None else leaf

    return jax.tree.map(choose, whole, partial, is_leaf=is_none)


def _zeros(leaf: Any) -> jax.Array:
    return jnp.zeros(leaf.shape, np.int8) if _is_void(leaf) else jnp.zeros_like(leaf)


def _is_void(grad: Any) -> bool:
    return getattr(grad, "dtype", None) == jax.dtypes.float0
