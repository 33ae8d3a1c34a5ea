"""How each run of one problem ended."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optax_lydia._base.status import Status

_BLOW_UP = 10
_ROUNDINGS = 32
# A run is at rest if its late steps make up less of its whole fall than the first share. It
# is still falling if they make up more than the second, which a steady fall does tenfold.
_AT_REST, _STILL_FALLING = 1e-4, 1e-2
# So many times the scale of the losses is further than a slow direction usually leads.
_FAR_BELOW = 100


class Curves(NamedTuple):
    """What the statuses of one problem's runs follow from. Each has the axes of the runs."""

    loss: np.ndarray  # with a further axis for the records, and the last loss last
    late_loss: np.ndarray  # some time before the end, or NaN if there is no such record
    last_gap: np.ndarray
    first_loss: np.ndarray
    is_pruned: np.ndarray


class Verdict(NamedTuple):
    """How those runs ended."""

    codes: np.ndarray
    lowest: float  # the lowest loss of the runs that have not diverged, or infinity
    refutes_f_min: bool


def judge(runs: Curves, f_min: float | None, tol: float, eps: float) -> Verdict:
    """By the gaps, unless `f_min` is unknown or a run that has not diverged refutes it.

    `eps` is the relative rounding of a loss.
    """
    lowest = np.fmin.reduce(runs.loss, axis=-1, initial=np.inf).astype(float)

    def verdict(codes: np.ndarray, refutes_f_min: bool) -> Verdict:
        codes = np.where(runs.is_pruned, Status.PRUNED, codes).astype(np.int8)
        least = lowest[codes != Status.DIVERGED].min(initial=np.inf)
        return Verdict(codes, float(least), refutes_f_min)

    if f_min is None or np.isnan(runs.first_loss).all():
        falls = _falls_for_ever(runs, is_at_f_min=False)
        by_loss = _by_loss(runs.loss, runs.first_loss)
        return verdict(np.where(falls, Status.DIVERGED, by_loss), False)
    first = first_gap(runs.first_loss, f_min, runs.last_gap.dtype)
    by_gap = _by_gap(runs.last_gap, first, f_min, tol)
    # A minimum of 0 may be the difference of terms that are as large as the first gap.
    rounding = eps * (_ROUNDINGS * abs(f_min) + 2 * np.nanmax(first))
    is_under = f_min - lowest > np.maximum(tol * first, rounding)
    falls = _falls_for_ever(runs, is_at_f_min=(by_gap == Status.CONVERGED) & ~is_under)
    found = verdict(np.where(falls, Status.DIVERGED, by_gap), False)
    if (is_under & (found.codes != Status.DIVERGED)).any():
        by_loss = _by_loss(runs.loss, runs.first_loss)
        return verdict(np.where(falls, Status.DIVERGED, by_loss), True)
    return found


def first_gap(first_loss: np.ndarray, f_min: float, dtype: Any) -> np.ndarray:
    """The gap at the start, to the minimum as the sweep has rounded it."""
    return np.maximum(first_loss - float(np.dtype(dtype).type(f_min)), 0)


def check_f_min(label: str, f_min: float, first_loss: np.ndarray, dtype: Any) -> None:
    """Refuses a minimum that a start is under."""
    lowest = np.fmin.reduce(first_loss, axis=None)
    if f_min - lowest > rounding_floor(f_min, dtype):
        raise ValueError(
            f"f_min = {f_min:g} of {label!r} is above its first loss, {lowest:g}. "
            "Set f_min to the minimum or a lower bound, or to None if you know neither."
        )


def rounding_floor(scale: ArrayLike, dtype: Any) -> np.ndarray:
    """The size under which a difference of losses of this scale is rounding."""
    return _ROUNDINGS * float(np.finfo(dtype).eps) * np.abs(scale)


def target_gap(first: np.ndarray, f_min: float, tol: float, dtype: Any) -> np.ndarray:
    """The gap at or under which a run with this first gap has met the tolerance."""
    floor = rounding_floor(f_min, dtype)
    # A run that starts at the minimum cannot do better than rounding.
    return np.where(first <= floor, floor, tol * first)


def _by_gap(
    last: np.ndarray, first: np.ndarray, f_min: float, tol: float
) -> np.ndarray:
    """The statuses where the minimum is known, from the last and the first gaps."""
    floor = rounding_floor(f_min, last.dtype)
    converged = last <= target_gap(first, f_min, tol, last.dtype)
    bounded = last <= np.maximum(_BLOW_UP * first, floor)
    choices = [Status.DIVERGED, Status.CONVERGED]
    return np.select([~bounded, converged], choices, Status.MAX_STEPS)


def _by_loss(loss: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The statuses where it is not. A run's own scale stands in for its first gap."""
    scale = np.fmax(np.abs(first), first - np.fmin.reduce(loss, axis=-1))
    bounded = loss[..., -1] - first <= (_BLOW_UP - 1) * np.where(scale > 0, scale, 1)
    return np.where(bounded, Status.MAX_STEPS, Status.DIVERGED)


def _falls_for_ever(runs: Curves, is_at_f_min: np.ndarray | bool) -> np.ndarray:
    """Whether each run is still falling, far below where the other runs have come to rest.

    A method with bounded steps, such as Adam, does not overflow on an unbounded function.
    Its curve alone is like that of a slow run towards a deep minimum. So the other runs
    must show where a minimum is.
    """
    last = runs.loss[..., -1].astype(float)
    fall, late_fall = runs.first_loss - last, runs.late_loss - last
    is_at_rest = is_at_f_min | (np.abs(late_fall) < _AT_REST * fall)
    if not is_at_rest.any():
        return is_at_rest
    level = last[is_at_rest].min()
    scale = np.maximum(np.abs(runs.first_loss), runs.first_loss - level)
    return (level - last > _FAR_BELOW * scale) & (late_fall > _STILL_FALLING * fall)


def under_f_min(lowest: float, f_min: float, is_best_found: bool) -> str:
    """What users are told if a run has refuted `f_min`."""
    ranking = "ranked by their loss"
    if is_best_found:
        ranking = "compared with that best found loss"
    return (
        f"the loss fell to {lowest:.6g}, which is {f_min - lowest:.2g} under f_min = "
        f"{f_min:.6g}. So no run has the status CONVERGED, and the runs are {ranking}. "
        "Set f_min to a true lower bound, or to None."
    )
