"""Minibatches: shuffled epochs, without the last rows."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._sweep.problem import xla_options

# An order has about so many rows, and at least so many steps and one epoch, since the
# program returns to the host for the next one.
_ORDER_ROWS, _ORDER_STEPS = 2**16, 256
# Shuffling takes about as long as writing so many bytes for each row.
_SHUFFLE_BYTES = 256
_REMEMBERED_ORDERS = 16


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


def rows_at(orders: Array, shuffle: Array, batch_size: int, step: Array) -> Array:
    """The rows for one step, from one of the `Shuffles.order`s that cover it."""
    position = step % (orders.shape[1] // batch_size)
    in_step = jax.lax.dynamic_slice_in_dim(orders, position * batch_size, batch_size, 1)
    return in_step[shuffle]


class Shuffles:
    """The order of the rows, for some epochs at a time.

    It is a program of its own, which all blocks and rungs share. Inside the loop, it
    would take as long to compile as a small model does.
    """

    def __init__(self, args: Any, batch_size: int, num_steps: int) -> None:
        self._rows, self._batch_size = count_rows(args), batch_size
        per_epoch = self._rows // batch_size
        needed = math.ceil(num_steps / per_epoch)
        # A power of two, so that a similar number of steps compiles nothing.
        most = max(_ORDER_ROWS // self._rows, math.ceil(_ORDER_STEPS / per_epoch))
        self._epochs = min(2 ** math.ceil(math.log2(needed)), most)
        self._cost = _SHUFFLE_BYTES * self._rows * needed
        self.steps = self._epochs * per_epoch  # that one order covers
        self._order = functools.lru_cache(_REMEMBERED_ORDERS)(self._shuffle)

    def order(self, seeds: np.ndarray, step: int) -> np.ndarray:
        """Seed x row: all batches from a multiple of `steps` to the next, around `step`."""
        span = step // self.steps
        orders = {seed: self._order(seed, span) for seed in np.unique(seeds)}
        return np.stack([orders[seed] for seed in seeds])

    def _shuffle(self, seed: np.int32, span: int) -> np.ndarray:
        epochs = np.arange(self._epochs, dtype=np.int32) + np.int32(span * self._epochs)
        arguments = (seed, epochs, np.arange(self._rows, dtype=np.int32))
        program = xla_options.for_few_calls(_permute, self._cost, *arguments).result()
        used = self._rows - self._rows % self._batch_size
        return np.asarray(program(*arguments))[:, :used].ravel()


def _permute(seed: Array, epochs: Array, rows: Array) -> Array:
    def of_epoch(epoch: Array) -> Array:
        return jax.random.permutation(
            jax.random.fold_in(jax.random.key(seed), epoch), rows
        )

    return jax.vmap(of_epoch)(epochs)


def _lengths(args: Any) -> set[int]:
    """Scalars are settings, not data."""
    return {jnp.shape(leaf)[0] for leaf in jax.tree.leaves(args) if jnp.ndim(leaf)}
