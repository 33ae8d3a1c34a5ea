"""The rate of convergence of each run, fitted to its curve."""

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results.ranking import knows_minimum
from optax_lydia._results.runs import Runs
from optax_lydia._results.status import rounding_floor


def fit(result: Runs, values: np.ndarray, decades: float) -> np.ndarray:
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
