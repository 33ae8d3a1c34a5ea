"""The three sums of an update, with as little memory traffic as XLA allows.

The write computes y - x too. XLA keeps a result that two loops share in a temporary as
large as the model, so here it is spelled in other ways, all with the same rounding.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia import _trees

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
        for axis in reversed(range(y.ndim)):
            block = (_FOLD, _LANES if axis == y.ndim - 1 else 1)
            # If every device's part holds whole blocks, the reshape moves no data.
            if y.shape[axis] % (block[0] * block[1] * jax.device_count()) == 0:
                shape = (*y.shape[:axis], -1, *block, *y.shape[axis + 1 :])
                folded = functools.partial(_in_one_pass, shape, axis + 1)
                return jax.lax.platform_dependent(
                    y, x, g, cpu=folded, default=_one_by_one
                )
    return _one_by_one(y, x, g)


def _one_by_one(y: Array, x: Array, g: Array) -> tuple[Array, ...]:
    return _trees.squared_norm(x - y), _trees.inner(g, -x + y), _trees.squared_norm(g)


def _in_one_pass(
    shape: tuple[int, ...], axis: int, y: Array, x: Array, g: Array
) -> tuple[Array, ...]:
    back, g = (x - y).reshape(shape), g.reshape(shape)
    partial_sums = jax.lax.reduce(
        (back * back, -g * back, g * g),
        (jnp.zeros((), g.dtype),) * 3,
        lambda a, b: tuple(map(jnp.add, a, b)),
        (axis,),
    )
    return tuple(map(jnp.sum, partial_sums))
