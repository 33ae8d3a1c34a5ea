"""`lydia_soap`'s preconditioner: Adam's, in the eigenbases of each matrix's whole axes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, checks, meshes, trees
from optax_lydia._optimizers import boundary
from optax_lydia._optimizers.metrics import bases, eigen, matrices
from optax_lydia._optimizers.metrics.matrices import (
    BlockPartition,
    Blocks,
    MatrixView,
    Partitions,
)
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.state import Eigenbasis, SoapState


def whole_axes(rms: Rms, refresh: Any, max_dim: Any) -> optax.GradientTransformation:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    rms.check()
    if checks.is_concrete(refresh):
        refresh = checks.check_count("refresh", refresh)
    if checks.is_concrete(max_dim):
        max_dim = checks.check_count("max_dim", max_dim)

    def init(params: optax.Params) -> SoapState:
        params = trees.widen(params)

        def first_eigenbases(
            partition: BlockPartition | None, leaf: Array
        ) -> tuple[Eigenbasis | None, ...]:
            return tuple(
                None if blocks is None else _first_eigenbasis(blocks.size, leaf.dtype)
                for blocks in (partition.blocks if partition else (None, None))
            )

        eigenbases: Any = map(
            first_eigenbases, _partitions(params, max_dim), jax.tree.leaves(params)
        )
        eigenbases = boundary.not_parameters(tuple(eigenbases), params)
        return SoapState(jnp.zeros((), jnp.int32), rms.init(params), eigenbases)

    def update(
        grads: Any, state: Any, params: Any = None, *, is_held_back: Any
    ) -> tuple[Any, SoapState]:
        partitions = _partitions(grads, max_dim)
        _check_shapes(partitions, grads, state)
        given = dict(jax.tree.leaves_with_path(is_held_back))
        held = [given.get(path, False) for path, _ in jax.tree.leaves_with_path(grads)]
        step = functools.partial(_update, partitions)
        return meshes.automatically(
            step, grads, state, rms, refresh, held, like=(grads, state)
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _check_shapes(partitions: Partitions, grads: Any, state: SoapState) -> None:
    paths = [path for path, _ in jax.tree.leaves_with_path(grads)]
    for path, partition, pair in zip(
        paths, partitions, state.frames if paths else (), strict=True
    ):
        axes = partition.blocks if partition else (None, None)
        needed = [None if blocks is None else blocks.size for blocks in axes]
        if needed != [None if stored is None else len(stored.basis) for stored in pair]:
            raise ValueError(boundary.resized(jax.tree_util.keystr(path)))


def _partitions(tree: Any, max_dim: Any) -> Partitions:
    """Returns each leaf's blocks, or None for a leaf of which no axis is rotated."""

    def whole(length: int) -> Blocks | None:
        if not checks.is_concrete(max_dim):
            raise TypeError(
                "max_dim decides the shapes of the state, so it cannot be traced. Under "
                'inject_hyperparams, pass static_args=("max_dim",).'
            )
        return Blocks(length, 1) if 1 < length <= max_dim else None

    def partition(view: MatrixView | None) -> BlockPartition | None:
        if view is None:
            return None
        _, rows, columns = view.sizes
        blocks = whole(rows), whole(columns)
        return BlockPartition(view, blocks) if any(blocks) else None

    return tuple(map(partition, matrices.views(tree, None, matrices.by_last_axis)))


def _first_eigenbasis(size: int, dtype: jnp.dtype) -> Eigenbasis:
    return Eigenbasis(jnp.zeros((size, size), dtype), jnp.eye(size, dtype=dtype))


# Or a loop without jit would compile the branches at every step.
@functools.partial(jax.jit, static_argnums=0)
def _update(
    partitions: Partitions,
    grads: Any,
    state: SoapState,
    rms: Rms,
    refresh: Array,
    held: list[Array],
) -> tuple[Any, SoapState]:
    is_first, is_due = state.rms.weight == 0, state.age >= refresh
    state = state._replace(age=jnp.where(is_due, 0, state.age) + 1)
    if not any(partitions):
        means = rms.learn(grads, state.rms)
        return rms.apply(grads, means), state._replace(rms=means)

    learn = functools.partial(_learn, rms)
    eigenbases = map(learn, partitions, jax.tree.leaves(grads), state.frames)
    state = state._replace(frames=tuple(eigenbases))
    for now, how in ((is_first, eigen.eigenvectors), (is_due, eigen.power_step)):
        state = branching.when(now, functools.partial(_renew, how, partitions), state)

    is_any_held = jnp.array(list(itertools.compress(held, partitions))).any()
    state = branching.when(
        is_any_held, functools.partial(_unrotate, partitions, held), state
    )

    pairs = _bases(state.frames)
    rotated = matrices.map_matrices(bases.into, partitions, grads, pairs)
    means = rms.learn(rotated, state.rms)
    u = matrices.map_matrices(
        bases.out_of, partitions, rms.apply(rotated, means), pairs
    )
    return u, state._replace(rms=means)


def _learn(
    rms: Rms, partition: BlockPartition | None, g: Array, eigenbases: Any
) -> Any:
    if partition is None:
        return eigenbases
    grams = bases.grams(partition.blocks, partition.view.matrices(g))
    return tuple(
        None
        if eigenbasis is None
        else Eigenbasis(rms.mean(eigenbasis.moments, gram[0, 0]), eigenbasis.basis)
        for eigenbasis, gram in zip(eigenbases, grams, strict=True)
    )


def _renew(
    how: Callable[[Eigenbasis], Array], partitions: Partitions, state: SoapState
) -> SoapState:
    """Returns the state with the bases that `how` finds."""
    rotated = [eigenbasis for pair in state.frames for eigenbasis in pair if eigenbasis]
    found = iter(eigen.renewed(how, rotated))
    eigenbases: Any = tuple(
        tuple(
            None if eigenbasis is None else eigenbasis._replace(basis=next(found))
            for eigenbasis in pair
        )
        for pair in state.frames
    )
    return _with_eigenbases(partitions, eigenbases, state)


def _unrotate(partitions: Partitions, held: list[Array], state: SoapState) -> SoapState:
    """Returns the state with the identity as the bases of matrices that are held back.

    The gradient of an entry that cannot move never fades, and a rotation would spread it
    over the others. A matrix learns its bases anew once it is free.
    """

    def of_leaf(is_held: Array, pair: Any) -> Any:
        axes = [
            None
            if side is None
            else _first_eigenbasis(len(side.basis), side.basis.dtype)
            for side in pair
        ]
        return optax.tree.where(is_held, tuple(axes), pair)

    return _with_eigenbases(partitions, tuple(map(of_leaf, held, state.frames)), state)


def _with_eigenbases(
    partitions: Partitions, eigenbases: Any, state: SoapState
) -> SoapState:
    """Returns the state with new bases, and its second moments moved into them."""
    old, new = _bases(state.frames), _bases(eigenbases)
    nu = matrices.map_matrices(bases.moved, partitions, state.rms.nu, old, new)
    return SoapState(state.age, state.rms._replace(nu=nu), eigenbases)


def _bases(eigenbases: Any) -> list[bases.RowsAndColumns]:
    """Returns the bases, each shaped as that of one matrix with one block."""
    return [
        [
            None if eigenbasis is None else eigenbasis.basis[None, None]
            for eigenbasis in pair
        ]
        for pair in eigenbases
    ]
