"""SOAP's metric: Adam's, in the eigenbases of each matrix's gradients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, checks, meshes, trees
from optax_lydia._optimizers.rms import Rms, RmsState


class Frame(NamedTuple):
    """For the rows or the columns of a matrix: the mean of G Gᵀ, and its eigenvectors."""

    moments: Array
    basis: Array


# The frames of a leaf's rows and columns, or None for an axis that is not rotated.
Frames = tuple[Frame | None, Frame | None]


class SoapState(NamedTuple):
    """The steps since the bases were renewed, the rotated means, and each leaf's frames."""

    age: Array
    rms: RmsState
    frames: tuple[Frames, ...]


def scale_by_soap(rms: Rms, refresh: Any, max_dim: Any) -> optax.GradientTransformation:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""
    rms.check()
    if checks.is_concrete(refresh):
        refresh = checks.check_count("refresh", refresh)
    if checks.is_concrete(max_dim):
        max_dim = checks.check_count("max_dim", max_dim)

    def frame(length: int, dtype: jnp.dtype) -> Frame | None:
        if not checks.is_concrete(max_dim):
            raise TypeError(
                "max_dim decides the shapes of the state, so it cannot be traced. Under "
                'inject_hyperparams, pass static_args=("max_dim",).'
            )
        if not 1 < length <= max_dim:
            return None
        return Frame(jnp.zeros((length, length), dtype), jnp.eye(length, dtype=dtype))

    def frames_of(leaf: Array) -> Frames:
        if leaf.ndim < 2 or leaf.size == 0:
            return None, None
        rows, columns = _as_matrix(leaf.shape)
        return frame(rows, leaf.dtype), frame(columns, leaf.dtype)

    def init(params: optax.Params) -> SoapState:
        params = trees.widen(params)
        frames = tuple(map(frames_of, jax.tree.leaves(params)))
        # optax.tree.map_params finds what is not a parameter by an init without leaves.
        # There it needs a leaf in the frames' place.
        stand_in: Any = jnp.zeros(0)
        return SoapState(jnp.zeros((), jnp.int32), rms.init(params), frames or stand_in)

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        return meshes.automatically(
            _update, grads, state, rms, refresh, like=(grads, state)
        )

    return optax.GradientTransformation(init, update)


@jax.jit  # Or a loop without jit would compile the branches at every step.
def _update(
    grads: Any, state: SoapState, rms: Rms, refresh: Array
) -> tuple[Any, SoapState]:
    flat, structure = jax.tree.flatten(grads)
    frames = tuple(_learn(rms, *leaf) for leaf in zip(flat, state.frames, strict=True))
    nu = jax.tree.leaves(state.rms.nu)
    first, due = state.rms.weight == 0, state.age >= refresh

    def renew(nu: list[Array], frames: Any, how: Any) -> Any:
        pairs = [_renew(how, *leaf) for leaf in zip(nu, frames, strict=True)]
        return [v for v, _ in pairs], tuple(own for _, own in pairs)

    nu, frames = branching.when(first, lambda x: renew(*x, _eigenvectors), (nu, frames))
    nu, frames = branching.when(due, lambda x: renew(*x, _power_step), (nu, frames))

    rotated = jax.tree.unflatten(structure, map(_into_bases, flat, frames))
    means = rms.learn(rotated, state.rms._replace(nu=jax.tree.unflatten(structure, nu)))
    scaled = jax.tree.leaves(rms.apply(rotated, means))
    back = (
        _multiply(u, *(f and f.basis for f in own))
        for u, own in zip(scaled, frames, strict=True)
    )
    age = jnp.where(due, 0, state.age) + 1
    return jax.tree.unflatten(structure, back), SoapState(
        age, means, frames or state.frames
    )


def _learn(rms: Rms, g: Array, frames: Frames) -> Frames:
    if not any(frames):
        return frames
    g = jax.lax.stop_gradient(g).reshape(_as_matrix(g.shape))
    left, right = (
        frame and frame._replace(moments=rms.mean(frame.moments, _gram(matrix)))
        for frame, matrix in zip(frames, (g, g.T), strict=True)
    )
    return left, right


def _renew(how: Any, nu: Array, frames: Frames) -> tuple[Array, Frames]:
    """New bases. The second moments follow by the squared overlaps of old and new."""
    left, right = (
        frame and frame._replace(basis=_basis(how, frame)) for frame in frames
    )
    overlaps = (
        old and new and jnp.abs(_adjoint(new.basis) @ old.basis) ** 2
        for old, new in zip(frames, (left, right), strict=True)
    )
    return _multiply(nu, *overlaps), (left, right)


def _basis(how: Callable[[Frame], Array], frame: Frame) -> Array:
    """`how(frame)`, which a CPU computes for one member of a batch at a time.

    Before JAX 0.12, a batch of LAPACK calls can hang there: see docs/scaling.md.
    """
    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    frame = jax.lax.stop_gradient(frame)
    in_turn = jax.custom_batching.sequential_vmap(how)
    return jax.lax.platform_dependent(frame, cpu=in_turn, default=how)


def _eigenvectors(frame: Frame) -> Array:
    """By falling eigenvalue. Rounding would pick those of the null space at random."""
    moments = _normalized(frame.moments)
    values, vectors = jnp.linalg.eigh(moments)
    is_null = values < 32 * float(jnp.finfo(values.dtype).eps) * values[-1]
    null = _gram(jnp.where(is_null[None], vectors, 0))
    # Distinct negative eigenvalues there keep it as near the coordinate axes as can be.
    weights = jnp.linspace(1, 2, len(values), dtype=values.dtype).astype(null.dtype)
    return jnp.linalg.eigh(moments - (null * weights[None]) @ null)[1][:, ::-1]


def _power_step(frame: Frame) -> Array:
    """One QR iteration from the last basis, which is several times cheaper than eigh."""
    # The shift keeps the old vectors wherever the gradients have not been yet.
    shift = 8 * float(jnp.finfo(frame.basis.dtype).eps)
    images = _normalized(frame.moments) @ frame.basis + shift * frame.basis
    eigenvalues = jnp.sum(jnp.real(jnp.conj(frame.basis) * images), axis=0)
    return jnp.linalg.qr(images[:, jnp.argsort(-eigenvalues)])[0]


def _into_bases(g: Array, frames: Frames) -> Array:
    if not any(frames):
        return g
    rotated = _multiply(g, *(f and _adjoint(f.basis) for f in frames))
    # The rotation leaves rounding where it should leave zeros, which Adam's scaling
    # would blow up to full steps.
    size = jnp.abs(rotated)
    noise = 8 * float(jnp.finfo(g.dtype).eps) * jnp.max(size)
    return jnp.where(size < noise, 0, rotated)


def _multiply(leaf: Array, left: Array | None, right: Array | None) -> Array:
    """left · leaf · rightᵀ, with the leaf as a matrix."""
    if left is None and right is None:
        return leaf
    matrix = leaf.reshape(_as_matrix(leaf.shape))
    if left is not None:
        matrix = left.astype(leaf.dtype) @ matrix
    if right is not None:
        matrix = matrix @ right.astype(leaf.dtype).T
    return matrix.reshape(leaf.shape)


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:-1]), shape[-1]


def _normalized(moments: Array) -> Array:
    largest = jnp.max(jnp.abs(jnp.diagonal(moments)))
    return moments / jnp.where(largest > 0, largest, 1).astype(moments.dtype)


def _gram(matrix: Array) -> Array:
    return matrix @ _adjoint(matrix)


def _adjoint(matrix: Array) -> Array:
    return jnp.conj(matrix).T
