"""Reading a leaf as a batch of matrices, and cutting their axes into blocks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._optimizers import boundary

_Numbers = optax.contrib.MuonDimensionNumbers


class MatrixView(NamedTuple):
    """The axes of a leaf that are a matrix's rows and columns. The others are a batch."""

    shape: tuple[int, ...]
    rows: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of matrices, of their rows and of their columns."""
        rows, columns = (
            math.prod(self.shape[axis] for axis in axes)
            for axes in (self.rows, self.columns)
        )
        return math.prod(self.shape) // (rows * columns), rows, columns

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one number for each matrix, which broadcasts to the leaf."""
        inner = (*self.rows, *self.columns)
        return tuple(1 if i in inner else n for i, n in enumerate(self.shape))

    def matrices(self, leaf: Array) -> Array:
        """Returns the leaf, in the shape of `sizes`."""
        return leaf.transpose(self._order).reshape(self.sizes)

    def leaf(self, matrices: Array) -> Array:
        """Undoes `matrices`."""
        ordered = matrices.reshape([self.shape[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order).tolist())

    @property
    def _order(self) -> tuple[int, ...]:
        inner = (*self.rows, *self.columns)
        return (*(axis for axis in range(len(self.shape)) if axis not in inner), *inner)


def squarest(shape: tuple[int, ...]) -> MatrixView | None:
    """Returns the split between two axes that is nearest to a square, if both sides exceed 1.

    So a kernel is the same matrix whether a library puts its outputs first or last.
    """
    splits = [_split_at(shape, axis) for axis in reversed(range(1, len(shape)))]
    matrices = [view for view in splits if view and min(view.sizes[1:]) > 1]
    return min(matrices, key=lambda view: max(view.sizes[1:]), default=None)


def by_last_axis(shape: tuple[int, ...]) -> MatrixView | None:
    """Returns the view with the last axis as columns, and all others as rows."""
    return _split_at(shape, len(shape) - 1)


def views(
    tree: Any,
    dimension_numbers: Any,
    default: Callable[[tuple[int, ...]], MatrixView | None] = squarest,
) -> tuple[MatrixView | None, ...]:
    """Returns the view of each leaf, or None for a leaf that is no matrix."""
    # `optax.tree.map_params` calls `init` with a placeholder that has no leaves.
    if dimension_numbers is None or not jax.tree.leaves(tree):
        return tuple(default(leaf.shape) for leaf in jax.tree.leaves(tree))

    def of_part(path: Any, numbers: Any, part: Any) -> list[MatrixView | None]:
        if not (numbers is None or isinstance(numbers, _Numbers)):
            raise ValueError(f"It holds a {type(numbers).__name__}.")
        return [
            _view(jax.tree_util.keystr((*path, *inner)), leaf.shape, numbers)
            for inner, leaf in jax.tree.leaves_with_path(part)
        ]

    found: list[MatrixView | None] = []
    try:
        jax.tree.map_with_path(
            lambda *node: found.extend(of_part(*node)),
            boundary.prefix_for(tree, dimension_numbers),
            tree,
            is_leaf=lambda node: node is None or isinstance(node, _Numbers),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "dimension_numbers must be a prefix tree of the parameters, or a function "
            "that returns one. Give each matrix an optax.contrib.MuonDimensionNumbers, "
            f"and the other leaves None. {error}"
        ) from None
    return tuple(found)


def _split_at(shape: tuple[int, ...], axis: int) -> MatrixView | None:
    return _view("", shape, _Numbers(range(axis), range(axis, len(shape))))


def _view(name: str, shape: tuple[int, ...], numbers: Any) -> MatrixView | None:
    if numbers is None or len(shape) < 2 or 0 in shape:
        return None
    given = [np.atleast_1d(axes).tolist() for axes in numbers]
    rows, columns = (tuple(axis % len(shape) for axis in axes) for axes in given)
    is_inside = all(-len(shape) <= axis < len(shape) for a in given for axis in a)
    if not is_inside or len({*rows, *columns}) < len(rows + columns):
        raise ValueError(
            f"The leaf {name} of shape {shape} has no distinct axes {given[0]} and "
            f"{given[1]}."
        )
    return MatrixView(shape, rows, columns) if rows and columns else None


class Blocks(NamedTuple):
    """An axis in `number` parts of one size. Zeros fill up the last."""

    length: int
    number: int

    @property
    def size(self) -> int:
        """The length of a part."""
        return -(-self.length // self.number)

    def split_rows(self, matrices: Array) -> Array:
        """Returns matrix x row x column as matrix x part x row x column."""
        padded = jnp.pad(matrices, ((0, 0), (0, self._padding), (0, 0)))
        return padded.reshape(len(matrices), self.number, self.size, -1)

    def join_rows(self, parts: Array) -> Array:
        """Undoes `split_rows`."""
        return parts.reshape(len(parts), -1, parts.shape[-1])[:, : self.length]

    def split_columns(self, matrices: Array) -> Array:
        """Returns the same split for the columns. They stay last, as a transpose is slow."""
        padded = jnp.pad(matrices, ((0, 0), (0, 0), (0, self._padding)))
        return padded.reshape(len(matrices), -1, self.number, self.size).swapaxes(1, 2)

    def join_columns(self, parts: Array) -> Array:
        """Undoes `split_columns`."""
        matrices = parts.swapaxes(1, 2).reshape(len(parts), parts.shape[2], -1)
        return matrices[:, :, : self.length]

    @property
    def _padding(self) -> int:
        return self.number * self.size - self.length


# For the rows and for the columns. None is for an axis that is not rotated.
BlocksOfAxes = tuple[Blocks | None, Blocks | None]


class BlockPartition(NamedTuple):
    """A leaf's matrices, and the blocks in which their rows and columns are rotated."""

    view: MatrixView
    blocks: BlocksOfAxes


Partitions = Sequence[BlockPartition | None]  # for each leaf


def map_matrices(
    fn: Callable[..., Array],
    partitions: Partitions,
    tree: Any,
    *per_leaf: Sequence[Any],
) -> Any:
    """Returns `tree`, with `fn(blocks, matrices, *more)` for each leaf that has a partition."""
    leaves, structure = jax.tree.flatten(tree)
    results = [
        partition.view.leaf(fn(partition.blocks, partition.view.matrices(leaf), *more))
        if partition
        else leaf
        for partition, leaf, *more in zip(partitions, leaves, *per_leaf, strict=True)
    ]
    return jax.tree.unflatten(structure, results)
