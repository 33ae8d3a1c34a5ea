"""Integers in a start that were meant as floats, such as the 1 in (-1.2, 1)."""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from optax_lydia._base import jaxprs, trees


def check_start(name: str, loss: Callable[[Any], Any], start: Any) -> None:
    """Refuses an integer that the loss has a derivative in, since it would be held fixed.

    An index, a size or a key passes. So does an integer inside a model, which is one of
    its settings. `loss(start)` gives the loss, or a pair that begins with it.
    """
    nodes, structure = jax.tree.flatten_with_path(start, is_leaf=_is_not_container)
    leaves = [leaf for _, leaf in nodes]
    for index, (path, leaf) in enumerate(nodes):

        def of_leaf(value: Any, index: int = index) -> Any:
            edited = [*leaves[:index], value, *leaves[index + 1 :]]
            return jax.tree.leaves(loss(jax.tree.unflatten(structure, edited)))[0]

        if _is_integer(leaf) and _has_derivative(of_leaf, jnp.shape(leaf)):
            raise TypeError(
                f"{name} has an integer at {jax.tree_util.keystr(path)}, which the loss "
                "uses as a number, but only floats are fitted. To fit it, write 1.0 "
                "rather than 1, or use .astype(float). To hold it fixed, move it to args."
            )


def _is_not_container(node: Any) -> bool:
    is_model = isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))
    is_record = dataclasses.is_dataclass(node) and not is_model
    return not (is_record or isinstance(node, tuple | list | Mapping))


def _is_integer(leaf: Any) -> bool:
    if not trees.is_numeric(leaf) or isinstance(leaf, bool):
        return False
    return isinstance(leaf, int) or jnp.issubdtype(
        getattr(leaf, "dtype", float), jnp.integer
    )


def _has_derivative(fn: Callable[[Any], Any], shape: tuple[int, ...]) -> bool:
    """Whether `fn` takes floats of this shape, and its derivative is not always zero."""

    def pull_back(weight: Any, value: Any) -> Any:
        result, transpose = jax.vjp(fn, value)
        return transpose(weight.astype(result.dtype))

    # Weak types yield to the loss's own, as the integer does.
    dtype = jax.dtypes.canonicalize_dtype(float)
    types = [jax.ShapeDtypeStruct(s, dtype, weak_type=True) for s in ((), shape)]
    try:
        with warnings.catch_warnings(action="ignore"):  # They would be about the float.
            closed = jax.make_jaxpr(pull_back)(*types)
    except Exception:  # A function that needs an integer can refuse a float in any way.
        return False
    jaxpr, captured = jaxprs.opened(closed)
    return any(jaxprs.depends_on(jaxpr, [len(captured)]))
