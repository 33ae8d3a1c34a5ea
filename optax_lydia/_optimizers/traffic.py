"""All that the steps do for the sake of XLA, to pass over memory as seldom as they can.

Each function returns what the first line of its docstring says, and the rest is for speed.
Without any one of the barriers, branches or joint reductions, an update on a CPU took 1.3 to
2.9 times as long to run or to compile. To see what a change costs, run
benchmarks/speed/update.py. No other back end compiles what only the CPU needs.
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
_LONG_ROW = 256  # So the sums over rows take about a hundredth of the model's memory.


def by_platform(
    *args: Any, cpu: Callable[..., Any], default: Callable[..., Any]
) -> Any:
    """Returns `cpu(*args)` on a CPU, and the equal `default(*args)` elsewhere.

    Under a mesh `default` is always used, since JAX cannot shard the choice.
    """
    if meshes.active():
        return default(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=default)


def unshared(tree: Any) -> Any:
    """Returns `tree`, such that what is computed from it is not shared with other readers.

    The sums and the write both need y - x. On a CPU, XLA would compute it once and keep it
    in a temporary as large as the model.
    """
    return lax.platform_dependent(tree, cpu=lax.optimization_barrier, default=_same)


def inner_products(pairs: Sequence[tuple[Any, Any]], dtype: jnp.dtype) -> list[Array]:
    """Returns, for each pair of trees, the real inner product of each leaf.

    All the products of a leaf are summed in one pass over it.
    """
    flat = (zip(*map(jax.tree.leaves, pair), strict=True) for pair in pairs)
    leaves = list(zip(*flat, strict=True))
    if meshes.active() or not leaves:
        zero = np.zeros((), dtype)
        sums = [_of_leaf(leaf, zero, meshes.most_shards()) for leaf in leaves]
        return [
            meshes.stack_scalars([of_leaf[i] for of_leaf in sums], dtype)
            for i in range(len(pairs))
        ]
    return list(stacked_inner_products(leaves, (False,) * len(leaves), dtype))


def stacked_inner_products(
    arrays: Sequence[Sequence[tuple[Array, Array]]],
    is_stack: tuple[bool, ...],
    dtype: jnp.dtype,
) -> Array:
    """Returns the inner products as pair x leaf, given the pairs of each array.

    An array is one leaf, or where `is_stack` says so, several leaves along its first axis.
    """
    return _of_all_leaves(
        arrays, is_stack, dtype, meshes.most_shards(), meshes.active()
    )


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _of_all_leaves(
    arrays: Any,
    is_stack: tuple[bool, ...],
    dtype: jnp.dtype,
    shards: int,
    on_mesh: bool,
) -> Array:
    def of_array(sums: Callable[[Any], Any], i: int, arrays: Any) -> Any:
        """Returns the sums, with a first axis for the array's leaves."""
        if is_stack[i]:
            return jax.vmap(sums)(arrays[i])
        return jax.tree.map(lambda total: total[None], sums(arrays[i]))

    def in_turn(arrays: Any) -> Array:
        rows: list[Array] = []
        for i in range(len(arrays)):
            zero = zero_after(rows, _LEAVES_AT_ONCE)
            sums = functools.partial(_stacked, zero=zero, shards=shards)
            rows.append(of_array(sums, i, arrays).astype(dtype))
        return jnp.concatenate(rows).T

    def by_rows(arrays: Any) -> Array:
        """Returns the sums in two stages, of which leaves of one shape share the second."""
        row_sums = [of_array(_row_sums, i, arrays) for i in range(len(arrays))]
        shapes = [sums[0].shape[1:] for sums in row_sums for _ in range(len(sums[0]))]
        totals, order = [], []
        for shape in dict.fromkeys(shapes):
            alike = [sums for sums in row_sums if sums[0].shape[1:] == shape]
            parts = [
                sums[k].astype(dtype) for k in range(len(alike[0])) for sums in alike
            ]
            total = jnp.concatenate(parts).sum(range(1, 1 + len(shape)))
            totals.append(total.reshape(len(alike[0]), -1))
            order += [leaf for leaf, other in enumerate(shapes) if other == shape]
        return jnp.concatenate(totals, axis=1)[:, np.argsort(order)]

    if on_mesh:
        return in_turn(arrays)
    return lax.platform_dependent(arrays, cpu=in_turn, default=by_rows)


