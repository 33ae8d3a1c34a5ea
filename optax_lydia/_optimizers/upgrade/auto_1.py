"""Version 1 of `lydia_auto`'s state, and its conversion.

It read every leaf as (all the rest) x (last axis), in blocks of at most 128. It kept the
eigenbases of all matrices of one shape and dtype together, as matrix x block x size x size.
Only the shapes and dtypes of a fresh state are read here, so that may be abstract.
"""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp

from optax_lydia._base import trees
from optax_lydia._optimizers.auto import layout, precondition, rate, rule
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import bases, blocks, matrices, stacks
from optax_lydia._optimizers.metrics.matrices import (
    BlockPartition,
    Blocks,
    MatrixView,
    Partitions,
)
from optax_lydia._optimizers.state import (
    AutoState,
    BlockState,
    Eigenbasis,
    LydiaAutoState,
    RelativeState,
    SoapState,
)
from optax_lydia._optimizers.upgrade import auto_2

_BLOCK, _LONGEST_AXIS = 128, 8192


def template(fresh: LydiaAutoState, dimension_numbers: Any) -> AutoState:
    """Returns the first state of version 1, which converts back to `fresh`."""
    partitions = _partitions(fresh.average, dimension_numbers)
    shapes = [partition.view.batch_shape for partition in partitions if partition]
    factors: Any = tuple(jnp.zeros(shape, fresh.rate.dtype) for shape in shapes)
    groups = _groups(partitions, fresh.motion.velocity)
    eigenbases: Any = tuple(
        _first_eigenbases(list(members.values()), dtype)
        for (dtype, *_), members in groups.items()
    )
    if not partitions:  # as in a part of `optax.partition` that has no leaves
        factors = eigenbases = jnp.zeros(0)
    inner = fresh.motion.metric
    if isinstance(inner, BlockState):
        inner = SoapState(inner.age, inner.rms, eigenbases)
    motion = fresh.motion._replace(metric=RelativeState(factors, inner))
    kept = {name: getattr(fresh, name) for name in AutoState._fields}
    return AutoState(**kept)._replace(motion=motion)


def converted(old: AutoState, fresh: LydiaAutoState, dimension_numbers: Any) -> Any:
    """Returns the state of version 2 that goes on where `old` was."""
    old = jax.tree.map(jnp.asarray, old)
    now = layout.of_state(fresh, dimension_numbers)
    partitions = _partitions(fresh.average, dimension_numbers)
    stored: Any = old.motion.metric
    learned = _converted_blocks(old, partitions, now) if now.rotate else stored.inner
    last_c = rule.annealing(jnp.maximum(old.count - 1, 0), old.seen - 1, old.rate.dtype)
    # The decrease F with which the rate goes on where it was.
    decrease = old.rate * old.mean_slope / rate.POLYAK[now.rotate].of_decrease

    def zeros(like: Any) -> jax.Array:
        return jnp.zeros(like.shape, like.dtype)

    factors = _converted_factors(stored.factors, partitions, now)
    return auto_2.state(
        **old._replace(motion=old.motion._replace(metric=learned))._asdict(),
        step_size=old.rate * last_c,
        gain=zeros(fresh.gain) + 1,
        shed=decrease,
        most_shed=jnp.copy(decrease),  # Or the state could not be donated.
        value_is_signed=zeros(fresh.value_is_signed),
        usual_norm=zeros(fresh.usual_norm),
        log_gains=zeros(fresh.log_gains),
        peaks=zeros(fresh.peaks),
        factors=jnp.concatenate(factors) if factors else zeros(fresh.factors),
    )


def _partitions(tree: Any, dimension_numbers: Any) -> Partitions:
    def of_axis(length: int) -> Blocks | None:
        number = math.ceil(length / _BLOCK)
        return Blocks(length, number) if 1 < length <= _LONGEST_AXIS else None

    def of_leaf(view: MatrixView) -> BlockPartition:
        _, rows, columns = view.sizes
        return BlockPartition(view, (of_axis(rows), of_axis(columns)))

    views = matrices.views(tree, dimension_numbers, matrices.by_last_axis)
    return [of_leaf(view) if view else None for view in views]


