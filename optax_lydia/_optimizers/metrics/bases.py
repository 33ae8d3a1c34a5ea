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
    return [
        None if blocks is None else gram(blocks.split(side))
        for blocks, side in zip(cut.blocks, (matrices, matrices.mT), strict=True)
    ]


@_once_per_cut
def into(cut: Cut, g: Array, bases: Pair) -> Array:
    """The leaf `g` in the bases."""
    inverses = [None if basis is None else adjoint(basis) for basis in bases]
    rotated = _multiply(cut, cut.view.matrices(g), inverses)
    # The rotation leaves rounding where it should leave zeros, which Adam's scaling
    # would blow up to full steps.
    size = jnp.abs(rotated)
    noise = 8 * float(jnp.finfo(g.dtype).eps) * jnp.max(size, (1, 2), keepdims=True)
    return cut.view.leaf(jnp.where(size < noise, 0, rotated))


@_once_per_cut
def out_of(cut: Cut, leaf: Array, bases: Pair) -> Array:
    """Undoes `into`."""
    return cut.view.leaf(_multiply(cut, cut.view.matrices(leaf), bases))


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


def _multiply(cut: Cut, matrices: Array, factors: Pair) -> Array:
    """left · matrix · rightᵀ for each matrix, where the factors are block diagonal."""
    for blocks, factor in zip(cut.blocks, factors, strict=True):
        if blocks is not None and factor is not None:
            # A real leaf's bases are real, also where they are stored with complex ones.
            factor = factor if jnp.iscomplexobj(matrices) else jnp.real(factor)
            parts = product(factor.astype(matrices.dtype), blocks.split(matrices))
            matrices = blocks.join(parts)
        matrices = matrices.mT
    return matrices
