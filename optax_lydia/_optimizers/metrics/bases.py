"""Changing a leaf's matrices to the eigenbases of their gradients, and back.

Every product states its precision. At an accelerator's default, a rotation would leave
rounding where it should leave zeros, and Adam's scaling would blow that up.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._optimizers.metrics.matrices import Cut

# For the rows and for the columns: matrix x block x size x size, or None if not rotated.
Pair = Sequence[Array | None]

# Leaves of one shape are traced and lowered once.
_once_per_cut = functools.partial(jax.jit, static_argnums=0)


@_once_per_cut
def grams(cut: Cut, g: Array) -> Pair:
    """The diagonal blocks of G Gᵀ and of Gᵀ G."""
    matrices = cut.view.matrices(jax.lax.stop_gradient(g))
    rows, columns = cut.blocks
    return [
        None if rows is None else gram(rows.split_rows(matrices)),
        None if columns is None else gram(columns.split_columns(matrices).mT),
    ]


@_once_per_cut
def into(cut: Cut, g: Array, bases: Pair) -> Array:
    """The leaf `g` in the bases."""
    left, right = (None if basis is None else adjoint(basis) for basis in bases)
    rotated = _mix_columns(cut, right, _mix_rows(cut, left, cut.view.matrices(g)))
    # The rotation leaves rounding where it should leave zeros, which Adam's scaling
    # would blow up to full steps.
    size = jnp.abs(rotated)
    noise = 8 * float(jnp.finfo(g.dtype).eps) * jnp.max(size, (1, 2), keepdims=True)
    return cut.view.leaf(jnp.where(size < noise, 0, rotated))


@_once_per_cut
def out_of(cut: Cut, leaf: Array, bases: Pair) -> Array:
    """Undoes `into`."""
    left, right = bases
    matrices = _mix_columns(cut, right, cut.view.matrices(leaf))
    return cut.view.leaf(_mix_rows(cut, left, matrices))


@_once_per_cut
def moved(cut: Cut, nu: Array, old: Pair, new: Pair) -> Array:
    """Second moments in the new bases, by the squared overlaps of old and new."""
    overlaps = [
        None if a is None or b is None else jnp.abs(product(adjoint(b), a)) ** 2
        for a, b in zip(old, new, strict=True)
    ]
    return out_of(cut, nu, overlaps)


def gram(matrix: Array) -> Array:
    """G Gᵀ."""
    return product(matrix, adjoint(matrix))


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose."""
    return jnp.conj(matrix).mT


def normalized(moments: Array) -> Array:
    """Each matrix over the largest entry of its diagonal, so that no square overflows."""
    diagonal = jnp.abs(jnp.diagonal(moments, axis1=-2, axis2=-1))
    largest = jnp.max(diagonal, axis=-1)[..., None, None]
    return moments / jnp.where(largest > 0, largest, 1).astype(moments.dtype)


def _mix_rows(cut: Cut, factor: Array | None, matrices: Array) -> Array:
    """factor · matrix for each matrix, where the factor is block diagonal."""
    blocks = cut.blocks[0]
    if blocks is None or factor is None:
        return matrices
    parts = blocks.split_rows(matrices)
    return blocks.join_rows(product(_cast_like(factor, parts), parts))


def _mix_columns(cut: Cut, factor: Array | None, matrices: Array) -> Array:
    """matrix · factorᵀ."""
    blocks = cut.blocks[1]
    if blocks is None or factor is None:
        return matrices
    parts = blocks.split_columns(matrices)
    return blocks.join_columns(product(parts, _cast_like(factor, parts).mT))


def _cast_like(factor: Array, parts: Array) -> Array:
    """A real leaf's bases are real, also where they are stored with complex ones."""
    return (factor if jnp.iscomplexobj(parts) else jnp.real(factor)).astype(parts.dtype)
