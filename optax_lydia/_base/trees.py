"""Pytree arithmetic that `optax.tree` lacks: wide sums and mixed dtypes.

The sums multiply and add, and never call a dot product: a TPU rounds the inputs of
one to bfloat16 by default, and flattening a sharded leaf for one would gather it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike


def promote(*values: Any) -> jnp.dtype:
    """Returns the common dtype, also where the user has asked for strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*values)


def is_numeric(leaf: Any) -> bool:
    """Returns whether a leaf is a number or an array, and not a function or text, say."""
    arrays = np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct
    return isinstance(leaf, int | float | complex | arrays)


def is_floating(leaf: Any) -> bool:
    """Returns whether a leaf is a real or complex number or array, which can be trained."""
    dtype = getattr(leaf, "dtype", type(leaf))
    return is_numeric(leaf) and jnp.issubdtype(dtype, jnp.inexact)


def split(tree: Any, chosen: Any) -> tuple[Any, Any]:
    """Returns the chosen leaves and the others, each with `None` in the places of the other.

    `chosen` is a test of a leaf, or a tree of booleans.
    """
    leaves, structure = jax.tree.flatten(tree)
    is_test = callable(chosen) and jax.tree_util.all_leaves([chosen])
    flags = list(map(chosen, leaves)) if is_test else jax.tree.leaves(chosen)
    pairs = list(zip(leaves, flags, strict=True))
    return (
        jax.tree.unflatten(structure, (leaf if flag else None for leaf, flag in pairs)),
        jax.tree.unflatten(structure, (None if flag else leaf for leaf, flag in pairs)),
    )


def merge(first: Any, second: Any) -> Any:
    """Undoes `split`."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, first, second, is_leaf=lambda a: a is None
    )


def scalar_dtype(tree: Any) -> jnp.dtype:
    """Returns the real dtype, float32 or wider, that holds sums over `tree`."""
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return jnp.finfo(promote(jnp.float32, *(leaf.dtype for leaf in leaves))).dtype


def strong(leaf: Any) -> jax.Array:
    """Returns the array without a weak type, so that a loop can carry it."""
    array = jnp.asarray(leaf)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def widen(tree: Any) -> Any:
    """Casts the leaves that are narrower than float32 up to it."""
    return jax.tree.map(lambda x: x.astype(promote(x.dtype, jnp.float32)), tree)


def add_scaled(x: Any, scale: ArrayLike, y: Any) -> Any:
    """Returns x + scale * y, in the dtypes of x."""
    return jax.tree.map(
        lambda a, b: a + jnp.asarray(scale).astype(a.dtype) * b.astype(a.dtype), x, y
    )


def scaled(scale: ArrayLike, x: Any) -> Any:
    """Returns scale * x, in the dtypes of x."""
    return jax.tree.map(lambda a: jnp.asarray(scale).astype(a.dtype) * a, x)


def inner(x: Any, y: Any) -> jax.Array:
    """Returns the real inner product, summed in float32 or wider."""
    dtype = scalar_dtype(x)
    terms = jax.tree.map(
        lambda a, b: jnp.sum(jnp.real(jnp.conj(a) * b)).astype(dtype),
        widen(x),
        widen(y),
    )
    leaves = jax.tree.leaves(terms)
    return functools.reduce(jnp.add, leaves) if leaves else jnp.zeros((), dtype)


def squared_norm(x: Any) -> jax.Array:
    """Returns ‖x‖², summed in float32 or wider."""
    return inner(x, x)


def value_and_gradient(
    fn: Callable[..., Any], x: Any, *args: Any, has_aux: bool = False
) -> tuple[Any, Any]:
    """Returns the loss and its direction of ascent, which is the conjugate of `jax.grad`."""
    value, gradient = jax.value_and_grad(fn, has_aux=has_aux)(x, *args)
    return value, optax.tree.conj(gradient)


class HashableDict(dict[str, Any]):
    """A dict that nobody changes, as a key of a cache or a static part of a pytree."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))


def with_keys(data: Any, like: Any) -> Any:
    """Returns a random key from its data, where `like` is one."""
    if data.dtype == like.dtype:
        return data
    example = jnp.zeros((), like.dtype)
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(example))


def nbytes(tree: Any) -> int:
    """Returns the bytes that a tree's arrays take. The leaves may be shapes with dtypes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