@jax.jit
def _row_sums(pairs: Any) -> tuple[Array, ...]:
    """Returns the products, summed over the fewest last axes that make a long row."""
    terms = _products(pairs)
    shape, first = terms[0].shape, 0
    if all(isinstance(length, int) for length in shape):
        is_long = [math.prod(shape[i:]) >= _LONG_ROW for i in range(len(shape))]
        first = max(sum(is_long) - 1, 0)
    return _joint_sum(tuple(range(first, len(shape))), terms, np.zeros((), np.float32))


def _products(pairs: Any) -> tuple[Array, ...]:
    return tuple(jnp.real(jnp.conj(a) * b) for a, b in pairs)


def zero_after(results: Sequence[Array], at_once: int) -> Any:
    """Returns a 0 that depends on an earlier result, `at_once` places back.

    Whatever reads it waits for that result, so only so many leaves hold temporaries at
    once.
    """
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
    """Returns `lax.split(stack, sizes)`.

    On a CPU the starts are hidden from XLA, which then compiles like parts only once.
    """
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
    """Returns `jnp.unstack`, by `split`."""
    return [part.squeeze(0) for part in split(stack, [1] * len(stack))]


def written_before(
    write: Callable[..., Any], args: tuple[Any, ...], scalars: Any
) -> Any:
    """Returns `write(*args)`, which replaces `args[0]`, and `scalars`.

    `args[-1]` is a count. On a CPU, whatever reads those scalars runs after `write`.
    Without such an order, XLA copies the parameters if one loop reads them and another
    overwrites them.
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
    """Returns `leaf` in a wider dtype, with the rounding that XLA would optimize away."""
    return leaf if leaf.dtype == dtype else lax.optimization_barrier(leaf).astype(dtype)


# Leaves of one shape are traced once, and a loop without jit compiles once.
@functools.partial(jax.jit, static_argnums=2)
def _of_leaf(pairs: Any, zero: Array, shards: int) -> tuple[Array, ...]:
    folded = functools.partial(_folded_sums, shards)
    return lax.platform_dependent(_products(pairs), zero, cpu=folded, default=_sums)


@functools.partial(jax.jit, static_argnames="shards")
def _stacked(pairs: Any, zero: Array, shards: int) -> Array:
    return jnp.stack(_of_leaf(pairs, zero, shards))


def _sums(terms: tuple[Array, ...], *_: Any) -> tuple[Array, ...]:
    return tuple(map(jnp.sum, terms))


def _folded_sums(
    shards: int, terms: tuple[Array, ...], zero: Array
) -> tuple[Array, ...]:
    fold = _fold(terms[0].shape, shards)
    if fold is None:
        return _sums(terms)
    shape, axis = fold
    return _sums(
        _joint_sum((axis,), tuple(term.reshape(shape) for term in terms), zero)
    )


# JAX cannot differentiate a joint reduction of which a part is constant.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _joint_sum(
    axes: tuple[int, ...], terms: tuple[Array, ...], zero: Array
) -> tuple[Array, ...]:
    zeros = tuple(zero.astype(term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), axes)


@_joint_sum.defjvp
def _joint_sum_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    return _joint_sum(axes, *primals), tuple(term.sum(axes) for term in tangents[0])


def _fold(shape: tuple[int, ...], shards: int) -> tuple[tuple[int, ...], int] | None:
    """Returns the shape with a few rows on an axis of their own, and that axis."""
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
