"""The best parameters of a sweep as an `.npz` file, without pickles."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from optax_lydia._base import files, trees


def save(best_params: Mapping[str, Mapping[str, Any]], path: files.PathLike) -> None:
    """One array for each leaf, under the name problem/method/path/to/leaf."""
    arrays: dict[str, Any] = {}
    for problem, by_method in best_params.items():
        for method, params in by_method.items():
            for place, leaf in jax.tree.leaves_with_path(params):
                if trees.is_numeric(leaf):
                    inside = (
                        jax.tree_util.keystr((key,), simple=True) for key in place
                    )
                    name = "/".join([problem, method, *inside])
                    # Keys such as "a/b" can make two names equal.
                    while name in arrays:
                        name += "'"
                    arrays[name] = storable(leaf)
    with files.writing(path, overwrite=True) as file:
        np.savez(file, allow_pickle=False, **arrays)


def storable(leaf: Any) -> np.ndarray:
    """A leaf's values, in a dtype that NumPy's format has."""
    if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    # NumPy's format has no name for bfloat16 and its like. float32 holds them exactly.
    is_numpys = issubclass(array.dtype.type, np.number | np.bool_)
    return array if is_numpys else array.astype(np.float32)
