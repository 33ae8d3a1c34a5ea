"""The vertical axes of a sweep's picture, and what its panels have in common."""

from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs
from optax_lydia._results.status import rounding_floor

# On a log axis, a run that diverges is drawn up to this multiple of the others' values.
_HEADROOM = 1e4
# Matplotlib overflows on a linear axis that is much longer.
_LARGEST = 1e30


class Scale(NamedTuple):
    """How one quantity of one problem is drawn. Values are cut off at its ends."""

    kind: str
    low: float = -np.inf
    high: float = np.inf

    def draw(self, axis: Any, x: np.ndarray, seeds: np.ndarray, **style: Any) -> None:
        """The median over the first axis, and the range."""
        y = np.clip(np.where(np.isinf(seeds), np.nan, seeds), self.low, self.high)
        axis.plot(x, np.median(y, axis=0), linewidth=1.3, **style)
        if len(y) > 1:
            band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
            axis.fill_between(x, y.min(axis=0), y.max(axis=0), **band)


def scale_for(result: Runs, i: int, name: str, values: np.ndarray) -> Scale:
    """The scale of one curve of problem i, whose values for all its runs are given."""
    if name in ("gap", "energy"):
        # Zero has no place on a log axis, so what is at or under rounding is drawn there.
        first = float(result.first_gap[i]) or 1.0
        floor = rounding_floor(abs(result.f_min[i]) + first, result.dtype) / 32
        return Scale("log", float(floor), _HEADROOM * first)
    stable = values[result.status[i] != Status.DIVERGED]
    stable = stable[np.isfinite(stable)].astype(float)
    # What spans decades gets a log axis, unless it is a score like an accuracy.
    if stable.size and stable.min() > 0 and stable.max() > 10 * stable.min():
        is_share = name != "loss" and stable.max() <= 1 and np.median(stable) > 0.5
        if not (is_share or ranking.criterion(result, i) == (name, -1)):
            return Scale("log", high=_HEADROOM * stable.max())
    return Scale("linear", -_LARGEST, _LARGEST)


def shown_run(
    result: Runs, i: int, j: int, best: ranking.Best | None
) -> tuple[int, ...]:
    """The best settings' indices. Where all runs diverged, the smallest step size's."""
    if best is not None:
        return best.where
    return (i, j, int(np.argmin(result.step_sizes)), *[0] * len(result.grid))


def name_panel(axis: Any, label: str, title: str) -> None:
    """Labels the vertical axis and the panel, with users' text as it was typed."""
    axis.set_ylabel(text.printable(label), parse_math=False)
    axis.set_title(text.printable(title), fontsize=11, parse_math=False)
