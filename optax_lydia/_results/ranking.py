"""Judging runs from their curves: the costs to the tolerance, and the best settings."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results.runs import (
    FinerRecords,
    Runs,
    arguments_taken,
    by_seed,
    curves,
    given_values,
    has_step_size,
    last_values,
)
from optax_lydia._results.status import target_gap


class Best(NamedTuple):
    """The best settings of one method on one problem."""

    where: tuple[int, ...]  # the problem, method, step size and grid values, as indices
    settings: dict[str, Any]  # any step size, and the further values that its runs take
    labels: dict[str, Any]  # the same as numbers, booleans or text
    steps: float  # to the tolerance, or infinity; the median over the seeds
    seed: int  # the index of the seed that did best with them


@dataclasses.dataclass(frozen=True, kw_only=True)
class Candidates:
    """Runs that are ranked against each other, in a finished sweep or at a rung.

    The arrays have axes for the settings, and then one for the seeds. Indices of
    settings are into those axes when flattened.
    """

    curves: dict[str, np.ndarray]  # with a further axis for the records
    lasts: dict[str, np.ndarray]  # the same quantities after all steps
    steps: np.ndarray  # those of the records, and then the last
    status: np.ndarray
    first_loss: np.ndarray
    f_min: float | None  # None if it is unknown, or has been shown to be false
    tol: float
    criterion: tuple[str, int]  # a curve's name, and -1 if higher is better, or 1
    early_stopping: bool
    favourite: int | None = None  # the setting that wins every tie of the criterion
    finer: FinerRecords | None = None  # The last of its records is that of `lasts`.

    @functools.cached_property
    def judged(self) -> dict[str, np.ndarray]:
        """The "step" at which each run is judged, and each of `lasts` there.

        That is its best record under early stopping, where ties go by the loss, and else
        its last that is finite.
        """
        is_pruned = self.status == Status.PRUNED
        if not (self.early_stopping or is_pruned.any()):
            return self.lasts | {"step": np.full(is_pruned.shape, self.steps[-1])}
        series = {name: self._series(name) for name in self.lasts}
        if self.early_stopping:
            name, sign = self.criterion
            scores = sign * series["loss" if name == "gap" else name]
            scores = np.where(np.isnan(scores), np.inf, scores)
            index = np.lexsort([series["loss"], scores], axis=-1)[..., 0]
        else:
            index = np.where(is_pruned, np.isfinite(series["loss"]).sum(axis=-1), 0) - 1
        return {
            name: np.take_along_axis(values, index[..., None], axis=-1)[..., 0]
            for name, values in series.items()
        } | {"step": self.steps[index]}

    @functools.cached_property
    def first_gap(self) -> np.ndarray:
        """The gap of each run at its start, or NaN."""
        f_min = np.nan if self.f_min is None else self.f_min
        rounded = float(self.lasts["gap"].dtype.type(f_min))
        return np.maximum(self.first_loss - rounded, 0)

    @functools.cached_property
    def records(self) -> FinerRecords:
        """The records that the costs to the tolerance are counted on."""
        if self.finer is not None:
            return self.finer
        gap = self._series("gap")
        return FinerRecords(self.steps, gap, np.full_like(gap, np.nan))

    @functools.cached_property
    def steps_to_tol(self) -> np.ndarray:
        """The recorded step from which each run stays under the tolerance, or infinity."""
        return np.r_[self.records.steps, np.inf][self._arrival]

    @property
    def fewest_steps_to_tol(self) -> np.ndarray:
        """The least that the count can be: one more than the step of the record before."""
        earliest = np.r_[0, self.records.steps[:-1] + 1, np.inf][self._arrival]
        return np.minimum(earliest, self.steps_to_tol)

    @property
    def evaluations_to_tol(self) -> np.ndarray:
        """Those up to `steps_to_tol`. They are NaN where they were not counted."""
        index = np.minimum(self._arrival, len(self.records.steps) - 1)[..., None]
        counts = np.take_along_axis(self.records.evaluations, index, axis=-1)[..., 0]
        return np.where(np.isfinite(self.steps_to_tol), counts.astype(float), np.inf)

    @functools.cached_property
    def _arrival(self) -> np.ndarray:
        """The index of that record, or the number of records if there is none."""
        gap, count = self.records.gap, len(self.records.steps)
        if self.f_min is None:
            return np.full(self.status.shape, count)
        target = target_gap(self.first_gap, self.f_min, self.tol, gap.dtype)
        under = gap <= target[..., None]
        return count - np.logical_and.accumulate(under[..., ::-1], axis=-1).sum(axis=-1)

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """What sorts each run. As `np.lexsort` wants it, the last key counts most."""
        name, sign = self.criterion
        score = sign * self.judged[name]
        if name == "gap":
            return np.array([score, self.steps_to_tol])
        return np.array([self.judged["loss"], score])

    def ranked(self) -> np.ndarray:
        """The settings that can win, best first."""
        medians = over_seeds(self.keys).reshape(2, -1)
        has_diverged = self.status == Status.DIVERGED
        if self.early_stopping:
            # Otherwise it would have been stopped in time.
            has_diverged &= self.judged["step"] == 0
        is_out = (has_diverged | (self.status == Status.PRUNED)).any(axis=-1).ravel()
        usable = np.flatnonzero(~is_out & ~np.isnan(medians).any(axis=0))
        second, first = medians[:, usable]
        return usable[np.lexsort([second, usable != self.favourite, first])]

    def partly_converged(self) -> np.ndarray:
        """The settings with a seed that reached the tolerance, by how many, and how soon."""
        steps = self.steps_to_tol.reshape(-1, self.status.shape[-1])
        counts = np.isfinite(steps).sum(axis=1) * (self.criterion[0] == "gap")
        order = np.lexsort(
            [np.where(np.isfinite(steps), steps, 0).sum(axis=1), -counts]
        )
        return order[counts[order] > 0]

    def order(self) -> np.ndarray:
        """All settings, best first.

        Those that cannot win, as for a metric that is NaN, come last and go by their loss.
        """
        ranked, losses = self.ranked(), self._medians("loss")
        others = np.setdiff1d(np.arange(len(losses)), ranked)
        return np.r_[ranked, others[np.argsort(losses[others], kind="stable")]]

    def scores(self) -> np.ndarray:
        """The criterion of each setting, or NaN for those that cannot win."""
        medians = self._medians(self.criterion[0])
        return np.where(
            np.isin(np.arange(len(medians)), self.ranked()), medians, np.nan
        )

    def _medians(self, name: str) -> np.ndarray:
        return over_seeds(self.judged[name]).ravel()

    def _series(self, name: str) -> np.ndarray:
        return np.concatenate([self.curves[name], self.lasts[name][..., None]], axis=-1)


def over_seeds(values: np.ndarray) -> np.ndarray:
    """The median over the last axis. Infinite values count as the largest."""
    if values.shape[-1] == 1:  # np.median would take most of a large table's time.
        return values[..., 0]
    with np.errstate(invalid="ignore", over="ignore"):
        return np.median(values, axis=-1)


def knows_minimum(result: Runs, problem: int) -> bool:
    """Whether there is an `f_min`, and no run has shown it to be false."""
    refuted = result.problems[problem] in result.settings.get("under_f_min", ())
    return not (refuted or np.isnan(result.f_min[problem]))


def criterion(result: Runs, problem: int) -> tuple[str, int]:
    """The name of the curve that ranks the runs, and -1 if higher is better, or 1."""
    if (name := result.settings.get("highest")) is not None:
        return name, -1
    if (name := result.settings.get("lowest")) is not None:
        return name, 1
    return "gap" if knows_minimum(result, problem) else "loss", 1


def candidates(result: Runs, problem: int, method: int) -> Candidates:
    """One method's runs on one problem, as step size x grid x seed."""

    def own(values: np.ndarray) -> np.ndarray:
        return by_seed(result, values)[problem, method]

    def with_last(values: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([own(values), own(last)[..., None]], axis=-1)

    steps = np.r_[result.steps, result.settings["num_steps"]]
    if (finer := result._finer) is None:
        evaluations = with_last(result.evaluations, result.last_evaluations)
        finer = FinerRecords(steps, with_last(result.gap, result.last_gap), evaluations)
    else:
        finer = FinerRecords(finer.steps, own(finer.gap), own(finer.evaluations))
    named, lasts = curves(result), last_values(result)
    is_known = knows_minimum(result, problem)
    return Candidates(
        curves={name: own(named[name]) for name in lasts},
        lasts={name: own(values) for name, values in lasts.items()},
        steps=steps,
        status=own(result.status),
        first_loss=own(result.first_loss),
        f_min=float(result.f_min[problem]) if is_known else None,
        tol=result.settings["tol"],
        criterion=criterion(result, problem),
        early_stopping=bool(result.settings.get("early_stopping")),
        favourite=result.settings.get("best_trial"),
        finer=finer,
    )


def best(result: Runs, problem: int, method: int) -> Best | None:
    """The best settings, or None if each was pruned, diverged or scored NaN."""
    return best_among(candidates(result, problem, method), result, problem, method)


def best_among(
    runs: Candidates, result: Runs, problem: int, method: int
) -> Best | None:
    """`best`, where the candidates are at hand."""
    if not len(ranked := runs.ranked()):
        ranked = runs.partly_converged()
    if not len(ranked):
        return None
    size, *others = index = tuple(
        map(int, np.unravel_index(ranked[0], runs.status.shape[:-1]))
    )
    places = dict.fromkeys(result.sampled, size) | dict(
        zip(result.grid, others, strict=True)
    )
    settings, labels = {}, {}
    if has_step_size(result, method):
        settings["step_size"] = labels["step_size"] = float(result.step_sizes[size])
    for name in arguments_taken(result, problem, method):
        settings[name] = given_values(result, name)[places[name]]
        labels[name] = (result.sampled | result.grid)[name][places[name]].item()
    return Best(
        where=(problem, method, *index),
        settings=settings,
        labels=labels,
        steps=float(over_seeds(runs.steps_to_tol[index])),
        seed=int(
            np.lexsort(runs.keys.reshape(2, -1, runs.status.shape[-1])[:, ranked[0]])[0]
        ),
    )
