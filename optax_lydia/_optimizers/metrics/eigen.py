"""The bases of `lydia_soap`, from eigendecompositions and QR iterations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._optimizers.metrics.bases import gram, normalized
from optax_lydia._optimizers.state import Eigenbasis


def renewed(
    how: Callable[[Eigenbasis], Array], eigenbases: Sequence[Eigenbasis]
) -> list[Array]:
    """Returns `how(eigenbasis)` for each one. Bases of one size compile once."""
    kinds: dict[tuple[int, jnp.dtype], list[int]] = {}
    for i, eigenbasis in enumerate(eigenbases):
        kinds.setdefault(
            (eigenbasis.basis.shape[-1], eigenbasis.basis.dtype), []
        ).append(i)
    found: dict[int, Array] = {}
    for members in kinds.values():
        stacked = Eigenbasis(
            *map(jnp.stack, zip(*(eigenbases[i] for i in members), strict=True))
        )
        found |= dict(zip(members, _for_each(how, stacked), strict=True))
    return [found[i] for i in range(len(eigenbases))]


def _for_each(how: Callable[[Eigenbasis], Array], eigenbases: Eigenbasis) -> Array:
    """Returns `how` of each basis in a stack. A CPU takes them one at a time.

    That holds under a user's `vmap` too, because before JAX 0.12 a batch of LAPACK calls
    can hang on a CPU: see docs/scaling.md.
    """
    # An eigenvector has no derivative where eigenvalues meet, as they do at low rank.
    eigenbases = jax.lax.stop_gradient(eigenbases)

    @jax.custom_batching.custom_vmap
    def for_all(eigenbases: Eigenbasis) -> Array:
        in_turn = functools.partial(jax.lax.map, how)
        return jax.lax.platform_dependent(
            eigenbases, cpu=in_turn, default=jax.vmap(how)
        )

    @for_all.def_vmap
    def joined(
        size: int, is_batched: Any, eigenbases: Eigenbasis
    ) -> tuple[Array, bool]:
        shape = (size, *eigenbases.basis.shape[-3:])
        flat = (jnp.broadcast_to(a, shape).reshape(-1, *shape[2:]) for a in eigenbases)
        return for_all(Eigenbasis(*flat)).reshape(shape), True

    return for_all(eigenbases)


def eigenvectors(eigenbasis: Eigenbasis) -> Array:
    """Returns the eigenvectors of the moments, by falling eigenvalue.

    Rounding would pick the vectors of the null space at random, so they are chosen here.
    """
    moments = normalized(eigenbasis.moments)
    values, vectors = jnp.linalg.eigh(moments)
    is_null = values < 32 * float(jnp.finfo(values.dtype).eps) * values[-1]

    def settled() -> Array:
        null = gram(jnp.where(is_null[None], vectors, 0))
        # Distinct negative eigenvalues there keep it as near the axes as can be.
        weights = jnp.linspace(1, 2, len(values), dtype=values.dtype).astype(null.dtype)
        return jnp.linalg.eigh(moments - product(null * weights[None], null))[1]

    return jax.lax.cond(is_null.any(), settled, lambda: vectors)[:, ::-1]


def power_step(eigenbasis: Eigenbasis) -> Array:
    """Returns the basis after one QR iteration, which is several times cheaper than eigh."""
    # The shift keeps the old vectors wherever the gradients have not been yet.
    shift = 8 * float(jnp.finfo(eigenbasis.basis.dtype).eps)
    images = (
        product(normalized(eigenbasis.moments), eigenbasis.basis)
        + shift * eigenbasis.basis
    )
    eigenvalues = jnp.sum(jnp.real(jnp.conj(eigenbasis.basis) * images), axis=0)
    return jnp.linalg.qr(images[:, jnp.argsort(-eigenvalues)])[0]
