"""What the benchmark needs to know of a kind of work."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import Row

# For each method and kernel, the numbers that a small computation gives.
Results = dict[tuple[str, str], np.ndarray]


class Case(NamedTuple):
    """One size of one kind, on which its methods take turns."""

    name: str  # It is unique, and `--resume` knows the case by it.
    dtype: str
    least_bytes: int  # that it needs on the device, roughly
    measure: Callable[[int], Iterable[Row]]  # given the repeats


class Kind(NamedTuple):
    """The cases of one kind of work, and a small computation to check the device with."""

    cases: Callable[[Settings], Iterable[Case]]
    on_device: Callable[[str], Results]  # given the dtype
    on_host: Callable[[str], Results]
    least_tolerance: float = 0.0  # for what magnifies rounding


def widest_float() -> str:
    """float64, unless that is turned off."""
    return str(jax.dtypes.canonicalize_dtype(float))


def as_vector(tree: Any) -> np.ndarray:
    """All its numbers in float64, on the host."""
    leaves = jax.tree.leaves(tree)
    return np.concatenate([np.asarray(leaf).astype(float).ravel() for leaf in leaves])
