"""The metric of `lydia_soap`: Adam's, in the eigenbases of each matrix's whole axes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, checks, meshes, trees
from optax_lydia._optimizers import boundary
from optax_lydia._optimizers.metrics import bases, eigen, matrices
from optax_lydia._optimizers.metrics.matrices import Blocks, Cut, View
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.state import Eigenbasis, SoapState

Cuts = tuple[Cut | None, ...]


def whole_axes(rms: Rms, refresh: Any, max_dim: Any) -> optax.GradientTransformation:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    rms.check()
    if checks.is_concrete(refresh):
        refresh = checks.check_count("refresh", refresh)
    if checks.is_concrete(max_dim):
        max_dim = checks.check_count("max_dim", max_dim)

    def init(params: optax.Params) -> SoapState:
        params = trees.widen(params)

        def first_frames(cut: Cut | None, leaf: Array) -> tuple[Eigenbasis | None, ...]:
            return tuple(
                None if blocks is None else _first_frame(blocks.size, leaf.dtype)
                for blocks in (cut.blocks if cut else (None, None))
            )

        frames: Any = map(first_frames, _cuts(params, max_dim), jax.tree.leaves(params))
        frames = boundary.not_parameters(tuple(frames), params)
        return SoapState(jnp.zeros((), jnp.int32), rms.init(params), frames)

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        step = functools.partial(_update, _cuts(grads, max_dim))
        return meshes.automatically(
            step, grads, state, rms, refresh, like=(grads, state)
        )

    return optax.GradientTransformation(init, update)


def _cuts(tree: Any, max_dim: Any) -> Cuts:
    """None for a leaf of which no axis is rotated."""

    def whole(length: int) -> Blocks | None:
        if not checks.is_concrete(max_dim):
            raise TypeError(
                "max_dim decides the shapes of the state, so it cannot be traced. Under "
                'inject_hyperparams, pass static_args=("max_dim",).'
            )
        return Blocks(length, 1) if 1 < length <= max_dim else None

    def cut(view: View | None) -> Cut | None:
        if view is None:
            return None
        _, rows, columns = view.sizes
        blocks = whole(rows), whole(columns)
        return Cut(view, blocks) if any(blocks) else None

    return tuple(map(cut, matrices.views(tree, None, matrices.by_last_axis)))


def _first_frame(size: int, dtype: jnp.dtype) -> Eigenbasis:
    return Eigenbasis(jnp.zeros((size, size), dtype), jnp.eye(size, dtype=dtype))


# Or a loop without jit would compile the branches at every step.
@functools.partial(jax.jit, static_argnums=0)
def _update(
    cuts: Cuts, grads: Any, state: SoapState, rms: Rms, refresh: Array
) -> tuple[Any, SoapState]:
    is_first, is_due = state.rms.weight == 0, state.age >= refresh
    state = state._replace(age=jnp.where(is_due, 0, state.age) + 1)
    if not any(cuts):
        means = rms.learn(grads, state.rms)
        return rms.apply(grads, means), state._replace(rms=means)

    learn = functools.partial(_learn, rms)
    frames = map(learn, cuts, jax.tree.leaves(grads), state.frames)
    state = state._replace(frames=tuple(frames))
    for now, how in ((is_first, eigen.eigenvectors), (is_due, eigen.power_step)):
        state = branching.when(now, functools.partial(_renew, how, cuts), state)

    pairs = _bases(state.frames)
    rotated = matrices.map_cuts(bases.into, cuts, grads, pairs)
    means = rms.learn(rotated, state.rms)
    u = matrices.map_cuts(bases.out_of, cuts, rms.apply(rotated, means), pairs)
    return u, state._replace(rms=means)


def _learn(rms: Rms, cut: Cut | None, g: Array, frames: Any) -> Any:
    if cut is None:
        return frames
    return tuple(
        None
        if frame is None
        else Eigenbasis(rms.mean(frame.moments, gram[0, 0]), frame.basis)
        for frame, gram in zip(frames, bases.grams(cut, g), strict=True)
    )


def _renew(
    how: Callable[[Eigenbasis], Array], cuts: Cuts, state: SoapState
) -> SoapState:
    """New bases, which the second moments follow."""
    rotated = [frame for pair in state.frames for frame in pair if frame]
    found = iter(eigen.renewed(how, rotated))
    frames: Any = tuple(
        tuple(
            None if frame is None else frame._replace(basis=next(found))
            for frame in pair
        )
        for pair in state.frames
    )
    old, new = _bases(state.frames), _bases(frames)
    nu = matrices.map_cuts(bases.moved, cuts, state.rms.nu, old, new)
    return SoapState(state.age, state.rms._replace(nu=nu), frames)


def _bases(frames: Any) -> list[bases.Pair]:
    """Each as that of one matrix with one block."""
    return [
        [None if frame is None else frame.basis[None, None] for frame in pair]
        for pair in frames
    ]
