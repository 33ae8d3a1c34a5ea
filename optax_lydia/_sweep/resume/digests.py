"""Short texts that stand for arrays, and for what a function computes."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import jaxprs
from optax_lydia._base.tracing import Traced


def lowered(fn: Callable[..., Any], *args: Any, also: Any = ()) -> str:
    """A digest of a function's lowered module, and of the arrays that it holds.

    The module's text may have left those out, at any depth.
    """
    traced = jax.jit(fn).trace(*args)
    inner = list(jaxprs.inner_constants(traced.jaxpr))
    text = np.frombuffer(traced.lower().as_text().encode(), np.uint8)
    return digest([text, [traced.jaxpr.consts, also, inner]])


def digest(tree: Any) -> str:
    """A short text that stands for some arrays."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_jax = isinstance(leaf, jax.Array)
        array = np.asarray(optax.tree.unwrap_random_key_data(leaf) if is_jax else leaf)
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return f"sha256:{found.hexdigest()[:32]}"


def of_traced(fn: Traced | None) -> str | None:
    """The digest of a function that has been traced, if there is one."""
    if fn is None:
        return None
    inputs = jaxprs.argument_types(fn.program.jaxpr)[len(fn.captured) :]
    return lowered(
        lambda fn, *inputs: jax.tree.leaves(fn(*inputs)),
        *(fn, *abstract(inputs)),
        also=fn.captured,
    )


def abstract(tree: Any) -> Any:
    """The types of some arrays, without their sharding."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False)
        ),
        tree,
    )
