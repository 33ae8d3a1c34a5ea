"""Checks of arguments that several entry points share."""

import difflib
import inspect
import operator
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MAX_COUNT = int(np.iinfo(np.int32).max)


def is_concrete(value: Any) -> bool:
    """Whether the value can be read now, that is, no transformation traces it."""
    return not isinstance(value, jax.core.Tracer)


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("optax_lydia."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def unknown_name(
    kind: str, name: object, known: Iterable[str], also: Iterable[str] = ()
) -> ValueError:
    """The error that lists `known`, and suggests the nearest of those and of `also`."""
    known = list(known)
    nearest = difflib.get_close_matches(
        str(name).lower(), [*known, *also], n=1, cutoff=0.5
    )
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(
        f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}."
    )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Returns `value` as an int that a 32-bit loop counter can hold."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, but is {value!r}.") from None
    if not least <= count <= MAX_COUNT:
        raise ValueError(
            f"{name} must be at least {least} and at most {MAX_COUNT:,}, "
            f"but is {count:,}."
        )
    return count


def check_scalar(name: str, value: Any) -> None:
    """Refuses anything but one real number, traced or not."""
    abstract = isinstance(value, jax.ShapeDtypeStruct)
    if not (
        abstract or isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    ):
        raise TypeError(
            f"{name} must be a real scalar, but is a {type(value).__name__}."
        )
    if shape := getattr(value, "shape", ()):
        raise ValueError(
            f"{name} must be a scalar, but has shape {shape}. Reduce a loss with "
            "jnp.mean or jnp.sum, and use jax.vmap for a batch of settings."
        )
    if jnp.issubdtype(jnp.result_type(value), jnp.complexfloating):
        raise TypeError(f"{name} must be a real scalar, but is complex. Use jnp.real.")


def check_number(
    name: str,
    value: Any,
    *,
    least: float = -np.inf,
    most: float = np.inf,
    strict: bool = False,
) -> None:
    """Refuses a non-scalar, and a concrete value that is not finite or out of range."""
    check_scalar(name, value)
    if not is_concrete(value):
        return
    number = float(value)
    if most < number < np.inf:
        raise ValueError(f"{name} must be at most {most:g}, but is {number:g}.")
    if not np.isfinite(number) or number < least or (strict and number == least):
        bound = f" and {'above' if strict else 'at least'} {least:g}"
        raise ValueError(
            f"{name} must be finite{bound if np.isfinite(least) else ''}, "
            f"but is {number:g}."
        )


def check_prox(prox: Any) -> None:
    """Refuses what is neither a function nor None."""
    if prox is not None and not callable(prox):
        raise TypeError(
            "prox must be a function (x, step_size) -> x, like prox.l1(0.1)."
        )


def check_loss(name: str, value: Any) -> None:
    """Refuses a result that `jax.grad` cannot differentiate."""
    check_scalar(name, value)
    if not jnp.issubdtype(dtype := jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"{name} must be a floating-point scalar, but has dtype {dtype}."
        )


def check_integers(name: str, tree: Any) -> None:
    """Refuses integers that JAX would cut down to 32 bits without a word."""
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, int | np.ndarray | np.generic):
            continue
        array = np.asarray(leaf)
        if array.dtype.kind not in "iu" or not array.size:
            continue
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        for end in (int(array.min()), int(array.max())):
            if not limits.min <= end <= limits.max:
                raise ValueError(
                    f"{name} holds the integer {end:,}, which does not fit JAX's "
                    f"{limits.dtype}. Convert it with .astype(float), or turn on "
                    "jax_enable_x64."
                )


def check_unmasked(name: str, tree: Any) -> None:
    """Refuses NumPy's masked arrays, whose hidden values a conversion would bring back."""
    if any(map(np.ma.isMaskedArray, jax.tree.leaves(tree))):
        raise ValueError(
            f"{name} holds a NumPy masked array, which JAX cannot use. Drop the masked "
            "entries with .compressed(), or replace them with .filled(value) and give the "
            "loss the mask as an array of its own."
        )
