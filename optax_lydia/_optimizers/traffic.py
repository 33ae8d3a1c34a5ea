"""All that the steps do for the sake of XLA, to pass over memory as seldom as they can.

Each function returns what its first line says, and the rest is speed. Without any one of
the barriers, branches or joint reductions, an update on the CPU took 1.2 to 4 times as long
to run or to compile, or had temporaries of the model's size. To see what a change costs,
run benchmarks/speed/update.py. No other back end compiles what only the CPU needs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from optax_lydia._base import branching, meshes

# The CPU back end vectorizes a joint reduction only if it can unroll it. So it first
# adds up a few rows, each as wide as some vector registers.
_ROWS, _LANES = (16, 15, 14, 12, 10, 8), (16, 8)
_LEAVES_AT_ONCE = 16


def by_platform(
    *args: Any, cpu: Callable[..., Any], default: Callable[..., Any]
) -> Any:
    """`default(*args)`, which `cpu` equals. Under a mesh, JAX cannot shard the choice."""
    if meshes.active():
        return default(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=default)


def unshared(tree: Any) -> Any:
    """`tree`, such that what is computed from it is not shared with other readers.

    The sums and the write both need y - x. On a CPU, XLA would compute it once and keep
    it in a temporary as large as the model.
    """
    return lax.platform_dependent(tree, cpu=lax.optimization_barrier, default=_same)


def inner_products(pairs: Sequence[tuple[Any, Any]], dtype: jnp.dtype) -> list[Array]:
    """For each pair of trees, each leaf's real inner product, all in one pass over it."""
    flat = (zip(*map(jax.tree.leaves, pair), strict=True) for pair in pairs)
    by_leaf = list(zip(*flat, strict=True))
    if meshes.active() or not by_leaf:
        zero = np.zeros((), dtype)
        sums = [_of_leaf(own, zero, meshes.most_shards()) for own in by_leaf]
        return [
            meshes.stack_scalars([own[i] for own in sums], dtype)
            for i in range(len(pairs))
        ]
    rows: list[Array] = []
    for own in by_leaf:
        rows.append(inner_products_of_leaf(own, rows).astype(dtype))
    return list(jnp.stack(rows, axis=1))


def inner_products_of_leaf(
    pairs: Sequence[tuple[Array, Array]], earlier: Sequence[Array]
) -> Array:
    """The real inner product of each pair of arrays of one shape, in one pass."""
    return _stacked(pairs, zero_after(earlier, _LEAVES_AT_ONCE), meshes.most_shards())


def zero_after(results: Sequence[Array], at_once: int) -> Any:
    """0. What reads it waits for an earlier leaf, so only so many hold temporaries at once."""
    if len(results) < at_once:
        return np.zeros((), np.float32)
    return _zero_after(lax.stop_gradient(results[-at_once]))


@jax.jit
def _zero_after(awaited: Array) -> Array:
    def unknown() -> Array:  # XLA cannot tell that this is 0.
        return jnp.minimum(
            jnp.isnan(awaited[(0,) * awaited.ndim]).astype(np.float32), 0
        )

    return lax.platform_dependent(
        cpu=unknown, default=lambda: jnp.zeros((), np.float32)
    )


def split(stack: Array, sizes: Sequence[int]) -> list[Array]:
    """`lax.split`. With starts that it cannot see, a CPU compiles like parts only once."""
    return [stack] if len(sizes) <= 1 else _split(stack, tuple(sizes))


@functools.partial(jax.jit, static_argnums=1)
def _split(stack: Array, sizes: tuple[int, ...]) -> list[Array]:
    def at_hidden_starts(stack: Array) -> list[Array]:
        starts = [np.int32(sum(sizes[:i])) for i in range(len(sizes))]
        starts = lax.cond(lax.optimization_barrier(True), _same, _zeros, starts)
        take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return [take(stack, *part) for part in zip(starts, sizes, strict=True)]

    def plainly(stack: Array) -> list[Array]:
        return list(lax.split(stack, sizes))

    return by_platform(stack, cpu=at_hidden_starts, default=plainly)


