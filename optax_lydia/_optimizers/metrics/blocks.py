"""`lydia_auto`'s preconditioner: Adam's, in the eigenbases of blocks of each matrix.

Its time and memory are linear in the size of the model. On an accelerator, matrices of one
shape share their products, so the number of those does not grow with the depth.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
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
from optax_lydia._optimizers.state import BlockState, Eigenbasis, RmsState

# Early gradients turn fast, and stale bases and means then cost much of SOAP's lead. So
# the bases are renewed `_RENEWALS` times while the step count doubles, until they are
# `MOST_GAP` steps apart, and the second moments look back over a `_RECENT`th of the run.
_RENEWALS, MOST_GAP, _RECENT = 4, 32, 16
STEADY_AGE = _RENEWALS * MOST_GAP
_SAMPLES = 8  # The most gradients between two renewals that go into G Gᵀ.
_LAST_AGE = 2**16  # From here on the timetable repeats.
_LEAVES_AT_ONCE = 3  # This bounds the temporaries of the rotations.


class LazyGradient(Protocol):
    """A pytree, from which each leaf's gradient is computed where it is needed."""

    @property
    def given(self) -> list[Array]:
        """Arrays of their types."""

    def free(self, i: int, zero: Any = 0.0) -> Array:
        """Returns leaf i's gradient, which XLA computes only once `zero` is known."""


class Controls(NamedTuple):
    """What the rule decides in each step, for each leaf."""

    is_rotated: Array
    floors: list[Array]  # of the second moments, in shapes that broadcast


class _Group(NamedTuple):
    """The leaves whose matrices have one shape and dtype."""

    leaves: list[int]
    views: list[MatrixView]
    blocks: BlocksOfAxes

    def gather(self, leaves: Mapping[int, Array]) -> Array:
        """Returns the group's matrices as one batch."""
        pairs = zip(self.leaves, self.views, strict=True)
        return jnp.concatenate([view.matrices(leaves[i]) for i, view in pairs])

    def of(self, grads: LazyGradient, zero: Array) -> Array:
        """Returns the gradients of the group's matrices as one batch."""
        return self.gather({i: grads.free(i, zero) for i in self.leaves})

    def split(self, matrices: Array) -> dict[int, Array]:
        """Undoes `gather`."""
        parts = traffic.split(matrices, [view.sizes[0] for view in self.views])
        members = zip(self.leaves, self.views, parts, strict=True)
        return {i: view.leaf(part) for i, view, part in members}


def init(partitions: Partitions, params: Any, rms: Rms) -> BlockState:
    """Returns the first state, in which every basis is the identity."""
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
    partitions: Partitions,
    grads: LazyGradient,
    controls: Controls,
    state: BlockState,
    rms: Rms,
) -> tuple[list[Array], BlockState]:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    by_shape = _groups(partitions, grads.given)
    alone = [_Group([i], [p.view], p.blocks) for i, p in enumerate(partitions) if p]
    together, apart = (
        functools.partial(_update, groups, stacks.Index(partitions))
        for groups in (by_shape, alone)
    )
    if len(by_shape) == len(alone):
        return apart(grads, controls, state, rms)
    # A CPU has no launches to save, and a single matrix stays in its cache.
    return traffic.by_platform(grads, controls, state, rms, cpu=apart, default=together)


def _update(
    groups: list[_Group],
    index: stacks.Index,
    grads: LazyGradient,
    controls: Controls,
    state: BlockState,
    rms: Rms,
) -> tuple[list[Array], BlockState]:
    if groups:
        frames = _next_eigenbases(groups, index, grads, state, rms)
        state = state._replace(frames=frames)
    stacked = meshes.kept_whole([stack.basis for stack in state.frames])
    steps = state.age.astype(state.rms.weight.dtype)
    recent = rms._replace(b2=jnp.minimum(steps / (steps + _RECENT), rms.b2))
    u, nu = dict[int, Array](), jax.tree.leaves(state.rms.nu)

    def scale(i: int, g: Array) -> Array:
        """Returns Adam's step for a leaf."""
        step, nu[i] = _scaled(
            g, state.rms._replace(nu=nu[i]), controls.floors[i], recent
        )
        return step

    done: list[Array] = []
    all_vectors = index.take(stacked, [group.leaves for group in groups])
    flags = _per_matrix(controls.is_rotated, groups)
    for group, vectors, is_rotated in zip(groups, all_vectors, flags, strict=True):
        zero = traffic.zero_after(done, _LEAVES_AT_ONCE).astype(steps.dtype)
        vectors = _used(meshes.kept_whole(vectors), is_rotated & (zero == 0))
        rotated = group.split(bases.into(group.blocks, group.of(grads, zero), vectors))
        scaled = {i: scale(i, g) for i, g in rotated.items()}
        done.append(bases.out_of(group.blocks, group.gather(scaled), vectors))
        u |= group.split(done[-1])
    for i in sorted(set(range(len(nu))) - u.keys()):
        u[i] = scale(i, grads.free(i))
    age = jnp.where(state.age < _LAST_AGE, state.age, state.age - MOST_GAP) + 1
    means = RmsState(recent.mean(state.rms.weight, 1), nu)
    return [u[i] for i in range(len(nu))], state._replace(age=age, rms=means)


