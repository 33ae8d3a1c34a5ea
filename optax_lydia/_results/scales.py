"""The vertical axes of a sweep's picture, and what its panels have in common."""

from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs
from optax_lydia._results.status import rounding_floor

# On a log axis, a run that diverges is drawn up to this multiple of the others' values.
HEADROOM = 1e4
# Matplotlib overflows on a linear axis that is much longer.
LARGEST = 1e30
# And on a log axis that reaches much higher.
_LARGEST_LOG = 1e200


class Scale(NamedTuple):
    """How one quantity of one problem is drawn. Values are cut off at its ends."""

    kind: str
    low: float = -np.inf
    high: float = np.inf

    def draw(self, axis: Any, x: np.ndarray, seeds: np.ndarray, **style: Any) -> None:
        """The median over the first axis where it is finite, and the finite range."""
        median = self._cut(ranking.over_seeds(seeds.T))
        axis.plot(x, median, linewidth=1.3, **style)
        if len(seeds) > 1:
            y = np.where(np.isnan(median), np.nan, self._cut(seeds))
            band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
            axis.fill_between(x, np.fmin.reduce(y), np.fmax.reduce(y), **band)

    def apply(self, axis: Any) -> None:
        """Sets the scale of a panel that has been drawn."""
        has_values = np.isfinite(axis.dataLim.intervaly).all()
        if self.kind == "log" and not has_values:
            axis.set_ylim(1, 10)  # Matplotlib finds no limits for it, and raises.
        axis.set_yscale(self.kind)

    def _cut(self, values: np.ndarray) -> np.ndarray:
        finite = np.where(np.isinf(values), np.nan, values).astype(float)
        return np.clip(finite, self.low, self.high)


def scale_for(result: Runs, i: int, name: str, values: np.ndarray) -> Scale:
    """The scale of one curve of problem i, whose values for all its runs are given."""
    if name in ("gap", "energy"):
        # Zero has no place on a log axis, so what is at or under rounding is drawn there.
        first = float(result.first_gap[i])
        first = min(first, _LARGEST_LOG) if first > 0 else 1.0
        floor = rounding_floor(abs(result.f_min[i]) + first, result.dtype) / 32
        return Scale("log", float(floor), HEADROOM * first)
    stable = values[result.status[i] != Status.DIVERGED]
    stable = stable[np.isfinite(stable)].astype(float)
    # What spans decades gets a log axis, unless it is a score like an accuracy.
    if stable.size and stable.min() > 0 and stable.max() > 10 * stable.min():
        is_share = name != "loss" and stable.max() <= 1 and np.median(stable) > 0.5
        if not (is_share or ranking.criterion(result, i) == (name, -1)):
            high = HEADROOM * min(stable.max(), _LARGEST_LOG)
            return Scale("log", stable.min() / HEADROOM, high)
    return Scale("linear", -LARGEST, LARGEST)


def shown_run(
    result: Runs, i: int, j: int, best: ranking.Best | None
) -> tuple[int, ...]:
    """The best settings' indices. Where all runs diverged, the smallest step size's."""
    if best is not None:
        return best.where
    return (i, j, int(np.argmin(result.step_sizes)), *[0] * len(result.grid))


def lay_out_steps(axis: Any, steps: np.ndarray, is_log: bool) -> None:
    """Sets up a horizontal axis for the steps. It is a log axis if they are log-spaced."""
    axis.set_xlabel("step")
    gaps = np.diff(steps)
    if is_log or (len(gaps) and gaps.max() > 4 * gaps.min()):
        axis.set_xscale("symlog", linthresh=1, linscale=0.4)
        axis.set_xlim(0, 1.2 * max(steps[-1], 1))


def name_panel(axis: Any, label: str, title: str, note: str = "") -> None:
    """Labels the vertical axis and the panel, with users' text as it was typed."""
    axis.set_ylabel(text.printable(label), parse_math=False)
    if note:
        axis.text(0.02, 0.02, note, transform=axis.transAxes, fontsize=8, color="0.4")
    axis.set_title(text.printable(title), fontsize=11, parse_math=False)
