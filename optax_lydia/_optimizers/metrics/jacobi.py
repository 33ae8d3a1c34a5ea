"""Eigenbases from matrix products alone, which any device computes fast.

A step turns all pairs of vectors at once, each by about its Jacobi angle. It is a damped
form of the refinement of Ogita and Aishima (2018). Near the eigenvectors it converges
quadratically, and it leaves alone the vectors that no gradient has touched.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import meshes
from optax_lydia._base.precision import product
from optax_lydia._optimizers.metrics.bases import adjoint, normalized
from optax_lydia._optimizers.state import Eigenbasis

_STEPS = 2
_PART = 2**20  # The entries that are refined at once, which bounds the temporaries.
_RESOLUTION = 1e-6  # Eigenvalues nearer than this share of the largest count as equal.
_LARGEST_ANGLE = 1.5  # Up to here, one Newton-Schulz step keeps a basis from growing.


def refined(eigenbases: Eigenbasis) -> Array:
    """Returns a stack of bases that are nearer to the eigenvectors of their moments."""
    count, size, _ = eigenbases.basis.shape
    # Over a mesh, each device has its part of the moments already.
    height = count if meshes.is_on_mesh(eigenbases.moments) else _PART // size**2
    if count <= height:
        return _refined_at_once(eigenbases)

    def of_part(i: Array, basis: Array) -> Array:
        """Returns the bases with part i refined.

        Where parts overlap, the earlier one counts.
        """
        start = jnp.minimum(i * height, count - height)
        moments, old = (
            jax.lax.dynamic_slice_in_dim(stack, start, height)
            for stack in (eigenbases.moments, basis)
        )
        is_due = start + jnp.arange(height, dtype=start.dtype) >= i * height
        new = jnp.where(
            is_due[:, None, None], _refined_at_once(Eigenbasis(moments, old)), old
        )
        return jax.lax.dynamic_update_slice_in_dim(basis, new, start, 0)

    return jax.lax.fori_loop(0, math.ceil(count / height), of_part, eigenbases.basis)


def _refined_at_once(eigenbases: Eigenbasis) -> Array:
    moments = normalized(eigenbases.moments)
    return jax.lax.fori_loop(
        0, _STEPS, lambda _, q: _step(moments, q), eigenbases.basis
    )


def _step(moments: Array, basis: Array) -> Array:
    eye = jnp.eye(basis.shape[-1], dtype=basis.dtype)[None]
    angles = _angles(product(adjoint(basis), product(moments, basis)))
    squared = product(angles, angles)
    # The largest row sum of Θ² bounds the square of Θ's spectral norm.
    bound = jnp.max(jnp.sum(jnp.abs(squared), axis=2), axis=1)[:, None, None]
    shrink = jax.lax.rsqrt(jnp.maximum(bound / _LARGEST_ANGLE**2, 1)).astype(eye.dtype)
    turned = product(basis, eye + shrink * angles + shrink**2 / 2 * squared)
    return product(turned, 1.5 * eye - 0.5 * product(adjoint(turned), turned))


def _angles(rotated: Array) -> Array:
    """Returns the damped angles Θ_ij = B_ij / (B_jj - B_ii) for the rotated moments B."""
    rotated = (rotated + adjoint(rotated)) / 2
    is_diagonal = jnp.eye(rotated.shape[-1], dtype=bool)[None]
    diagonal = jnp.real(jnp.diagonal(rotated, axis1=1, axis2=2))
    off_diagonal = jnp.sum(jnp.where(is_diagonal, 0, jnp.abs(rotated) ** 2), axis=2)
    gaps = diagonal[:, None, :] - diagonal[:, :, None]
    coupling = (off_diagonal[:, None, :] + off_diagonal[:, :, None]) / 2
    # Normalized moments have an eigenvalue of 1 or more, unless they are all 0.
    largest = jnp.maximum(jnp.max(diagonal, axis=1), 1)[:, None, None]
    weights = gaps / (gaps**2 + coupling + (_RESOLUTION * largest) ** 2)
    return rotated * weights.astype(rotated.dtype)
