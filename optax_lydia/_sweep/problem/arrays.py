"""Users' arrays while a sweep runs: once on the host, and on a device only while in use."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import meshes

_SAMPLE = 64  # Arrays are compared in full only if so many of their entries agree.


class Arrays:
    """Makes one object of the equal NumPy arrays that several problems hold.

    Their values are compared, since JAX and pandas hand out new objects for the same data.
    """

    def __init__(self) -> None:
        self._by_id: dict[int, tuple[weakref.ref[Any], np.ndarray]] = {}
        self._by_sample: dict[Hashable, np.ndarray] = {}

    def shared(self, tree: Any) -> Any:
        """`tree` in JAX's dtypes. What is on the host stays there."""
        return jax.tree.map(self._of_leaf, tree)

    def _of_leaf(self, leaf: Any) -> Any:
        if type(leaf) in (bool, int, float, complex):
            return jnp.asarray(leaf)  # Its type stays weak.
        if isinstance(leaf, jax.Array):
            # Off any mesh but the active one, since the sweep has its own devices.
            is_foreign = not meshes.active() and meshes.is_on_mesh(leaf)
            return meshes.off_mesh(leaf) if is_foreign else leaf
        source, known = self._by_id.get(id(leaf), (lambda: None, None))
        if source() is leaf:
            return known
        array = np.asarray(leaf)
        array = self._first_like(
            np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
        )
        if isinstance(leaf, np.ndarray):
            self._by_id[id(leaf)] = weakref.ref(leaf), array
        return array

    def _first_like(self, array: np.ndarray) -> np.ndarray:
        sample = array.flat[:: max(array.size // _SAMPLE, 1)]
        key = (array.shape, array.dtype, sample.tobytes())
        known = self._by_sample.get(key)
        if known is not None and np.array_equal(_bits(known), _bits(array)):
            return known
        self._by_sample[key] = array
        return array


class DeviceCopies:
    """Copies of the arrays that are in use. Each is made once."""

    def __init__(self, place: Callable[[Any], Any]) -> None:
        self._place = place
        # Holding a leaf keeps its id from passing to another.
        self._copies: dict[int, tuple[Any, Any]] = {}

    def of(self, tree: Any) -> Any:
        """`tree` on the devices."""
        for leaf in jax.tree.leaves(tree):
            if id(leaf) not in self._copies:
                self._copies[id(leaf)] = leaf, self._place(leaf)
        return jax.tree.map(lambda leaf: self._copies[id(leaf)][1], tree)


def _bits(array: np.ndarray) -> np.ndarray:
    """The array's bits, in which NaN equals NaN, and 0 differs from -0."""
    return array.view(f"u{array.itemsize}" if array.itemsize <= 8 else "V16")
