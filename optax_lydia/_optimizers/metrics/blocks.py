"""`lydia_auto`'s preconditioner: Adam's, in the eigenbases of blocks of each matrix.

Its time and memory are linear in the size of the model. On an accelerator, matrices of one
shape share their products, so the number of those does not grow with the depth.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching, meshes, trees
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.metrics import bases, jacobi, stacks
from optax_lydia._optimizers.metrics.matrices import (
    BlocksOfAxes,
    MatrixView,
    Partitions,
)
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.state import BlockState, Eigenbasis

# Early gradients turn fast, and stale bases and means then cost much of SOAP's lead. So
# the bases are renewed `_RENEWALS` times while the step count doubles, until they are
# `MOST_GAP` steps apart, and the second moments look back over a `_RECENT`th of the run.
_RENEWALS, MOST_GAP, _RECENT = 4, 32, 16
STEADY_AGE = _RENEWALS * MOST_GAP
_SAMPLES = 8  # The most gradients between two renewals that go into G Gᵀ.
_LAST_AGE = 2**16  # From here on the timetable repeats.


class _Group(NamedTuple):
    """The leaves whose matrices have one shape and dtype."""

    leaves: list[int]
    views: list[MatrixView]
    blocks: BlocksOfAxes

    def gather(self, leaves: Sequence[Array]) -> Array:
        """Their matrices as one batch."""
        pairs = zip(self.leaves, self.views, strict=True)
        return jnp.concatenate([view.matrices(leaves[i]) for i, view in pairs])

    def scatter(self, matrices: Array, leaves: list[Array]) -> None:
        """Undoes `gather`, into the list."""
        parts = traffic.split(matrices, [view.sizes[0] for view in self.views])
        for i, view, part in zip(self.leaves, self.views, parts, strict=True):
            leaves[i] = view.leaf(part)


def init(partitions: Partitions, params: Any, rms: Rms) -> BlockState:
    """Every basis starts as the axes themselves."""
    pairs = zip(partitions, jax.tree.leaves(params), strict=True)
    dtype = trees.promote(jnp.float32, *(leaf for blocks, leaf in pairs if blocks))

    def first_stack(shape: tuple[int, ...]) -> Eigenbasis:
        moments = jnp.zeros(shape, dtype)
        basis = moments + (jnp.eye(shape[-1], dtype=dtype)[None] if shape else 0)
        # Every step reads the bases, so each device has them all. Only renewals read
        # the moments.
        return Eigenbasis(
            meshes.spread_like(moments, params), meshes.whole_beside(basis, params)
        )

    eigenbases = tuple(map(first_stack, stacks.shapes(partitions)))
    return BlockState(jnp.zeros((), jnp.int32), rms.init(params), eigenbases)


def update(
    partitions: Partitions, grads: list[Array], state: BlockState, rms: Rms
) -> tuple[list[Array], BlockState]:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    by_shape = _groups(partitions, grads)
    alone = [_Group([i], [p.view], p.blocks) for i, p in enumerate(partitions) if p]
    together, apart = (
        functools.partial(_update, groups, stacks.Index(partitions))
        for groups in (by_shape, alone)
    )
    if len(by_shape) == len(alone):
        return apart(grads, state, rms)
    # A CPU has no launches to save, and a single matrix stays in its cache.
    return traffic.by_platform(grads, state, rms, cpu=apart, default=together)


def _update(
    groups: list[_Group],
    index: stacks.Index,
    grads: list[Array],
    state: BlockState,
    rms: Rms,
) -> tuple[list[Array], BlockState]:
    if groups:
        state = state._replace(
            frames=_next_eigenbases(groups, index, grads, state, rms)
        )
    stacked = meshes.kept_whole([stack.basis for stack in state.frames])
    vectors = meshes.kept_whole([index.take(stacked, group.leaves) for group in groups])

    def rotated(rotation: Any, leaves: list[Array]) -> list[Array]:
        results = list(leaves)
        for group, own in zip(groups, vectors, strict=True):
            group.scatter(rotation(group.blocks, group.gather(leaves), own), results)
        return results

    steps = state.age.astype(state.rms.weight.dtype)
    recent = rms._replace(b2=jnp.minimum(steps / (steps + _RECENT), rms.b2))
    g = rotated(bases.into, grads)
    means = recent.learn(g, state.rms)
    u = rotated(bases.out_of, rms.apply(g, means))
    age = jnp.where(state.age < _LAST_AGE, state.age, state.age - MOST_GAP) + 1
    return u, state._replace(age=age, rms=means)


def _groups(partitions: Partitions, leaves: Sequence[Array]) -> list[_Group]:
    groups: dict[Any, _Group] = {}
    for i, (own, leaf) in enumerate(zip(partitions, leaves, strict=True)):
        if own:
            kind = own.view.sizes[1:], leaf.dtype
            group = groups.setdefault(kind, _Group([], [], own.blocks))
            group.leaves.append(i)
            group.views.append(own.view)
    return list(groups.values())


def _next_eigenbases(
    groups: list[_Group],
    index: stacks.Index,
    grads: list[Array],
    state: BlockState,
    rms: Rms,
) -> tuple[Eigenbasis, ...]:
    gap = _gap_between_renewals(state.age)
    stride = jnp.maximum(gap // _SAMPLES, 1)
    mean = rms._replace(b2=rms.b2 ** stride.astype(state.rms.weight.dtype)).mean

    def learn(old: tuple[Eigenbasis, ...]) -> tuple[Eigenbasis, ...]:
        grams = [bases.grams(group.blocks, group.gather(grads)) for group in groups]
        leaves = [group.leaves for group in groups]
        stacked = index.collect(leaves, meshes.kept_whole(grams), old[0].moments.dtype)
        stacked = meshes.kept_whole(stacked)
        learned = tuple(
            stack._replace(moments=mean(stack.moments, gram))
            for stack, gram in zip(old, stacked, strict=True)
        )
        return branching.when(state.age % gap == 0, _renew, learned)

    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    old = jax.lax.stop_gradient(state.frames)
    return branching.when(state.age % stride == 0, learn, old)


def _gap_between_renewals(age: Array) -> Array:
    doublings = 31 - jax.lax.clz(jnp.maximum(age // _RENEWALS, 1))
    return jnp.minimum(1 << doublings, MOST_GAP)


def _renew(old: tuple[Eigenbasis, ...]) -> tuple[Eigenbasis, ...]:
    return tuple(
        stack._replace(basis=meshes.kept_whole(jacobi.refined(stack)))
        if stack.basis.ndim
        else stack
        for stack in old
    )
