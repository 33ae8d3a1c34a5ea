"""How each run of one problem ended."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optax_lydia._base.status import Status

_BLOW_UP = 10
_ROUNDINGS = 32


def rounding_floor(scale: ArrayLike, dtype: Any) -> np.ndarray:
    """The size under which a difference of losses of this scale is rounding."""
    return _ROUNDINGS * float(np.finfo(dtype).eps) * np.abs(scale)


def target_gap(first: np.ndarray, f_min: float, tol: float, dtype: Any) -> np.ndarray:
    """The gap at or under which a run with this first gap has met the tolerance."""
    floor = rounding_floor(f_min, dtype)
    # A run that starts at the minimum cannot do better than rounding.
    return np.where(first <= floor, floor, tol * first)


def by_gap(last: np.ndarray, first: np.ndarray, f_min: float, tol: float) -> np.ndarray:
    """The statuses where the minimum is known, from the last and the first gaps."""
    floor = rounding_floor(f_min, last.dtype)
    converged = last <= target_gap(first, f_min, tol, last.dtype)
    bounded = last <= np.maximum(_BLOW_UP * first, floor)
    choices = [Status.DIVERGED, Status.CONVERGED]
    return np.select([~bounded, converged], choices, Status.MAX_STEPS)


def by_loss(loss: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The statuses where it is not. A run's own scale stands in for its first gap."""
    scale = np.fmax(np.abs(first), first - np.fmin.reduce(loss, axis=-1))
    bounded = loss[..., -1] - first <= (_BLOW_UP - 1) * np.where(scale > 0, scale, 1)
    return np.where(bounded, Status.MAX_STEPS, Status.DIVERGED)


def is_under(lowest: float, f_min: float, first_gap: float, eps: float) -> bool:
    """Whether a loss is under `f_min` by more than rounding.

    A minimum of 0 may be the difference of terms that are as large as the first gap.
    """
    return f_min - lowest > eps * (_ROUNDINGS * abs(f_min) + 2 * first_gap)


def under_f_min(lowest: float, f_min: float) -> str:
    """What users are told then."""
    return (
        f"the loss fell to {lowest:.6g}, which is {f_min - lowest:.2g} under f_min = "
        f"{f_min:.6g}. So no run counts as converged, and the loss takes the gap's place "
        "in the ranking. Set f_min to a true lower bound, or to None."
    )
