"""The three sums of an update, with as little memory traffic as XLA allows.

The write computes y - x too. XLA keeps a result that two loops share in a temporary as
large as the model, so here it is spelled in other ways, all with the same rounding.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from optax_lydia._base import trees

# XLA's CPU back end vectorizes a joint reduction only if it can unroll it: so it folds
# _FOLD rows of at least _LANES numbers each, and the usual sums finish the job.
_FOLD, _LANES = 16, 8
_LARGE = 2**16


def three_sums(y: Any, x: Any, g: Any, dtype: jnp.dtype) -> tuple[Array, Array, Array]:
    """‖u‖², ⟨g, u⟩ and ‖g‖² for u = y - x, over trees of float32 or wider."""
    totals = [jnp.zeros((), dtype)] * 3
    for leaves in zip(*map(jax.tree.leaves, (y, x, g)), strict=True):
        totals = [
            a + b.astype(dtype) for a, b in zip(totals, _of_leaf(*leaves), strict=True)
        ]
    return totals[0], totals[1], totals[2]


def _of_leaf(y: Array, x: Array, g: Array) -> tuple[Array, ...]:
    if isinstance(y.size, int) and y.size >= _LARGE and not jnp.iscomplexobj(y):
        return _of_large_leaf(y, x, g)
    return _one_by_one(y, x, g)


@jax.jit  # Or a loop without jit would compile the branches at every step.
def _of_large_leaf(y: Array, x: Array, g: Array) -> tuple[Array, ...]:
    cuts = (_Cut.along(axis, y.shape) for axis in reversed(range(y.ndim)))
    cut = max(cuts, key=lambda cut: cut.share)
    on_cpu = cut.sums if cut.blocks else _one_by_one
    return lax.platform_dependent(y, x, g, cpu=on_cpu, default=_one_by_one)


def _one_by_one(y: Array, x: Array, g: Array) -> tuple[Array, ...]:
    return trees.squared_norm(x - y), trees.inner(g, -x + y), trees.squared_norm(g)


class _Cut(NamedTuple):
    """An axis of a leaf as equal parts, each of whole blocks and then a rest."""

    axis: int
    parts: int
    blocks: int
    lanes: int
    share: float  # Of the leaf, that lies in blocks.

    @classmethod
    def along(cls, axis: int, shape: tuple[int, ...]) -> "_Cut":
        length, lanes = shape[axis], _LANES if axis == len(shape) - 1 else 1
        # However the axis is sharded, a device holds whole parts, so no data moves.
        shards = (n for n in range(1, jax.device_count() + 1) if length % n == 0)
        parts = math.lcm(*shards)
        blocks, rest = divmod(length, parts * _FOLD * lanes)
        return cls(axis, parts, blocks, lanes, 1 - rest / length)

    def sums(self, y: Array, x: Array, g: Array) -> tuple[Array, ...]:
        before, after = (*y.shape[: self.axis], self.parts), y.shape[self.axis + 1 :]
        axis, end = len(before), self.blocks * _FOLD * self.lanes
        leaves = [leaf.reshape(*before, -1, *after) for leaf in (y, x, g)]
        shape = (*before, self.blocks, _FOLD, self.lanes, *after)
        blocks = (lax.slice_in_dim(a, 0, end, axis=axis).reshape(shape) for a in leaves)
        sums = _in_one_pass(axis + 1, *blocks)
        if self.share == 1:
            return sums
        rest = (lax.slice_in_dim(a, end, None, axis=axis) for a in leaves)
        return tuple(map(jnp.add, sums, _in_one_pass(axis, *rest)))


def _in_one_pass(axis: int, y: Array, x: Array, g: Array) -> tuple[Array, ...]:
    back = x - y
    partial_sums = lax.reduce(
        (back * back, -g * back, g * g),
        (jnp.zeros((), g.dtype),) * 3,
        lambda a, b: tuple(map(jnp.add, a, b)),
        (axis,),
    )
    return tuple(map(jnp.sum, partial_sums))
