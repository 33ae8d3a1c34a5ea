"""Minibatches drawn inside the compiled loop: shuffled epochs, without the last rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def count_rows(args: Any) -> set[int]:
    """The lengths of the arrays in `args`. Scalars are settings, not data."""
    return {jnp.shape(leaf)[0] for leaf in jax.tree.leaves(args) if jnp.ndim(leaf)}


def first_order(args: Any) -> Array:
    """A placeholder for the order of the rows. Step 0 shuffles it."""
    (rows,) = count_rows(args)
    return jnp.arange(rows, dtype=jnp.int32)


def draw(
    args: Any, batch_size: int, seed: Array, step: Array, order: Array
) -> tuple[Any, Array]:
    """The data for one step, and the order of the rows in its epoch."""
    epoch, position = jnp.divmod(step, len(order) // batch_size)

    def shuffle() -> Array:
        key = jax.random.fold_in(jax.random.key(seed), epoch)
        return jax.random.permutation(key, first_order(args))

    order = jax.lax.cond(position == 0, shuffle, lambda: order)
    rows = jax.lax.dynamic_slice_in_dim(order, position * batch_size, batch_size)
    return jax.tree.map(
        lambda leaf: leaf[rows] if jnp.ndim(leaf) else leaf, args
    ), order
