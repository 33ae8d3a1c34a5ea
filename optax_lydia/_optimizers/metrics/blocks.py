"""The metric of `lydia_auto`: Adam's, in the eigenbases of blocks of each matrix.

Its time and memory are linear in the size of the model.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching, meshes, trees
from optax_lydia._optimizers.metrics import bases, jacobi, matrices, stacks
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.metrics.stacks import Cuts
from optax_lydia._optimizers.state import BlockState, Eigenbasis

# Early gradients turn fast, and stale bases and means then cost much of SOAP's gain. So
# the bases are renewed `_RENEWALS` times while the step count doubles, until they are
# `_MOST_GAP` steps apart, and the second moments look back over a `_RECENT`th of the run.
_RENEWALS, _MOST_GAP, _RECENT = 4, 32, 16
_SAMPLES = 8  # The most gradients between two renewals that go into G Gᵀ.
_LAST_AGE = 2**16  # From here on the timetable repeats.


def init(cuts: Cuts, params: Any, rms: Rms) -> BlockState:
    """Every basis starts as the axes themselves."""
    pairs = zip(cuts, jax.tree.leaves(params), strict=True)
    dtype = trees.promote(jnp.float32, *(leaf for cut, leaf in pairs if cut))

    def first_frames(shape: tuple[int, ...]) -> Eigenbasis:
        moments = jnp.zeros(shape, dtype)
        basis = moments + (jnp.eye(shape[-1], dtype=dtype)[None] if shape else 0)
        return Eigenbasis(
            *(meshes.spread_like(array, params) for array in (moments, basis))
        )

    frames = tuple(map(first_frames, stacks.shapes(cuts)))
    return BlockState(jnp.zeros((), jnp.int32), rms.init(params), frames)


def update(
    cuts: Cuts, grads: Any, state: BlockState, rms: Rms
) -> tuple[Any, BlockState]:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    frames = _next_frames(cuts, grads, state, rms) if any(cuts) else state.frames
    pairs = stacks.distribute(cuts, [frame.basis for frame in frames])
    rotated = matrices.map_cuts(bases.into, cuts, grads, pairs)
    steps = state.age.astype(state.rms.weight.dtype)
    recent = rms._replace(b2=jnp.minimum(steps / (steps + _RECENT), rms.b2))
    means = recent.learn(rotated, state.rms)
    u = matrices.map_cuts(bases.out_of, cuts, rms.apply(rotated, means), pairs)
    age = jnp.where(state.age < _LAST_AGE, state.age, state.age - _MOST_GAP) + 1
    return u, BlockState(age, means, frames)


def _next_frames(cuts: Cuts, grads: Any, state: BlockState, rms: Rms) -> Any:
    gap = _gap_between_renewals(state.age)
    stride = jnp.maximum(gap // _SAMPLES, 1)
    mean = rms._replace(b2=rms.b2 ** stride.astype(state.rms.weight.dtype)).mean

    def learn(frames: tuple[Eigenbasis, ...]) -> tuple[Eigenbasis, ...]:
        pairs = zip(cuts, jax.tree.leaves(grads), strict=True)
        grams = [bases.grams(cut, g) if cut else () for cut, g in pairs]
        stacked = stacks.collect(cuts, grams, frames[0].moments.dtype)
        learned = tuple(
            frame._replace(moments=mean(frame.moments, gram))
            for frame, gram in zip(frames, stacked, strict=True)
        )
        return branching.when(state.age % gap == 0, _renew, learned)

    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    frames = jax.lax.stop_gradient(state.frames)
    return branching.when(state.age % stride == 0, learn, frames)


def _gap_between_renewals(age: Array) -> Array:
    doublings = 31 - jax.lax.clz(jnp.maximum(age // _RENEWALS, 1))
    return jnp.minimum(1 << doublings, _MOST_GAP)


def _renew(frames: tuple[Eigenbasis, ...]) -> tuple[Eigenbasis, ...]:
    return tuple(
        frame._replace(basis=jacobi.refined(frame)) if frame.basis.ndim else frame
        for frame in frames
    )
