"""Changing a batch of matrices to the eigenbases of their gradients, and back.

Every product states its precision. At an accelerator's default, a rotation would leave
rounding where it should leave zeros, and Adam's scaling would blow that up.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._optimizers.metrics.matrices import Blocks, BlocksOfAxes

# For each of the two axes: matrix x block x size x size, or None if it is not rotated.
RowsAndColumns = Sequence[Array | None]

# Matrices of one shape are traced and lowered once.
_once_per_shape = functools.partial(jax.jit, static_argnums=0)


@_once_per_shape
def grams(blocks: BlocksOfAxes, g: Array) -> RowsAndColumns:
    """Returns the diagonal blocks of G Gᵀ and of Gᵀ G."""
    g, (rows, columns) = jax.lax.stop_gradient(g), blocks
    return [
        None if rows is None else gram(rows.split_rows(g)),
        None if columns is None else gram(columns.split_columns(g).mT),
    ]


@_once_per_shape
def into(blocks: BlocksOfAxes, g: Array, bases: RowsAndColumns) -> Array:
    """Returns the matrices `g` in the bases."""
    left, right = (None if basis is None else adjoint(basis) for basis in bases)
    rotated = _mix_columns(blocks[1], right, _mix_rows(blocks[0], left, g))
    # The rotation leaves rounding where it should leave zeros, which Adam's scaling
    # would blow up to full steps.
    size = jnp.abs(rotated)
    noise = 8 * float(jnp.finfo(g.dtype).eps) * jnp.max(size, (1, 2), keepdims=True)
    return jnp.where(size < noise, 0, rotated)


@_once_per_shape
def out_of(blocks: BlocksOfAxes, rotated: Array, bases: RowsAndColumns) -> Array:
    """Undoes `into`."""
    left, right = bases
    return _mix_rows(blocks[0], left, _mix_columns(blocks[1], right, rotated))


@_once_per_shape
def moved(
    blocks: BlocksOfAxes, nu: Array, old: RowsAndColumns, new: RowsAndColumns
) -> Array:
    """Returns second moments in the new bases, by the squared overlaps of old and new."""
    overlaps = [
        None if a is None or b is None else jnp.abs(product(adjoint(b), a)) ** 2
        for a, b in zip(old, new, strict=True)
    ]
    return out_of(blocks, nu, overlaps)


def gram(matrix: Array) -> Array:
    """Returns the Gram matrix G Gᵀ."""
    return product(matrix, adjoint(matrix))


def adjoint(matrix: Array) -> Array:
    """Returns the conjugate transpose."""
    return jnp.conj(matrix).mT


def normalized(moments: Array) -> Array:
    """Returns each matrix over its largest diagonal entry, so that no square overflows."""
    diagonal = jnp.abs(jnp.diagonal(moments, axis1=-2, axis2=-1))
    largest = jnp.max(diagonal, axis=-1)[..., None, None]
    return moments / jnp.where(largest > 0, largest, 1).astype(moments.dtype)


def _mix_rows(blocks: Blocks | None, mixing: Array | None, matrices: Array) -> Array:
    """Returns mixing · matrix for each matrix, where `mixing` is block diagonal."""
    if blocks is None or mixing is None:
        return matrices
    parts = blocks.split_rows(matrices)
    return blocks.join_rows(product(_cast_like(mixing, parts), parts))


def _mix_columns(blocks: Blocks | None, mixing: Array | None, matrices: Array) -> Array:
    """Returns matrix · mixingᵀ."""
    if blocks is None or mixing is None:
        return matrices
    parts = blocks.split_columns(matrices)
    return blocks.join_columns(product(parts, _cast_like(mixing, parts).mT))


def _cast_like(mixing: Array, parts: Array) -> Array:
    """Returns `mixing` in the dtype of `parts`.

    A real leaf's bases are real, even where they are stored with complex ones.
    """
    return (mixing if jnp.iscomplexobj(parts) else jnp.real(mixing)).astype(parts.dtype)
