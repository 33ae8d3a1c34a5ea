"""Opening checkpoints that hold version 1 of `lydia_auto`'s state.

Version 1 read every leaf as (all the rest) x (last axis), in blocks of at most 128. It kept
the eigenbases of all matrices of one shape and dtype together, as matrix x block x size x size.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._optimizers.auto import layout, rule
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import bases, matrices, stacks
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
    find_states,
)

_OLD_BLOCK, _OLD_LONGEST_AXIS = 128, 8192


def upgrade_state(
    fresh_state: optax.OptState,
    restore: Callable[[optax.OptState], optax.OptState],
    *,
    dimension_numbers: Any = None,
) -> optax.OptState:
    """Loads a checkpoint of `lydia_auto` whose state has no `gain`, and converts it.

    The counts, the average, the velocity, the energies and the means carry over. So do
    the bases of each axis that is cut into the same blocks as before. The others start
    again from the axes, and every gain starts at 1.

    Args:
        fresh_state: `optimizer.init(params)`, or any tree that holds it, such as a Flax
            `TrainState`. `lydia_auto` may sit inside chains and wrappers.
        restore: Gets that tree in the old layout, and returns it as the checkpoint has it.
            With Flax it is `lambda old: flax.serialization.from_bytes(old, data)`, with
            Orbax `lambda old: checkpointer.restore(path, old)`, and with pickle
            `lambda _: pickle.loads(data)`.
        dimension_numbers: As `lydia_auto` got it.

    Returns:
        The stored tree, in the layout of `fresh_state`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import lydia_auto, upgrade_state
        >>> fresh = lydia_auto().init(jnp.ones((3, 2)))
        >>> state = upgrade_state(fresh, lambda old: old._replace(count=jnp.int32(70)))
        >>> print(state.count, state.gain)
        70 1.0
    """
    if not find_states(fresh_state, LydiaAutoState):
        raise ValueError(
            "upgrade_state found no state of lydia_auto in its first argument. Pass "
            "optimizer.init(params). The other optimizers' checkpoints load as they are."
        )

    def is_ours(node: Any) -> bool:
        return isinstance(node, LydiaAutoState)

    def as_old(node: Any) -> Any:
        return _old_template(node, dimension_numbers) if is_ours(node) else node

    def as_new(node: Any, stored: Any) -> Any:
        is_old = isinstance(stored, AutoState)
        return _converted(stored, node, dimension_numbers) if is_old else stored

    restored = restore(jax.tree.map(as_old, fresh_state, is_leaf=is_ours))
    return jax.tree.map(as_new, fresh_state, restored, is_leaf=is_ours)


def _old_partitions(tree: Any, dimension_numbers: Any) -> Partitions:
    def blocks(length: int) -> Blocks | None:
        number = math.ceil(length / _OLD_BLOCK)
        return Blocks(length, number) if 1 < length <= _OLD_LONGEST_AXIS else None

    def partition(view: MatrixView | None) -> BlockPartition | None:
        if view is None:
            return None
        _, rows, columns = view.sizes
        return BlockPartition(view, (blocks(rows), blocks(columns)))

    return list(
        map(partition, matrices.views(tree, dimension_numbers, matrices.by_last_axis))
    )


def _old_groups(
    partitions: Partitions, velocity: Any
) -> dict[Any, dict[int, BlockPartition]]:
    """The leaves that shared their eigenbases, by the dtype and the size of their matrices."""
    groups: dict[Any, dict[int, BlockPartition]] = {}
    for i, (partition, leaf) in enumerate(
        zip(partitions, jax.tree.leaves(velocity), strict=True)
    ):
        if partition:
            dtype = jnp.promote_types(leaf.dtype, jnp.float32)
            groups.setdefault((dtype, *partition.view.sizes[1:]), {})[i] = partition
    return groups


def _old_template(fresh: LydiaAutoState, dimension_numbers: Any) -> AutoState:
    partitions = _old_partitions(fresh.average, dimension_numbers)
    shapes = [partition.view.batch_shape for partition in partitions if partition]
    factors: Any = tuple(jnp.zeros(shape, fresh.rate.dtype) for shape in shapes)

    def frames_of(
        dtype: jnp.dtype, members: list[BlockPartition]
    ) -> tuple[Eigenbasis | None, ...]:
        height = sum(partition.view.sizes[0] for partition in members)

        def frame(blocks: Blocks | None) -> Eigenbasis | None:
            if blocks is None:
                return None
            shape = (height, blocks.number, blocks.size, blocks.size)
            return Eigenbasis(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

        return tuple(map(frame, members[0].blocks))

    groups = _old_groups(partitions, fresh.motion.velocity)
    frames: Any = tuple(frames_of(k[0], list(g.values())) for k, g in groups.items())
    if not partitions:  # as in a part of `optax.partition` that has no leaves
        factors = frames = jnp.zeros(0)
    inner = fresh.motion.metric
    if isinstance(inner, BlockState):
        inner = SoapState(inner.age, inner.rms, frames)
    motion = fresh.motion._replace(metric=RelativeState(factors, inner))
    kept = {name: getattr(fresh, name) for name in AutoState._fields}
    return AutoState(**kept)._replace(motion=motion)


def _converted(
    old: AutoState, fresh: LydiaAutoState, dimension_numbers: Any
) -> LydiaAutoState:
    old = jax.tree.map(jnp.asarray, old)
    now = layout.of_state(fresh, dimension_numbers)
    partitions = _old_partitions(fresh.average, dimension_numbers)
    stored: Any = old.motion.metric
    metric = stored.inner
    if now.rotate != isinstance(metric, SoapState):
        raise ValueError(
            f"The checkpoint was made with rotate={not now.rotate}. Make the fresh "
            "state with the same arguments."
        )
    if now.rotate:
        metric = _converted_metric(old, partitions, fresh, now)
    last = jnp.maximum(old.count - 1, 0), old.seen - 1
    # The decrease F with which the rate goes on where it was.
    decrease = old.rate * old.mean_slope / rule.POLYAK[now.rotate].of_decrease
    return fresh._replace(
        **old._asdict() | {"motion": old.motion._replace(metric=metric)},
        step_size=old.rate * rule.annealing(*last, old.rate.dtype),
        shed=decrease,
        most_shed=decrease,
        factors=_converted_factors(stored.factors, partitions, fresh, now),
    )


def _converted_factors(
    stored: Any, partitions: Partitions, fresh: LydiaAutoState, now: Layout
) -> jax.Array:
    """Whatever is a matrix now was one before, and a leaf holds as many as it did."""
    if not any(now.views):
        return fresh.factors
    views = [
        view for view, partition in zip(now.views, partitions, strict=True) if partition
    ]
    pairs = zip(views, stored, strict=True)
    return jnp.concatenate([factors.ravel() for view, factors in pairs if view])


def _converted_metric(
    old: AutoState, partitions: Partitions, fresh: LydiaAutoState, now: Layout
) -> BlockState:
    stored = old.motion.metric.inner
    first: Any = fresh.motion.metric
    index = stacks.Index(now.partitions)
    leaves = [[i] for i in range(len(now.views))]

    def by_leaf(arrays: list[jax.Array]) -> list[Any]:
        return [index.take(arrays, leaf) for leaf in leaves]

    moments, vectors = (by_leaf(_all(first, field)) for field in Eigenbasis._fields)
    nu, structure = jax.tree.flatten(stored.rms.nu)
    for i, (partition, frames) in _old_frames(
        stored, partitions, old.motion.velocity
    ).items():
        new = now.partitions[i]
        given_up: list[jax.Array | None] = [None, None]
        for side, frame in enumerate(frames):
            if frame is None:
                continue
            if (
                new
                and new.view == partition.view
                and new.blocks[side] == partition.blocks[side]
            ):
                moments[i][side], vectors[i][side] = frame
            else:
                given_up[side] = jnp.abs(frame.basis) ** 2
        nu[i] = matrices.map_matrices(bases.out_of, [partition], nu[i], [given_up])

    def stacked(field: str, pairs: Any) -> list[jax.Array]:
        """The fresh stacks, with `pairs` in their blocks. That keeps their padding."""
        arrays = _all(first, field)
        collect = functools.partial(index.collect, leaves, dtype=arrays[0].dtype)
        before = collect(by_leaf(arrays))
        return jax.tree.map(lambda a, b, c: a - b + c, arrays, before, collect(pairs))

    new_frames = map(Eigenbasis, stacked("moments", moments), stacked("basis", vectors))
    rms = stored.rms._replace(nu=jax.tree.unflatten(structure, nu))
    return BlockState(stored.age, rms, tuple(new_frames))


def _all(state: BlockState, field: str) -> list[jax.Array]:
    return [getattr(frame, field) for frame in state.frames]


def _old_frames(
    stored: SoapState, partitions: Partitions, velocity: Any
) -> dict[int, Any]:
    """For each leaf of matrices, its partition and its part of its group's eigenbases."""
    found = {}
    for number, members in enumerate(_old_groups(partitions, velocity).values()):
        start = 0
        for i, partition in members.items():
            rows = slice(start, start + partition.view.sizes[0])
            part = jax.tree.map(operator.itemgetter(rows), stored.frames[number])
            found[i], start = (partition, part), rows.stop
    return found
