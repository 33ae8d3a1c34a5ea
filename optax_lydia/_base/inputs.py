"""Starts and data as users have them, made ready for a compiled loop."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import checks, integers, trees


class Parts(NamedTuple):
    """A tree in two parts. Each has `None` where the other has a leaf."""

    arrays: Any
    rest: Any

    def whole(self, arrays: Any) -> Any:
        """The user's tree, with these in the places of its arrays."""
        return trees.merge(arrays, self.rest)


def start(name: str, tree: Any) -> Parts:
    """The leaves to train as strongly typed arrays, and the others, which stay fixed."""
    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} is empty. Give an array or a pytree of arrays.")
    tree = as_given(name, tree)
    _check_no_nnx_state(name, tree)
    trained = jax.tree.map(_trained, tree, is_leaf=_is_equinox_module)
    arrays, rest = trees.split(tree, trained)
    if not jax.tree.leaves(arrays):
        raise TypeError(
            f"{name} must be floating point, but has no such leaf. Write 1.0 rather "
            "than 1, or use .astype(float)."
        )
    return Parts(jax.tree.map(trees.strong, arrays), rest)


def data(args: Any) -> Parts:
    """The arrays among `args`, which are traced, and the text and functions beside them."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but is a {type(args).__name__}. Write args=(data,)."
        )
    tree = as_given("args", tuple(args))
    return Parts(*trees.split(tree, jax.tree.map(_traced, tree, is_leaf=_is_model)))


def as_given(name: str, tree: Any) -> Any:
    """`tree` with arrays for its tables, if JAX can hold all its numbers."""
    tree = jax.tree.map(lambda leaf: _from_table(name, leaf), tree)
    checks.check_unmasked(name, tree)
    checks.check_integers(name, tree)
    return tree


def on_parts(fn: Callable[..., Any], x: Parts, args: Parts) -> Callable[..., Any]:
    """The loss `fn(x, *args)` as a function of the arrays of x and of `args`, to trace."""

    def of_arrays(arrays: Any, data: Any) -> Any:
        def loss(point: Any) -> Any:
            return fn(point, *args.whole(data))

        integers.check_start("The start x0", loss, x.whole(arrays))
        return loss(x.whole(arrays))

    return of_arrays


def _check_no_nnx_state(name: str, tree: Any) -> None:
    """Statistics would be trained as weights, and a key would never advance."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return
    kinds = (nnx.BatchStat, nnx.RngState, nnx.Cache)
    nodes = jax.tree.leaves_with_path(
        tree, is_leaf=lambda node: isinstance(node, kinds)
    )
    for path, node in nodes:
        if isinstance(node, kinds):
            raise TypeError(
                f"{name} holds a {type(node).__name__} of Flax NNX at "
                f"{jax.tree_util.keystr(path)}, which is a state and no weight. Take it out "
                "with graph, params, state = nnx.split(model, nnx.Param, ...). A sweep "
                "carries it if x0 is (params, state) and has_state=True."
            )


def _trained(node: Any) -> Any:
    return _arrays_of_model(node, trees.is_floating)


def _traced(node: Any) -> Any:
    return _arrays_of_model(node, trees.is_numeric)


def _arrays_of_model(node: Any, wanted: Callable[[Any], bool]) -> Any:
    # To Equinox a Python number is a setting, such as a dropout rate.
    settings = (bool, int, float) if _is_model(node) else ()
    return jax.tree.map(lambda leaf: wanted(leaf) and type(leaf) not in settings, node)


def _is_model(node: Any) -> bool:
    """An Equinox module with a function or a flag among its leaves."""
    return _is_equinox_module(node) and any(
        callable(leaf) or isinstance(leaf, bool | str) for leaf in jax.tree.leaves(node)
    )


def _is_equinox_module(node: Any) -> bool:
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _from_table(name: str, leaf: Any) -> Any:
    """The values of a data frame or a series, from pandas or a library like it."""
    if not hasattr(leaf, "to_numpy"):
        return leaf
    values = leaf.to_numpy()
    try:
        # Columns of booleans beside columns of numbers come as objects.
        return values if values.dtype.kind in "biufc" else _floats(values)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"A {type(leaf).__name__} in {name} holds values that are not numbers "
            f"({error}). Encode, fill or drop those columns."
        ) from None


def _floats(values: np.ndarray) -> np.ndarray:
    return values.astype(object).astype(float)
