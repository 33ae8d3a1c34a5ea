"""Minibatches drawn inside the compiled loop: shuffled epochs, without the last rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# In the place of the rows' order, it makes the next step shuffle them.
NO_ORDER = -1


def check_rows(label: str, args: Any, batch_size: int) -> None:
    """Refuses data that a batch cannot be drawn from."""
    rows = _lengths(args)
    if len(rows) != 1:
        found = f"arrays of lengths {sorted(rows)}" if rows else "no arrays"
        raise ValueError(
            f"A batch_size draws rows from the arrays in args, but {label!r} has {found} "
            "there. Put the data in args, with one row for each example."
        )
    if batch_size > min(rows):
        raise ValueError(
            f"batch_size = {batch_size} is more than the {min(rows)} rows of {label!r}. "
            "Lower it, or drop it to use all rows."
        )


def count_rows(args: Any) -> int:
    """The rows of data that has been checked."""
    (rows,) = _lengths(args)
    return rows


def take(args: Any, rows: Array) -> Any:
    """These rows of every array."""
    return jax.tree.map(lambda leaf: leaf[rows] if jnp.ndim(leaf) else leaf, args)


def example(args: Any, batch_size: int) -> Any:
    """The types of a batch."""
    return jax.eval_shape(take, args, jax.ShapeDtypeStruct((batch_size,), jnp.int32))


def sample(args: Any, batch_size: int, most: int) -> np.ndarray:
    """The rows of some batches, each spread evenly over the data, which may be sorted."""
    rows = count_rows(args)
    count = max(min(rows, most) // batch_size, 1) * batch_size
    return (np.arange(count) * rows // count).reshape(batch_size, -1).T.astype(np.int32)


def first_order(args: Any) -> Array:
    """A placeholder for the order of the rows, which the next step replaces."""
    return jnp.full(count_rows(args), NO_ORDER, jnp.int32)


def draw(
    args: Any, batch_size: int, seed: Array, step: Array, order: Array
) -> tuple[Any, Array]:
    """The data for one step, and the order of the rows in its epoch."""
    epoch, position = jnp.divmod(step, len(order) // batch_size)

    def shuffle() -> Array:
        key = jax.random.fold_in(jax.random.key(seed), epoch)
        return jax.random.permutation(key, jnp.arange(len(order), dtype=jnp.int32))

    order = jax.lax.cond(
        (position == 0) | (order[0] == NO_ORDER), shuffle, lambda: order
    )
    rows = jax.lax.dynamic_slice_in_dim(order, position * batch_size, batch_size)
    return take(args, rows), order


def _lengths(args: Any) -> set[int]:
    """Scalars are settings, not data."""
    return {jnp.shape(leaf)[0] for leaf in jax.tree.leaves(args) if jnp.ndim(leaf)}
