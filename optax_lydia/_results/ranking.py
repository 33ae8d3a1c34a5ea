"""Judging runs from their curves: the costs to the tolerance, and the best settings."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results import status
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


class Best(NamedTuple):
    """The best settings of one method on one problem."""

    where: tuple[int, ...]  # the problem, method, step size and grid values, as indices
    settings: dict[str, Any]  # any step size, and the further values that its runs take
    labels: dict[str, Any]  # the same as numbers, booleans or text
    steps: float  # to the tolerance, or infinity; the median over the seeds
    seed: int  # the index of the seed that did best with them


class Goal(NamedTuple):
    """What a run must reach to have solved its problem."""

    # The loss that `tol` is measured from: a true `f_min`, the best found, or None.
    reference: float | None
    tol: float
    is_best_found: bool = False
    crossing: str = "last"  # whether a run must stay there, or "first" if it need not
    target: float | None = None  # a value of the criterion, which replaces `tol`

    @property
    def is_defined(self) -> bool:
        """Whether a run can reach it."""
        return self.reference is not None or self.target is not None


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
    goal: Goal
    ranks_by_cost: (
        bool  # whether the steps to the goal count first, and then the criterion
    )
    criterion: tuple[str, int]  # a curve's name, and -1 if higher is better, or 1
    early_stopping: bool
    favourite: int | None = None  # the setting that wins every tie of the criterion
    records: FinerRecords  # The costs are counted on these, which end at the last step.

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
        """Each run's gap to the reference at its start, or NaN."""
        reference = np.nan if self.goal.reference is None else self.goal.reference
        return status.first_gap(self.first_loss, reference, self.lasts["gap"].dtype)

    @property
    def gaps(self) -> np.ndarray:
        """Each run's gaps to the reference, at the steps of `records`."""
        if self.goal.is_best_found and self.records.loss is not None:
            return np.maximum(self.records.loss - self.goal.reference, 0)
        return self.records.gap

    @functools.cached_property
    def steps_to_tol(self) -> np.ndarray:
        """The recorded step at which each run reaches the goal, or infinity."""
        return np.r_[self.records.steps, np.inf][self._arrival]

    @property
    def fewest_steps_to_tol(self) -> np.ndarray:
        """The least that the count can be: one more than the step of the record before."""
        earliest = np.r_[0, self.records.steps[:-1] + 1, np.inf][self._arrival]
        return np.minimum(earliest, self.steps_to_tol)

    @property
    def evaluations_to_tol(self) -> np.ndarray:
        """The evaluations up to `steps_to_tol`, or NaN where they were not counted."""
        index = np.minimum(self._arrival, len(self.records.steps) - 1)[..., None]
        counts = np.take_along_axis(self.records.evaluations, index, axis=-1)[..., 0]
        return np.where(np.isfinite(self.steps_to_tol), counts.astype(float), np.inf)

    @functools.cached_property
    def _arrival(self) -> np.ndarray:
        """The index of that record, or the number of records if there is none."""
        count = len(self.records.steps)
        if not self.goal.is_defined:
            return np.full(self.status.shape, count)
        is_met = self._is_met()
        if self.goal.crossing == "first":
            return np.where(is_met.any(axis=-1), is_met.argmax(axis=-1), count)
        return count - np.logical_and.accumulate(is_met[..., ::-1], axis=-1).sum(
            axis=-1
        )

    def _is_met(self) -> np.ndarray:
        """Run x record: whether the goal is met there."""
        reference, tol, is_best_found, _, target = self.goal
        if target is not None:
            name, sign = self.criterion
            return sign * self._series(name) <= sign * target
        assert reference is not None
        gaps = self.gaps
        allowed = status.target_gap(self.first_gap, reference, tol, gaps.dtype)[
            ..., None
        ]
        if is_best_found:  # It is the luckiest rounding of many losses.
            allowed = np.maximum(allowed, status.rounding_floor(reference, gaps.dtype))
        is_met = gaps <= allowed
        if self.goal.crossing == "first" and self.records.loss is not None:
            # A run that falls for ever passes the reference, and has not found a minimum.
            has_passed = self.records.loss < reference - allowed
            is_met &= ~(has_passed & (self.status == Status.DIVERGED)[..., None])
        return is_met

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """What sorts each run. As `np.lexsort` wants it, the last key counts most."""
        name, sign = self.criterion
        score = sign * self.judged[name]
        if self.ranks_by_cost:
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
        counts = np.isfinite(steps).sum(axis=1) * self.ranks_by_cost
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


def goal(result: Runs, problem: int) -> Goal:
    """What the runs on one problem must reach."""
    settings = result.settings
    best_found = settings.get("best_found", {}).get(result.problems[problem])
    is_known = knows_minimum(result, problem)
    return Goal(
        reference=float(result.f_min[problem]) if is_known else best_found,
        tol=settings["tol"],
        is_best_found=best_found is not None,
        crossing=settings.get("crossing", "last"),
        target=settings.get("target"),
    )


def ranks_by_cost(result: Runs, problem: int) -> bool:
    """Whether the steps to the goal rank the runs. A chosen metric does, but for a target."""
    found, settings = goal(result, problem), result.settings
    has_metric = (
        settings.get("lowest") is not None or settings.get("highest") is not None
    )
    return found.target is not None or (found.is_defined and not has_metric)


def candidates(result: Runs, problem: int, method: int) -> Candidates:
    """One method's runs on one problem, as step size x grid x seed."""

    def of_pair(values: np.ndarray) -> np.ndarray:
        return by_seed(result, values)[problem, method]

    def with_last(values: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([of_pair(values), of_pair(last)[..., None]], axis=-1)

    steps, finer = np.r_[result.steps, result.settings["num_steps"]], result._finer
    if finer is None or result.settings.get("target") is not None:
        records = FinerRecords(
            steps=steps,
            gap=with_last(result.gap, result.last_gap),
            evaluations=with_last(result.evaluations, result.last_evaluations),
            loss=with_last(result.loss, result.last_loss),
        )
    else:
        records = FinerRecords(
            steps=finer.steps,
            gap=of_pair(finer.gap),
            evaluations=of_pair(finer.evaluations),
            loss=None if finer.loss is None else of_pair(finer.loss),
        )
    named, lasts = curves(result), last_values(result)
    return Candidates(
        curves={name: of_pair(named[name]) for name in lasts},
        lasts={name: of_pair(values) for name, values in lasts.items()},
        steps=steps,
        status=of_pair(result.status),
        first_loss=of_pair(result.first_loss),
        goal=goal(result, problem),
        ranks_by_cost=ranks_by_cost(result, problem),
        criterion=criterion(result, problem),
        early_stopping=bool(result.settings.get("early_stopping")),
        favourite=result.settings.get("best_trial"),
        records=records,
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