def _groups(
    partitions: Partitions, velocity: Any
) -> dict[Any, dict[int, BlockPartition]]:
    """Returns the leaves that kept their eigenbases together, by dtype and size of matrix."""
    groups: dict[Any, dict[int, BlockPartition]] = {}
    for i, leaf in enumerate(jax.tree.leaves(velocity)):
        if partition := partitions[i]:
            dtype = jnp.promote_types(leaf.dtype, jnp.float32)
            groups.setdefault((dtype, *partition.view.sizes[1:]), {})[i] = partition
    return groups


def _first_eigenbases(
    members: list[BlockPartition], dtype: jnp.dtype
) -> tuple[Any, ...]:
    height = sum(partition.view.sizes[0] for partition in members)

    def of_axis(axis: Blocks) -> Eigenbasis:
        shape = (height, axis.number, axis.size, axis.size)
        axes = jnp.broadcast_to(jnp.eye(axis.size, dtype=dtype), shape)
        return Eigenbasis(jnp.zeros(shape, dtype), axes)

    return tuple(of_axis(axis) if axis else None for axis in members[0].blocks)


def _converted_factors(stored: Any, partitions: Partitions, now: Layout) -> list[Any]:
    """Returns the factors of the leaves that are still matrices, each as a vector."""
    views = [
        view for view, partition in zip(now.views, partitions, strict=True) if partition
    ]
    return [part.ravel() for view, part in zip(views, stored, strict=True) if view]


def _converted_blocks(
    old: AutoState, partitions: Partitions, now: Layout
) -> BlockState:
    """Returns the preconditioner's state. Only an axis with the same blocks keeps its bases."""
    stored = old.motion.metric.inner
    first = blocks.init(
        now.partitions, trees.widen(old.motion.velocity), precondition.RMS
    ).frames
    index, leaves = stacks.Index(now.partitions), [[i] for i in range(len(now.views))]

    def by_leaf(arrays: Any) -> list[Any]:
        return index.take(arrays, leaves)

    first_moments, first_vectors = zip(*first, strict=True)
    moments, vectors = by_leaf(first_moments), by_leaf(first_vectors)
    nu, structure = jax.tree.flatten(stored.rms.nu)
    for i, partition, eigenbases in _eigenbases_by_leaf(
        stored, partitions, old.motion.velocity
    ):
        new = now.partitions[i]
        given_up: list[jax.Array | None] = [None, None]
        for axis, eigenbasis in enumerate(eigenbases):
            if eigenbasis is None:
                continue
            if (
                new
                and new.view == partition.view
                and new.blocks[axis] == partition.blocks[axis]
            ):
                moments[i][axis], vectors[i][axis] = eigenbasis
            else:
                given_up[axis] = jnp.abs(eigenbasis.basis) ** 2
        nu[i] = matrices.map_matrices(bases.out_of, [partition], nu[i], [given_up])

    def stacked(arrays: Any, parts: Any) -> list[jax.Array]:
        """Returns the first stacks with `parts` in their blocks, which keeps their padding."""
        before = index.collect(leaves, by_leaf(arrays), arrays[0].dtype)
        after = index.collect(leaves, parts, arrays[0].dtype)
        return [a - b + c for a, b, c in zip(arrays, before, after, strict=True)]

    pairs = stacked(first_moments, moments), stacked(first_vectors, vectors)
    rms = stored.rms._replace(nu=jax.tree.unflatten(structure, nu))
    return BlockState(stored.age, rms, tuple(map(Eigenbasis, *pairs)))


def _eigenbases_by_leaf(
    stored: SoapState, partitions: Partitions, velocity: Any
) -> Any:
    """Yields the number, the blocks and the eigenbases of each leaf of matrices."""
    for number, members in enumerate(_groups(partitions, velocity).values()):
        start = 0
        for i, partition in members.items():
            rows = slice(start, start + partition.view.sizes[0])
            yield (
                i,
                partition,
                jax.tree.map(operator.itemgetter(rows), stored.frames[number]),
            )
            start = rows.stop