def _per_matrix(by_leaf: Array, groups: list[_Group]) -> list[Array]:
    """Returns, for each group, its leaves' values repeated for each of their matrices."""
    if not groups:
        return []
    leaves = [
        np.repeat(group.leaves, [view.sizes[0] for view in group.views])
        for group in groups
    ]
    return traffic.split(by_leaf[np.concatenate(leaves)], list(map(len, leaves)))


@jax.jit  # Leaves of one shape are traced and lowered once.
def _scaled(g: Array, means: RmsState, floor: Array, rms: Rms) -> tuple[Any, Any]:
    """Returns the step, and the next second moments."""
    old = jnp.asarray(means.nu)
    floor = (floor * means.weight).astype(old.dtype)
    means = rms.learn(g, means._replace(nu=jnp.where(old < floor, floor, old)))
    return rms.apply(g, means), means.nu


@jax.jit
def _used(vectors: Any, is_rotated: Array) -> bases.RowsAndColumns:
    """Returns each matrix's bases, or the identity where it is not rotated."""

    def of_axis(basis: Array) -> Array:
        axes = jnp.eye(basis.shape[-1], dtype=basis.dtype)[None, None]
        return jnp.where(is_rotated[:, None, None, None], basis, axes)

    return jax.tree.map(of_axis, vectors)


def _groups(partitions: Partitions, leaves: Sequence[Array]) -> list[_Group]:
    groups: dict[Any, _Group] = {}
    for i, (partition, leaf) in enumerate(zip(partitions, leaves, strict=True)):
        if partition:
            kind = partition.view.sizes[1:], leaf.dtype
            group = groups.setdefault(kind, _Group([], [], partition.blocks))
            group.leaves.append(i)
            group.views.append(partition.view)
    return list(groups.values())


def _next_eigenbases(
    groups: list[_Group],
    index: stacks.Index,
    grads: LazyGradient,
    state: BlockState,
    rms: Rms,
) -> tuple[Eigenbasis, ...]:
    gap = _gap_between_renewals(state.age)
    stride = jnp.maximum(gap // _SAMPLES, 1)
    mean = rms._replace(b2=rms.b2 ** stride.astype(state.rms.weight.dtype)).mean

    def learn(moments: list[Array]) -> list[Array]:
        grams: list[Any] = []
        for group in groups:
            done = [jax.tree.leaves(gram)[-1] for gram in grams[-_LEAVES_AT_ONCE:]]
            zero = traffic.zero_after(done, _LEAVES_AT_ONCE).astype(
                state.rms.weight.dtype
            )
            grams.append(bases.grams(group.blocks, group.of(grads, zero)))
        leaves = [group.leaves for group in groups]
        stacked = index.collect(leaves, meshes.kept_whole(grams), moments[0].dtype)
        return list(map(mean, moments, meshes.kept_whole(stacked)))

    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    old, grads = jax.lax.stop_gradient((state.frames, grads))
    moments = branching.in_place_when(
        state.age % stride == 0, learn, [stack.moments for stack in old]
    )
    renew = functools.partial(_renewed, state.age == 0, moments)
    vectors = branching.in_place_when(
        state.age % gap == 0, renew, [stack.basis for stack in old]
    )
    return tuple(map(Eigenbasis, moments, vectors))


def _gap_between_renewals(age: Array) -> Array:
    doublings = 31 - jax.lax.clz(jnp.maximum(age // _RENEWALS, 1))
    return jnp.minimum(1 << doublings, MOST_GAP)


def _renewed(
    is_first: Array, moments: list[Array], vectors: list[Array]
) -> list[Array]:
    """Returns the refined bases.

    The first renewal starts from the identity, also in a state that was reset to zeros.
    """
    renewed = []
    for stack in map(Eigenbasis, moments, vectors):
        if stack.basis.ndim:
            axes = jnp.eye(stack.basis.shape[-1], dtype=stack.basis.dtype)[None]
            start = stack._replace(basis=jnp.where(is_first, axes, stack.basis))
            stack = stack._replace(basis=meshes.kept_whole(jacobi.refined(start)))
        renewed.append(stack.basis)
    return renewed
