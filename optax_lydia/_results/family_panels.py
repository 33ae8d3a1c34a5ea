"""The picture of many problems together, with a line for each method in each panel."""

from typing import Any

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._results import profile, wording
from optax_lydia._results.ranking import Candidates
from optax_lydia._results.runs import has_step_size
from optax_lydia._results.scales import HEADROOM, LARGEST, lay_out_steps, name_panel
from optax_lydia._results.standings import Standings, by_instance

_CURVES_TITLE = "median and quartiles, at the best settings"


def draw(standings: Standings) -> Any:
    """The curves, what each step size solves, and the profile.

    Where the tolerance plays no part, it has the curve that ranks the runs, and the wins.
    """
    result = standings.result
    curves = _draw_gaps if result.settings.get("target") is None else _draw_scores
    if not standings.compares_costs:
        panels = [_draw_scores, _draw_wins]
    elif np.isnan(result.step_sizes).all():
        panels = [curves, _draw_profile]
    else:
        panels = [curves, _draw_solved, _draw_profile]
    figure, axes = drawing.panels(1, len(panels))
    for panel, axis in zip(panels, axes[0], strict=True):
        panel(standings, axis)
    handles = axes[0, 0].lines[: len(result.methods)]
    place = {"loc": "outside upper center", "ncols": 2 * len(panels)}
    drawing.legend(figure, handles, list(result.methods), **place)
    return figure


def _draw_gaps(standings: Standings, axis: Any) -> None:
    result = standings.result
    gaps = by_instance(standings.at_best(_relative_gap)[standings.solvable])
    # Zero has no place on a log axis, and a failed run counts as the highest.
    low = float(np.finfo(result.gap.dtype).eps)
    if result.settings["tol"] > 0:
        low = min(low, result.settings["tol"] / 10)
    gaps = np.clip(np.where(np.isnan(gaps), np.inf, gaps), low, HEADROOM)
    steps = standings.runs[0, 0].records.steps
    _draw_quartiles(axis, steps, gaps)
    axis.set_yscale("log")
    if result.settings["tol"] > 0:
        axis.axhline(result.settings["tol"], color="k", linewidth=0.8, linestyle=":")
    lay_out_steps(axis, steps, is_log=True)
    to = " to the best found" if wording.best_found(result) else ""
    name_panel(axis, f"gap{to}, over the first gap", _CURVES_TITLE)


def _relative_gap(runs: Candidates) -> np.ndarray:
    first = runs.first_gap[..., None]
    with np.errstate(invalid="ignore", over="ignore"):
        return runs.gaps / np.where(first > 0, first, 1)


def _draw_scores(standings: Standings, axis: Any) -> None:
    (name, sign), steps = standings.runs[0, 0].criterion, standings.result.steps
    scores = by_instance(standings.at_best(lambda runs: runs.curves[name], np.nan))
    is_finite = np.abs(scores) <= LARGEST
    if is_finite.any():
        # A failed run counts as the worst.
        worst = sign * np.max(sign * scores[is_finite])
        scores = np.where(is_finite, scores, worst)
        if sign > 0 and 0 < 10 * scores.min() < scores.max():
            axis.set_yscale("log")
    else:
        scores = np.full_like(scores, np.nan)
    _draw_quartiles(axis, steps, scores)
    lay_out_steps(axis, steps, is_log=False)
    name_panel(axis, name, _CURVES_TITLE)


def _draw_quartiles(axis: Any, steps: np.ndarray, curves: np.ndarray) -> None:
    """Draws the quartiles of instance x method x record, over the instances."""
    lower, median, upper = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
    for j in range(curves.shape[1]):
        style = drawing.line_style(j)
        axis.plot(steps, median[j], linewidth=1.3, **style)
        band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
        axis.fill_between(steps, lower[j], upper[j], **band)


def _draw_solved(standings: Standings, axis: Any) -> None:
    sizes, solved, _ = standings.by_step_size
    shares = solved / len(standings.costs("steps"))
    for j, of_method in enumerate(shares):
        marker = "." if has_step_size(standings.result, j) else "_"
        axis.plot(
            sizes, of_method, marker=marker, linewidth=1.3, **drawing.line_style(j)
        )
    axis.set(xscale="log", xlabel="step size")
    axis.set_title("one step size for all", fontsize=11)
    profile.label_shares(standings, axis)


def _draw_profile(standings: Standings, axis: Any) -> None:
    profile.draw(standings, "steps", "performance", axis, label_width=50)
    axis.set_title("performance profile, at the best settings", fontsize=11)


def _draw_wins(standings: Standings, axis: Any) -> None:
    wins, methods = standings.wins(), standings.result.methods
    places = range(len(methods))
    colors = [drawing.line_style(j)["color"] for j in places]
    axis.barh(places, wins.sum(axis=0), color=colors)
    axis.set_yticks(places, map(text.printable, methods), parse_math=False)
    axis.invert_yaxis()
    axis.locator_params("x", integer=True)
    axis.set(xlim=(0, len(wins)), xlabel=f"wins, of {len(wins):,}")
