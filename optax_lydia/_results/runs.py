"""The arrays of a finished sweep, which the rest of this folder reads."""

import dataclasses
from typing import Any

import chex
import numpy as np

# The names of the result's own axes and columns, which a grid argument cannot have.
RESERVED = (
    *("problem", "method", "step_size", "seed", "status", "step", "steps"),
    *("gap", "energy", "last_gap", "first_gap"),
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs:
    """The fields of a `SweepResult`, which documents them."""

    gap: np.ndarray
    energy: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    step_sizes: np.ndarray
    problems: tuple[str, ...]
    methods: tuple[str, ...]
    grid: dict[str, np.ndarray]
    seeds: np.ndarray | None
    f_min: np.ndarray
    first_gap: np.ndarray
    last_gap: np.ndarray
    settings: dict[str, Any]
    versions: dict[str, str]
    device: str

    def __post_init__(self) -> None:
        runs = tuple(map(len, axes(self).values()))
        chex.assert_shape([self.gap, self.energy], (*runs, len(self.steps)))
        chex.assert_shape([self.status, self.last_gap], runs)
        chex.assert_shape([self.f_min, self.first_gap], runs[:1])

    @property
    def dtype(self) -> str:
        """The precision that the sweep ran in."""
        return str(self.gap.dtype)


def axes(result: Runs) -> dict[str, list[Any]]:
    """The axes that index a run, with their labels."""
    arrays = {"step_size": result.step_sizes, **result.grid, "seed": result.seeds}
    return {
        "problem": list(result.problems),
        "method": list(result.methods),
        **{name: array.tolist() for name, array in arrays.items() if array is not None},
    }
