"""Judging runs from their curves: the best settings, and the rate."""

from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results.runs import Runs, by_seed, last_values
from optax_lydia._results.status import rounding_floor


class Best(NamedTuple):
    """The best settings of one method on one problem."""

    where: tuple[int, ...]  # the problem, method, step size and grid values, as indices
    settings: dict[str, Any]  # the step size, and the grid values that the method takes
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


def best(result: Runs, problem: int, method: int) -> Best | None:
    """The best settings, or None if each has a seed that diverged or scored NaN."""

    def own(values: np.ndarray) -> np.ndarray:
        return by_seed(result, values)[problem, method]

    name, sign = criterion(result, problem)
    score, arrival = (
        sign * own(last_values(result)[name]),
        _arrival(result, problem, method),
    )
    keys: Any = np.array(
        [score, arrival] if name == "gap" else [own(result.last_loss), score]
    )
    with np.errstate(invalid="ignore", over="ignore"):
        medians = np.median(keys, axis=-1)
    usable = (own(result.status) != Status.DIVERGED).all(axis=-1)
    usable &= ~np.isnan(medians).any(axis=0)
    if not usable.any():
        return None
    first = np.flatnonzero(usable)[np.lexsort(medians[:, usable])[0]]
    size, *others = index = tuple(map(int, np.unravel_index(first, usable.shape)))
    settings = {"step_size": float(result.step_sizes[size])}
    for (argument, values), position in zip(result.grid.items(), others, strict=True):
        if argument in result.settings["varied"][result.methods[method]]:
            settings[argument] = values[position].item()
    steps, seed = np.median(arrival[index]), np.lexsort(keys[:, *index])[0]
    return Best((problem, method, *index), settings, float(steps), int(seed))


def _arrival(result: Runs, problem: int, method: int) -> np.ndarray:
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


def rates(result: Runs, curves: np.ndarray, decades: float) -> np.ndarray:
    """Least-squares slopes of log curve against log step, over the last usable part."""
    floor = rounding_floor(np.abs(result.f_min) + result.first_gap, curves.dtype)
    floor[[not knows_minimum(result, i) for i in range(len(floor))]] = np.inf
    usable = curves > np.expand_dims(floor, tuple(range(1, curves.ndim)))
    usable &= (result.status != Status.DIVERGED)[..., None] & (result.steps > 0)
    end = np.max(np.where(usable, result.steps, 0), axis=-1, keepdims=True)
    usable &= result.steps >= end / 10**decades
    count = usable.sum(axis=-1, keepdims=True)
    x = np.where(usable, np.log(np.maximum(result.steps, 1)), 0)
    x = np.where(usable, x - x.sum(axis=-1, keepdims=True) / np.maximum(count, 1), 0)
    y = np.log(np.where(usable, curves, 1), dtype=float)
    spread = np.where(count[..., 0] >= 3, np.sum(x * x, axis=-1), np.nan)
    return np.sum(x * y, axis=-1) / spread
