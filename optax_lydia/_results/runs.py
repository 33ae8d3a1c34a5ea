"""The arrays of a finished sweep, which the rest of this folder reads."""

import dataclasses
from collections.abc import Container
from typing import Any, NamedTuple

import chex
import numpy as np

# The names of the result's own axes and columns, which no grid argument has, and no
# problem's metric.
RESERVED = (
    *("problem", "method", "step_size", "seed", "status", "step", "steps"),
    *("gap", "energy", "last_gap", "first_gap"),
)
# No metric has these either, but a grid argument may.
LOSSES = ("loss", "first_loss", "last_loss")


class FinerRecords(NamedTuple):
    """The gaps, evaluations and losses as run x record, at more steps than metrics get.

    They only serve to count the steps to the tolerance.
    """

    steps: np.ndarray
    gap: np.ndarray
    evaluations: np.ndarray
    loss: np.ndarray | None  # Version 5 of the file lacks it.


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
    loss: np.ndarray
    first_loss: np.ndarray
    last_loss: np.ndarray
    evaluations: np.ndarray
    last_evaluations: np.ndarray
    metrics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    last_metrics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sampled: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    choices: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    best_params: dict[str, dict[str, Any]] | None = None
    _finer: FinerRecords | None = None
    # The energy less the gap. It is kept if a problem lacks `f_min`, which may come later.
    _kinetic: np.ndarray | None = None

    def __post_init__(self) -> None:
        runs = tuple(map(len, axes(self).values()))
        records = [self.gap, self.energy, self.loss, self.evaluations]
        chex.assert_shape([*records, *self.metrics.values()], (*runs, len(self.steps)))
        lasts = [self.last_evaluations, *last_values(self).values()]
        chex.assert_shape([self.status, self.first_loss, *lasts], runs)
        chex.assert_shape(list(self.sampled.values()), self.step_sizes.shape)
        chex.assert_shape([self.f_min, self.first_gap], runs[:1])
        if self._finer is not None:
            finer = [self._finer.gap, self._finer.evaluations]
            chex.assert_shape(finer, (*runs, len(self._finer.steps)))

    @property
    def dtype(self) -> str:
        """The precision that the sweep ran in."""
        return str(self.gap.dtype)


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores after it as it takes to be new."""
    while name in taken:
        name += "_"
    return name


def metric_curves(result: Runs) -> dict[str, np.ndarray]:
    """The metrics. A watched value with a name like "energy" is here "energy_"."""
    return _renamed(result.metrics)


def curves(result: Runs) -> dict[str, np.ndarray]:
    """Every array of run x record that can be drawn, by its name."""
    built_in = {"gap": result.gap, "energy": result.energy, "loss": result.loss}
    return built_in | metric_curves(result)


def last_values(result: Runs) -> dict[str, np.ndarray]:
    """The value of each curve that can rank runs, after all steps."""
    built_in = {"gap": result.last_gap, "loss": result.last_loss}
    return built_in | _renamed(result.last_metrics)


def _renamed(metrics: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    ours = {*RESERVED, *LOSSES}
    return {
        free_name(name, {*ours, *metrics}) if name in ours else name: values
        for name, values in metrics.items()
    }


def sampled_arguments(result: Runs) -> dict[str, np.ndarray]:
    """What was sampled besides the step size."""
    return {name: v for name, v in result.sampled.items() if name != "step_size"}


def by_seed(result: Runs, values: np.ndarray) -> np.ndarray:
    """An array over the runs, with an axis for the seeds even if there are none."""
    if result.seeds is None:
        return np.expand_dims(values, result.status.ndim)
    return values


def axes(result: Runs) -> dict[str, list[Any]]:
    """The axes that index a run, with their labels."""
    arrays = {"step_size": result.step_sizes, **result.grid, "seed": result.seeds}
    return {
        "problem": list(result.problems),
        "method": list(result.methods),
        **{name: array.tolist() for name, array in arrays.items() if array is not None},
    }


def has_step_size(result: Runs, method: int) -> bool:
    """Whether the method's runs differ along the step sizes."""
    return result.methods[method] not in result.settings.get("without_step_size", ())


def arguments_taken(result: Runs, problem: int, method: int) -> list[str]:
    """The grid's arguments that change the runs of one method on one problem."""
    of_problem = result.settings.get("hyperparameters", {}).get(
        result.problems[problem], ()
    )
    taken = (*result.settings["varied"][result.methods[method]], *of_problem)
    return [name for name in (*result.sampled, *result.grid) if name in taken]


def is_distinct(result: Runs) -> np.ndarray:
    """For each run, false if it is a copy along an axis that its method does not take."""
    found = np.ones(result.status.shape, bool)
    for i, j in np.ndindex(found.shape[:2]):
        taken = arguments_taken(result, i, j)
        varies = [has_step_size(result, j) or any(n in taken for n in result.sampled)]
        for axis, is_taken in enumerate(
            varies + [name in taken for name in result.grid]
        ):
            if not is_taken:
                np.moveaxis(found[i, j], axis, 0)[1:] = False
    return found


def given_values(result: Runs, name: str) -> list[Any]:
    """The values along one argument's axis, as Python objects."""
    if name in result.choices:
        return result.choices[name]
    return (result.sampled | result.grid)[name].tolist()
