"""The eigenbases of a matrix's gradients: finding them, and changing to them.

Every product states its precision. At an accelerator's default, a rotation would leave
rounding where it should leave zeros, and Adam's scaling would blow that up.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._optimizers.metrics.matrices import Blocks
from optax_lydia._optimizers.state import Frame


def gram(matrix: Array) -> Array:
    """G Gᵀ."""
    return product(matrix, adjoint(matrix))


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(matrix).mT


def overlaps(new: Array, old: Array) -> Array:
    """What takes second moments from the old basis to the new."""
    return jnp.abs(product(adjoint(new), old)) ** 2


def multiply(
    stack: Array, blocks: Sequence[Blocks | None], factors: Sequence[Array | None]
) -> Array:
    """left · matrix · rightᵀ for each matrix, where the factors are block diagonal."""
    for cut, factor in zip(blocks, factors, strict=True):
        if cut is not None and factor is not None:
            stack = cut.join(product(factor.astype(stack.dtype), cut.split(stack)))
        stack = stack.mT
    return stack


def without_padding(frame: Frame, blocks: Blocks) -> Frame:
    """Gives padding a negative eigenvalue, so that its vectors stay last in the basis."""
    if not blocks.is_padding.any():
        return frame
    marks = jnp.asarray(blocks.is_padding[None, :, None], frame.moments.dtype)
    eye = jnp.eye(blocks.size, dtype=marks.dtype)[None, None]
    return frame._replace(moments=_normalized(frame.moments) - marks * eye)


def renewed(how: Callable[[Frame], Array], frames: Sequence[Frame]) -> list[Array]:
    """`how` for each block of each frame. Those of one size compile once."""
    kinds: dict[tuple[int, jnp.dtype], list[int]] = {}
    for i, frame in enumerate(frames):
        kinds.setdefault((frame.basis.shape[-1], frame.basis.dtype), []).append(i)
    found: dict[int, Array] = {}
    for (size, _), members in kinds.items():
        flat = [Frame(*(a.reshape(-1, size, size) for a in frames[i])) for i in members]
        joined = Frame(*map(jnp.concatenate, zip(*flat, strict=True)))
        parts = jax.lax.split(_for_each(how, joined), [len(f.basis) for f in flat])
        found |= dict(zip(members, parts, strict=True))
    return [found[i].reshape(frame.basis.shape) for i, frame in enumerate(frames)]


def _for_each(how: Callable[[Frame], Array], frames: Frame) -> Array:
    """A CPU takes them one at a time, under a user's `vmap` too.

    Before JAX 0.12, a batch of LAPACK calls can hang there: see docs/scaling.md.
    """
    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    frames = jax.lax.stop_gradient(frames)

    @jax.custom_batching.custom_vmap
    def for_all(frames: Frame) -> Array:
        in_turn = functools.partial(jax.lax.map, how)
        return jax.lax.platform_dependent(frames, cpu=in_turn, default=jax.vmap(how))

    @for_all.def_vmap
    def joined(size: int, is_batched: Any, frames: Frame) -> tuple[Array, bool]:
        shape = (size, *frames.basis.shape[-3:])
        flat = (jnp.broadcast_to(a, shape).reshape(-1, *shape[2:]) for a in frames)
        return for_all(Frame(*flat)).reshape(shape), True

    return for_all(frames)


def eigenvectors(frame: Frame) -> Array:
    """By falling eigenvalue. Rounding would pick those of the null space at random."""
    moments = _normalized(frame.moments)
    values, vectors = jnp.linalg.eigh(moments)
    is_null = values < 32 * float(jnp.finfo(values.dtype).eps) * values[-1]

    def settled() -> Array:
        null = gram(jnp.where(is_null[None], vectors, 0))
        # Distinct negative eigenvalues there keep it as near the axes as can be.
        weights = jnp.linspace(1, 2, len(values), dtype=values.dtype).astype(null.dtype)
        return jnp.linalg.eigh(moments - product(null * weights[None], null))[1]

    return jax.lax.cond(is_null.any(), settled, lambda: vectors)[:, ::-1]


def power_step(frame: Frame) -> Array:
    """One QR iteration from the last basis, which is several times cheaper than eigh."""
    # The shift keeps the old vectors wherever the gradients have not been yet.
    shift = 8 * float(jnp.finfo(frame.basis.dtype).eps)
    images = product(_normalized(frame.moments), frame.basis) + shift * frame.basis
    eigenvalues = jnp.sum(jnp.real(jnp.conj(frame.basis) * images), axis=0)
    return jnp.linalg.qr(images[:, jnp.argsort(-eigenvalues)])[0]


def _normalized(moments: Array) -> Array:
    diagonal = jnp.abs(jnp.diagonal(moments, axis1=-2, axis2=-1))
    largest = jnp.max(diagonal, axis=-1)[..., None, None]
    return moments / jnp.where(largest > 0, largest, 1).astype(moments.dtype)
