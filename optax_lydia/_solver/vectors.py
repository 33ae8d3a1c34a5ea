"""The solver's one real vector, and the user's tree that it stands for."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._base.separable import spread


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Flattening:
    """The structure of a tree, and the shape, dtype and sharding of each leaf."""

    structure: Any
    types: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> "Flattening":
        """The layout of trees like this one."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(jax.typeof, leaves)))

    @property
    def dtype(self) -> jnp.dtype:
        """The vector's dtype: real, and float32 or wider."""
        return trees.scalar_dtype(self.types)

    @property
    def is_real(self) -> bool:
        """Whether no leaf is complex."""
        return not any(map(_is_complex, self.types))

    def vector(self, tree: Any) -> Array:
        """All entries in a row. A complex leaf gives its real parts, then the others."""
        parts = []
        for leaf, kind in zip(jax.tree.leaves(tree), self.types, strict=True):
            flat = meshes.replicated(leaf).ravel()
            parts += [flat.real, flat.imag] if _is_complex(kind) else [flat]
        return jnp.concatenate([part.astype(self.dtype) for part in parts])

    def tree(self, vector: Array) -> Any:
        """Undoes `vector`."""
        leaves, start = [], 0
        for kind in self.types:
            size = math.prod(kind.shape)
            leaf, start = vector[start : start + size], start + size
            if _is_complex(kind):
                leaf = jax.lax.complex(leaf, vector[start : start + size])
                start += size
            leaves.append(leaf.reshape(kind.shape).astype(kind.dtype))
        return self.structure.unflatten(meshes.placed_like(leaves, list(self.types)))

    def spread(self, prefix: Any) -> Array:
        """A strength or a bound for each entry of the vector."""
        parts = jax.tree.leaves(spread(prefix, self.structure.unflatten(self.types)))
        return self.vector(
            [
                jnp.broadcast_to(jnp.asarray(part, self.dtype), kind.shape)
                for part, kind in zip(parts, self.types, strict=True)
            ]
        )


def _is_complex(kind: Any) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.complexfloating)


def dot(a: Array, b: Array) -> Array:
    """⟨a, b⟩ without a matrix product, which an accelerator may round."""
    return jnp.sum(a * b)


def largest(a: Array) -> Array:
    """The largest magnitude, or 1 where there is none to divide by."""
    size = jnp.max(jnp.abs(a), initial=0)
    # XLA divides by multiplying with the reciprocal, which must not underflow.
    return jnp.where(size == 0, 1, jnp.minimum(size, jnp.finfo(a.dtype).max / 8))


def norm(a: Array) -> Array:
    """‖a‖, also where its square would overflow or underflow."""
    # XLA may compute `a` twice, and round it to 0 only once. So the unit must not jump at 0.
    limits = jnp.finfo(a.dtype)
    size = jnp.max(jnp.abs(a), initial=float(limits.tiny) ** 0.5)
    unit = jnp.minimum(size, limits.max / 8)
    return unit * jnp.sqrt(dot(a / unit, a / unit))


def inverse(a: Array) -> Array:
    """1 / a where a is positive, and else 0."""
    return jnp.where(a > 0, 1 / a, 0)


def pseudorandom(index: Any, like: Array) -> Array:
    """Numbers in (-1, 1) that follow no pattern. A hash compiles faster than a key does."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + np.uint32(1)
    bits += jnp.asarray(index).astype(jnp.uint32) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return ((bits >> 9).astype(like.dtype) + 0.5) / 2**22 - 1
