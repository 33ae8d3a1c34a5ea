"""A pytree as a JSON description and a list of arrays, which need no pickle."""

import ast
import collections
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import trees
from optax_lydia._results.params import storable
from optax_lydia._results.runs import free_name

_SEQUENCES = {"list": list, "tuple": tuple}
# JAX flattens a dict by its sorted keys, and an OrderedDict in the order of its entries.
# So a node that is read back as one still has its leaves in their order.
_MAPPINGS = {"dict": dict, "fields": collections.OrderedDict}


def describe(node: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
    """The description of a tree, whose arrays are appended to `arrays`."""
    if node is None or type(node) in (bool, int, float, str):
        return {"kind": "value", "value": node}
    if type(node) in (list, tuple):
        items = [describe(child, arrays) for child in node]
        return {"kind": type(node).__name__, "items": items}
    if type(node) is dict and all(map(is_literal, node)):
        kind, children = "dict", node
    elif jax.tree_util.all_leaves([node]):
        return _describe_leaf(node, arrays)
    else:
        kind, children = "fields", _fields(node)
    items = [describe(child, arrays) for child in children.values()]
    return {"kind": kind, "keys": list(map(repr, children)), "items": items}


def rebuild(description: dict[str, Any], arrays: Sequence[np.ndarray]) -> Any:
    """The tree that `describe` has described."""
    kind = description["kind"]
    if kind == "value":
        return description["value"]
    if "index" in description:
        return _rebuild_leaf(description, arrays[description["index"]])
    items = [rebuild(item, arrays) for item in description["items"]]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](items)
    keys = map(ast.literal_eval, description["keys"])
    return _MAPPINGS[kind](zip(keys, items, strict=True))


def is_literal(value: Any) -> bool:
    """Whether Python's text for a value can be read back."""
    try:
        ast.literal_eval(repr(value))
    except (SyntaxError, ValueError):
        return False
    return True


def _fields(node: Any) -> dict[Any, Any]:
    """The children of a node of any registered type, by their keys or names."""
    fields: dict[Any, Any] = {}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    for (entry,), child in children:
        if isinstance(entry, jax.tree_util.DictKey) and is_literal(entry.key):
            fields[entry.key] = child
        else:
            fields[free_name(jax.tree_util.keystr((entry,), simple=True), fields)] = (
                child
            )
    return fields


def _describe_leaf(leaf: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
    is_text = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSUMm"
    if is_text or not trees.is_numeric(leaf):
        return {
            "kind": "value",
            "value": getattr(leaf, "__name__", type(leaf).__name__),
        }
    arrays.append(storable(leaf))
    place = {"index": len(arrays) - 1}
    if not isinstance(leaf, jax.Array):
        return {"kind": "numpy", "dtype": np.asarray(leaf).dtype.name} | place
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return {"kind": "key", "impl": str(jax.random.key_impl(leaf))} | place
    return {"kind": "jax", "dtype": leaf.dtype.name} | place


def _rebuild_leaf(description: dict[str, Any], stored: np.ndarray) -> Any:
    if description["kind"] == "key":
        return jax.random.wrap_key_data(jnp.asarray(stored), impl=description["impl"])
    array = stored.astype(jnp.dtype(description["dtype"]), copy=False)
    # Without jax_enable_x64, JAX would round 64 bits to 32.
    is_kept = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if description["kind"] == "jax" and is_kept else array
