"""Reading a leaf as a batch of matrices, and cutting their axes into blocks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._optimizers import boundary, traffic

_Numbers = optax.contrib.MuonDimensionNumbers


class View(NamedTuple):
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
        """The leaf, in the shape of `sizes`."""
        return leaf.transpose(self._order).reshape(self.sizes)

    def leaf(self, matrices: Array) -> Array:
        """Undoes `matrices`."""
        ordered = matrices.reshape([self.shape[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order).tolist())

    @property
    def _order(self) -> tuple[int, ...]:
        inner = (*self.rows, *self.columns)
        return (*(axis for axis in range(len(self.shape)) if axis not in inner), *inner)


def views(tree: Any, dimension_numbers: Any = None) -> tuple[View | None, ...]:
    """One for each leaf, or None if it is no matrix. The default is (the rest) x (last)."""
    if dimension_numbers is None:
        return tuple(
            _view("", leaf.shape, _Numbers(range(leaf.ndim - 1), -1))
            for leaf in jax.tree.leaves(tree)
        )

    def of_part(path: Any, numbers: Any, part: Any) -> list[View | None]:
        if not (numbers is None or isinstance(numbers, _Numbers)):
            raise ValueError(f"It holds a {type(numbers).__name__}.")
        return [
            _view(jax.tree_util.keystr((*path, *inner)), leaf.shape, numbers)
            for inner, leaf in jax.tree.leaves_with_path(part)
        ]

    found: list[View | None] = []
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


def _view(name: str, shape: tuple[int, ...], numbers: Any) -> View | None:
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
    return View(shape, rows, columns) if rows and columns else None


class Blocks(NamedTuple):
    """An axis in `number` parts of one size. Zeros fill up the last."""

    length: int
    number: int

    @property
    def size(self) -> int:
        """The length of a part."""
        return -(-self.length // self.number)

    @property
    def is_padding(self) -> np.ndarray:
        """For each part and each place in it."""
        places = np.arange(self.number * self.size)
        return places.reshape(self.number, self.size) >= self.length

    def split(self, matrices: Array) -> Array:
        """From matrix x this axis x other, to matrix x part x place x other."""
        padding = (0, self.number * self.size - self.length)
        padded = jnp.pad(matrices, ((0, 0), padding, (0, 0)))
        return padded.reshape(len(matrices), self.number, self.size, -1)

    def join(self, parts: Array) -> Array:
        """Undoes `split`."""
        return parts.reshape(len(parts), -1, parts.shape[-1])[:, : self.length]


class Group(NamedTuple):
    """Leaves whose matrices are alike. They are stacked, so that they compile once."""

    members: tuple[int, ...]  # among the leaves of the tree
    views: tuple[View, ...]
    blocks: tuple[Blocks | None, Blocks | None]  # None for an axis that stays as it is

    @property
    def height(self) -> int:
        """The number of matrices."""
        return sum(view.sizes[0] for view in self.views)

    def stack(self, flat: Sequence[Array]) -> Array:
        """The members' matrices, from all leaves of a tree."""
        pairs = zip(self.views, self.members, strict=True)
        return jnp.concatenate([view.matrices(flat[i]) for view, i in pairs])

    def unstack(self, stack: Array) -> dict[int, Array]:
        """Undoes `stack`."""
        parts = traffic.split(stack, [view.sizes[0] for view in self.views])
        triples = zip(self.members, self.views, parts, strict=True)
        return {i: view.leaf(part) for i, view, part in triples}
