"""Judging runs from their curves: the status, the best settings, the rate."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optax_lydia._base.status import Status
from optax_lydia._results.runs import Runs

_BLOW_UP = 10


class Best(NamedTuple):
    """The best settings of one method on one problem."""

    where: tuple[int, ...]  # the problem, method, step size and grid values, as indices
    settings: dict[
        str, float
    ]  # the step size, and the grid values that the method takes
    steps: float  # to the tolerance, or infinity; the median over the seeds
    last_gaps: np.ndarray  # one for each seed


def rounding_floor(scale: ArrayLike, dtype: Any) -> np.ndarray:
    """The size under which a difference of losses of this scale is rounding."""
    return 32 * float(np.finfo(dtype).eps) * np.abs(scale)


def status(
    last_gap: np.ndarray, first_gap: np.ndarray, f_min: np.ndarray, tol: float
) -> np.ndarray:
    """The status of each run. The first axis of every argument is the problem."""
    floor = _per_problem(rounding_floor(f_min, last_gap.dtype), last_gap)
    first = _per_problem(first_gap, last_gap)
    # A run that starts at the minimum cannot do better than rounding.
    converged = last_gap <= np.where(first <= floor, floor, tol * first)
    bounded = last_gap <= np.maximum(_BLOW_UP * first, floor)
    choices = [Status.DIVERGED, Status.CONVERGED]
    return np.select([~bounded, converged], choices, Status.MAX_STEPS).astype(np.int8)


def best(result: Runs, problem: int, method: int) -> Best | None:
    """The settings that reach the tolerance first, or None if every run diverged."""
    gap, last, codes = (
        array[problem, method] for array in (result.gap, result.last_gap, result.status)
    )
    if result.seeds is None:
        gap, last, codes = gap[..., None, :], last[..., None], codes[..., None]
    usable = (codes != Status.DIVERGED).all(axis=-1)
    if not usable.any():
        return None
    target = result.settings["tol"] * result.first_gap[problem]
    under = gap <= target
    at_end = np.where(last <= target, result.settings["num_steps"], np.inf)
    arrival = np.where(under.any(axis=-1), result.steps[under.argmax(axis=-1)], at_end)
    steps = np.where(usable, np.median(arrival, axis=-1), np.inf)
    tie_break = np.where(usable, np.median(np.nan_to_num(last), axis=-1), np.inf)
    first = np.lexsort((tie_break.ravel(), steps.ravel()))[0]
    size, *others = index = tuple(map(int, np.unravel_index(first, steps.shape)))
    settings = {"step_size": float(result.step_sizes[size])}
    for (name, values), position in zip(result.grid.items(), others, strict=True):
        if name in result.settings["varied"][result.methods[method]]:
            settings[name] = float(values[position])
    return Best((problem, method, *index), settings, float(steps[index]), last[index])


def rates(result: Runs, curves: np.ndarray, decades: float) -> np.ndarray:
    """Least-squares slopes of log curve against log step, over the last usable part."""
    floor = rounding_floor(np.abs(result.f_min) + result.first_gap, curves.dtype)
    usable = (curves > _per_problem(floor, curves)) & (result.steps > 0)
    usable &= (result.status != Status.DIVERGED)[..., None]
    end = np.max(np.where(usable, result.steps, 0), axis=-1, keepdims=True)
    usable &= result.steps >= end / 10**decades
    count = usable.sum(axis=-1, keepdims=True)
    x = np.where(usable, np.log(np.maximum(result.steps, 1)), 0)
    x = np.where(usable, x - x.sum(axis=-1, keepdims=True) / np.maximum(count, 1), 0)
    y = np.log(np.where(usable, curves, 1), dtype=float)
    spread = np.where(count[..., 0] >= 3, np.sum(x * x, axis=-1), np.nan)
    return np.sum(x * y, axis=-1) / spread


def _per_problem(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.expand_dims(values, tuple(range(1, like.ndim)))