def unstack(stack: Array) -> list[Array]:
    """`jnp.unstack`, by `split`."""
    return [part.squeeze(0) for part in split(stack, [1] * len(stack))]


def written_before(
    write: Callable[..., Any], args: tuple[Any, ...], scalars: Any
) -> Any:
    """`write(*args)`, which replaces `args[0]`, and `scalars`. `args[-1]` is a count.

    On a CPU, whatever reads those scalars runs after `write`. Without such an order, XLA
    copies the parameters if one loop reads them and another overwrites them.
    """
    now, in_a_branch = _ways_to_write(write)
    return by_platform(args, scalars, cpu=in_a_branch, default=now)


@functools.cache  # So that a loop without jit compiles them only once.
def _ways_to_write(write: Callable[..., Any]) -> tuple[Any, Any]:
    def now(args: Any, scalars: Any) -> Any:
        return write(*args), scalars

    def never(args: Any, scalars: Any) -> Any:
        return args[0], optax.tree.zeros_like(scalars)

    def in_a_branch(args: Any, scalars: Any) -> Any:
        return lax.cond(branching.anywhere(args[-1] >= 0), now, never, args, scalars)

    return now, in_a_branch


def as_written(leaf: Array, dtype: jnp.dtype) -> Array:
    """`leaf` in a wider dtype. XLA would drop a cast down and up again, and its rounding."""
    return leaf if leaf.dtype == dtype else lax.optimization_barrier(leaf).astype(dtype)


# Leaves of one shape are traced once, and a loop without jit compiles once.
@functools.partial(jax.jit, static_argnums=2)
def _of_leaf(pairs: Any, zero: Array, shards: int) -> tuple[Array, ...]:
    terms = tuple(jnp.real(jnp.conj(a) * b) for a, b in pairs)
    jointly = functools.partial(_jointly, shards)
    return lax.platform_dependent(terms, zero, cpu=jointly, default=_one_by_one)


@functools.partial(jax.jit, static_argnums=2)
def _stacked(pairs: Any, zero: Array, shards: int) -> Array:
    return jnp.stack(_of_leaf(pairs, zero, shards))


def _one_by_one(terms: tuple[Array, ...], *_: Any) -> tuple[Array, ...]:
    return tuple(map(jnp.sum, terms))


# JAX cannot differentiate a joint reduction of which a part is constant.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _jointly(shards: int, terms: tuple[Array, ...], zero: Array) -> tuple[Array, ...]:
    fold = _fold(terms[0].shape, shards)
    if fold is None:
        return _one_by_one(terms)
    shape, axis = fold
    partial_sums = lax.reduce(
        tuple(term.reshape(shape) for term in terms),
        tuple(zero.astype(term.dtype) for term in terms),
        lambda a, b: tuple(map(jnp.add, a, b)),
        (axis,),
    )
    return _one_by_one(partial_sums)


_jointly.defjvp(
    lambda shards, primals, tangents: (
        _jointly(shards, *primals),
        _one_by_one(*tangents),
    )
)


def _fold(shape: tuple[int, ...], shards: int) -> tuple[tuple[int, ...], int] | None:
    """The shape with a few rows on an axis of their own, and that axis."""
    if not all(isinstance(length, int) and length for length in shape):
        return None
    for axis in reversed(range(len(shape))):
        before, length, after = shape[:axis], shape[axis], shape[axis + 1 :]
        # However the axis is sharded, a device holds whole parts, so no data moves.
        counts = range(1, shards + 1)
        parts = math.lcm(*(count for count in counts if length % count == 0))
        for rows in _ROWS:
            for lanes in (1,) if after else _LANES:
                if length % (parts * rows * lanes) == 0:
                    blocks = length // (rows * lanes)
                    return (*before, blocks, rows, lanes, *after), axis + 1
    return None


# At module level, so that a loop without jit compiles each of them only once.
def _same(tree: Any) -> Any:
    return tree


def _zeros(tree: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, tree)
