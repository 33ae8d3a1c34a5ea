"""Judging runs from their curves: the best settings, and the rate."""

from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results.runs import (
    Runs,
    arguments_taken,
    by_seed,
    curves,
    given_values,
    has_step_size,
    last_values,
)
from optax_lydia._results.status import rounding_floor


class Best(NamedTuple):
    """The best settings of one method on one problem."""

    where: tuple[int, ...]  # the problem, method, step size and grid values, as indices
    settings: dict[str, Any]  # any step size, and the further values that its runs take
    steps: float  # to the tolerance, or infinity; the median over the seeds
    seed: int  # the index of the seed that did best with them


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


def judged(result: Runs, problem: int, method: int) -> dict[str, np.ndarray]:
    """The "step" at which each run is judged, and each of `last_values` there.

    That is its best record under early stopping, where ties go by the loss, and else
    its last that is finite. The arrays are step size x grid x seed.
    """

    def own(values: np.ndarray) -> np.ndarray:
        return by_seed(result, values)[problem, method]

    lasts = {name: own(values) for name, values in last_values(result).items()}
    steps = np.r_[result.steps, result.settings["num_steps"]]
    is_early = result.settings.get("early_stopping")
    is_pruned = own(result.status) == Status.PRUNED
    if not (is_early or is_pruned.any()):
        return lasts | {"step": np.full(is_pruned.shape, steps[-1])}
    series = {
        name: np.concatenate([own(curves(result)[name]), last[..., None]], axis=-1)
        for name, last in lasts.items()
    }
    if is_early:
        name, sign = criterion(result, problem)
        scores = sign * series["loss" if name == "gap" else name]
        scores = np.where(np.isnan(scores), np.inf, scores)
        index = np.lexsort([series["loss"], scores], axis=-1)[..., 0]
    else:
        index = np.where(is_pruned, np.isfinite(series["loss"]).sum(axis=-1), 0) - 1
    return {
        name: np.take_along_axis(values, index[..., None], axis=-1)[..., 0]
        for name, values in series.items()
    } | {"step": steps[index]}


def order(result: Runs, problem: int, method: int) -> np.ndarray:
    """All settings, best first, as indices into the flattened axes.

    Those that cannot win, as for a metric that is NaN, come last and go by their loss.
    """
    ranked = _ranked(result, problem, method)[0]
    losses = np.median(judged(result, problem, method)["loss"], axis=-1).ravel()
    others = np.setdiff1d(np.arange(len(losses)), ranked)
    return np.r_[ranked, others[np.argsort(losses[others], kind="stable")]]


def scores(result: Runs, problem: int, method: int) -> np.ndarray:
    """The `criterion` of the flattened settings, or NaN for those that cannot win."""
    name, ranked = criterion(result, problem)[0], _ranked(result, problem, method)[0]
    medians = np.median(judged(result, problem, method)[name], axis=-1).ravel()
    return np.where(np.isin(np.arange(len(medians)), ranked), medians, np.nan)


def best(result: Runs, problem: int, method: int) -> Best | None:
    """The best settings, or None if each was pruned, diverged or scored NaN."""
    ranked, keys, arrival = _ranked(result, problem, method)
    if not len(ranked):
        return None
    size, *others = index = tuple(
        map(int, np.unravel_index(ranked[0], keys.shape[1:-1]))
    )
    places = dict.fromkeys(result.sampled, size) | dict(
        zip(result.grid, others, strict=True)
    )
    settings = {}
    if has_step_size(result, method):
        settings["step_size"] = float(result.step_sizes[size])
    for name in arguments_taken(result, problem, method):
        settings[name] = given_values(result, name)[places[name]]
    steps, seed = np.median(arrival[index]), np.lexsort(keys[:, *index])[0]
    return Best(
        where=(problem, method, *index),
        settings=settings,
        steps=float(steps),
        seed=int(seed),
    )


def _ranked(result: Runs, problem: int, method: int) -> tuple[Any, Any, Any]:
    """The settings that can win, best first, each run's keys, and `steps_to_tol`.

    As `np.lexsort` wants it, the last key counts most.
    """
    (name, sign), at = criterion(result, problem), judged(result, problem, method)
    score, arrival = sign * at[name], steps_to_tol(result, problem, method)
    keys: Any = np.array([score, arrival] if name == "gap" else [at["loss"], score])
    with np.errstate(invalid="ignore", over="ignore"):
        medians = np.median(keys, axis=-1)
    status = by_seed(result, result.status)[problem, method]
    has_diverged = status == Status.DIVERGED
    if result.settings.get("early_stopping"):
        has_diverged &= at["step"] == 0  # Otherwise it would have been stopped in time.
    usable = ~(has_diverged | (status == Status.PRUNED)).any(axis=-1)
    usable &= ~np.isnan(medians).any(axis=0)
    return np.flatnonzero(usable)[np.lexsort(medians[:, usable])], keys, arrival


def steps_to_tol(result: Runs, problem: int, method: int) -> np.ndarray:
    """The recorded step from which each run stays under the tolerance, or infinity."""
    gap, last, first = (
        by_seed(result, values)[problem, method]
        for values in (result.gap, result.last_gap, result.first_loss)
    )
    if not knows_minimum(result, problem):
        return np.full(last.shape, np.inf)
    rounded = float(last.dtype.type(result.f_min[problem]))
    target = result.settings["tol"] * np.maximum(first - rounded, 0)
    under = np.concatenate([gap, last[..., None]], axis=-1) <= target[..., None]
    stays = np.logical_and.accumulate(under[..., ::-1], axis=-1).sum(axis=-1)
    return np.r_[result.steps, result.settings["num_steps"], np.inf][-1 - stays]


def rates(result: Runs, values: np.ndarray, decades: float) -> np.ndarray:
    """Least-squares slopes of log curve against log step, over the last usable part."""
    floor = rounding_floor(np.abs(result.f_min) + result.first_gap, values.dtype)
    floor[[not knows_minimum(result, i) for i in range(len(floor))]] = np.inf
    usable = values > np.expand_dims(floor, tuple(range(1, values.ndim)))
    usable &= (result.status != Status.DIVERGED)[..., None] & (result.steps > 0)
    end = np.max(np.where(usable, result.steps, 0), axis=-1, keepdims=True)
    usable &= result.steps >= end / 10**decades
    count = usable.sum(axis=-1, keepdims=True)
    x = np.where(usable, np.log(np.maximum(result.steps, 1)), 0)
    x = np.where(usable, x - x.sum(axis=-1, keepdims=True) / np.maximum(count, 1), 0)
    y = np.log(np.where(usable, values, 1), dtype=float)
    spread = np.where(count[..., 0] >= 3, np.sum(x * x, axis=-1), np.nan)
    return np.sum(x * y, axis=-1) / spread
