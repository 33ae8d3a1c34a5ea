"""The blocks of `lydia_auto`'s matrices, and the stacks that hold their eigenbases.

All blocks of about one size share a stack, so that a renewal compiles to a few products
whatever the model is. A block that is smaller than its stack is padded. A stack holds its
blocks leaf by leaf, and a leaf's rows before its columns.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.metrics.bases import RowsAndColumns
from optax_lydia._optimizers.metrics.matrices import (
    BlockPartition,
    Blocks,
    MatrixView,
    Partitions,
)

SIZES = (4, 8, 16, 32, 64, 128)
_LONGEST_AXIS = 8192  # A longer one, such as a vocabulary, is not rotated.
# On an axis longer than `_SHORT_AXIS`, the bases have at most `_MOST_ENTRIES` for each
# entry of the matrix. Or a thin matrix would have a state of many times its size.
_SHORT_AXIS, _MOST_ENTRIES = 256, 4


def partition(view: MatrixView | None) -> BlockPartition | None:
    """Returns the blocks of a leaf, or None if none of its axes is rotated."""
    if view is None:
        return None
    _, rows, columns = view.sizes
    blocks = _blocks(rows, columns), _blocks(columns, rows)
    return BlockPartition(view, blocks) if any(blocks) else None


def shapes(partitions: Partitions) -> list[tuple[int, ...]]:
    """Returns the shape of each stack, which is that of a scalar if it has no block."""
    heights = Index(partitions).heights
    return [(heights[size], size, size) if heights[size] else () for size in SIZES]


def misfits(partitions: Partitions, stored: Sequence[tuple[int, ...]]) -> list[int]:
    """Returns the leaves that may be why stacks of these shapes do not hold their blocks."""
    needed = Index(partitions).heights
    held = {
        size: shape[0] if shape else 0
        for size, shape in zip(SIZES, stored, strict=True)
    }
    overfull = {size for size in SIZES if needed[size] > held[size]}
    changed = overfull or {size for size in SIZES if needed[size] != held[size]}
    matrices = {
        i: leaf_blocks for i, leaf_blocks in enumerate(partitions) if leaf_blocks
    }
    return [
        i
        for i, leaf_blocks in matrices.items()
        if any(
            blocks and _stack_size(blocks) in changed for blocks in leaf_blocks.blocks
        )
    ] or list(matrices)


class Index:
    """Where the blocks of each leaf lie in the stacks.

    Its methods take groups of leaves that have the same blocks, and treat the matrices of
    a group as one batch.
    """

    def __init__(self, partitions: Partitions) -> None:
        self.heights = dict.fromkeys(SIZES, 0)
        self._partitions = partitions
        # For a leaf and its axis, 0 or 1: the positions, as matrix x block.
        self._positions: dict[tuple[int, int], np.ndarray] = {}
        for leaf, leaf_blocks in enumerate(partitions):
            for axis, blocks in enumerate(leaf_blocks.blocks if leaf_blocks else ()):
                if leaf_blocks and blocks:
                    size, count = (
                        _stack_size(blocks),
                        leaf_blocks.view.sizes[0] * blocks.number,
                    )
                    positions = self.heights[size] + np.arange(count)
                    self._positions[leaf, axis] = positions.reshape(-1, blocks.number)
                    self.heights[size] += count

    def take(
        self, stacks: Sequence[Array], groups: Sequence[Sequence[int]]
    ) -> list[RowsAndColumns]:
        """Returns each group's part of the stacks. The groups must hold every matrix."""
        places: dict[int, list[np.ndarray]] = {size: [] for size in SIZES}
        for group in groups:
            for _, blocks, positions in self._axes(group):
                places[_stack_size(blocks)].append(positions.ravel())
        pieces = {}
        for stack, (size, parts) in zip(stacks, places.items(), strict=True):
            if parts:
                ordered = _rows(stack, np.concatenate(parts))
                pieces[size] = iter(traffic.split(ordered, list(map(len, parts))))

        def of_group(group: Sequence[int]) -> RowsAndColumns:
            parts: list[Array | None] = [None, None]
            for axis, blocks, positions in self._axes(group):
                size = _stack_size(blocks)
                piece = next(pieces[size]).reshape(*positions.shape, size, size)
                parts[axis] = piece[..., : blocks.size, : blocks.size]
            return parts

        return list(map(of_group, groups))

    def collect(
        self,
        groups: Sequence[Sequence[int]],
        parts: Sequence[RowsAndColumns],
        dtype: jnp.dtype,
    ) -> list[Array]:
        """Undoes `take`. The padding is 0."""
        arrays: dict[int, list[Array]] = {size: [] for size in SIZES}
        places: dict[int, list[int]] = {size: [] for size in SIZES}
        for group, part in zip(groups, parts, strict=True):
            for axis, blocks, positions in self._axes(group):
                size, array = _stack_size(blocks), jnp.asarray(part[axis], dtype)
                padding = (0, size - blocks.size)
                flat = array.reshape(-1, blocks.size, blocks.size)
                arrays[size].append(jnp.pad(flat, ((0, 0), padding, padding)))
                places[size].extend(positions.flat)
        return [
            _rows(jnp.concatenate(arrays[size]), np.argsort(places[size]))
            if arrays[size]
            else jnp.zeros((), dtype)
            for size in SIZES
        ]

    def _axes(self, group: Sequence[int]) -> list[tuple[int, Blocks, np.ndarray]]:
        """Returns each axis that is rotated, with its blocks and their positions."""
        first = self._partitions[group[0]]
        return [
            (axis, blocks, np.concatenate([self._positions[i, axis] for i in group]))
            for axis, blocks in enumerate(first.blocks if first else ())
            if blocks
        ]


def _rows(stack: Array, places: np.ndarray) -> Array:
    """Returns `stack[places]`, as a slice if the places are consecutive, to save a copy."""
    is_slice = (np.diff(places) == 1).all()
    return stack[places[0] : places[-1] + 1] if is_slice else stack[places]


def _blocks(length: int, other_length: int) -> Blocks | None:
    if not 1 < length <= _LONGEST_AXIS:
        return None
    for limit in reversed(SIZES):
        blocks = Blocks(length, math.ceil(length / limit))
        entries = blocks.number * _stack_size(blocks) ** 2
        if length <= _SHORT_AXIS or entries <= _MOST_ENTRIES * length * other_length:
            break
    return blocks


def _stack_size(blocks: Blocks) -> int:
    return next(size for size in SIZES if size >= blocks.size)
