"""The blocks of `lydia_auto`'s matrices, and the stacks that hold their frames.

All blocks of about one size share a stack, so that a renewal compiles to a few products
whatever the model is. A block that is smaller than its stack is padded.
"""

import math
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array

from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.metrics.bases import Pair
from optax_lydia._optimizers.metrics.matrices import Blocks, Cut, View

SIZES = (4, 8, 16, 32, 64, 128)
_LONGEST_AXIS = 8192  # A longer one, such as a vocabulary, is not rotated.
# On an axis longer than `_SHORT_AXIS`, the bases have at most `_MOST_ENTRIES` for each
# entry of the matrix. Or a thin matrix would have a state of many times its size.
_SHORT_AXIS, _MOST_ENTRIES = 256, 4

Cuts = Sequence[Cut | None]


def cut(view: View | None) -> Cut | None:
    """The blocks of a leaf, or None if none of its axes is rotated."""
    if view is None:
        return None
    _, rows, columns = view.sizes
    blocks = _blocks(rows, columns), _blocks(columns, rows)
    return Cut(view, blocks) if any(blocks) else None


def shapes(cuts: Cuts) -> list[tuple[int, ...]]:
    """The shape of each stack, which is that of a scalar if it has no block."""
    heights = (sum(counts) for counts in _counts(cuts).values())
    return [
        (n, size, size) if n else () for n, size in zip(heights, SIZES, strict=True)
    ]


def collect(cuts: Cuts, pairs: Sequence[Pair], dtype: jnp.dtype) -> list[Array]:
    """The stacks, from each leaf's blocks. They are padded with zeros."""
    parts: dict[int, list[Array]] = {size: [] for size in SIZES}
    for leaf, side, _, blocks in _rotated_axes(cuts):
        array, size = pairs[leaf][side], _stack_size(blocks)
        assert array is not None
        padding = (0, size - blocks.size)
        flat = array.astype(dtype).reshape(-1, blocks.size, blocks.size)
        parts[size].append(jnp.pad(flat, ((0, 0), padding, padding)))
    return [
        jnp.concatenate(arrays) if arrays else jnp.zeros((), dtype)
        for arrays in parts.values()
    ]


def distribute(cuts: Cuts, stacks: Sequence[Array]) -> list[Pair]:
    """Undoes `collect`."""
    parts = {
        size: iter(traffic.split(stack, counts))
        for stack, (size, counts) in zip(stacks, _counts(cuts).items(), strict=True)
        if counts
    }
    pairs: list[list[Array | None]] = [[None, None] for _ in cuts]
    for leaf, side, matrices, blocks in _rotated_axes(cuts):
        part = next(parts[_stack_size(blocks)])[:, : blocks.size, : blocks.size]
        pairs[leaf][side] = part.reshape(matrices, blocks.number, *part.shape[1:])
    return list(pairs)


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


def _rotated_axes(cuts: Cuts) -> Iterator[tuple[int, int, int, Blocks]]:
    """In the stacks' order: the leaf, 0 or 1 for rows or columns, its matrices, blocks."""
    for leaf, own in enumerate(cuts):
        if own is not None:
            for side, blocks in enumerate(own.blocks):
                if blocks is not None:
                    yield leaf, side, own.view.sizes[0], blocks


def _counts(cuts: Cuts) -> dict[int, list[int]]:
    """For each stack, how many blocks each of its axes has."""
    counts: dict[int, list[int]] = {size: [] for size in SIZES}
    for _, _, matrices, blocks in _rotated_axes(cuts):
        counts[_stack_size(blocks)].append(matrices * blocks.number)
    return counts
