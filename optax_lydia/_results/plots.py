"""A sweep's result as a picture: its layout, its legend, and the best runs' curves."""

import math
from typing import Any

import numpy as np

from optax_lydia._base import drawing
from optax_lydia._base.files import PathLike
from optax_lydia._base.status import Status
from optax_lydia._results import family_panels, ranking, score_panels, table, wording
from optax_lydia._results.runs import Runs, by_seed, curves, metric_curves
from optax_lydia._results.scales import lay_out_steps, name_panel, scale_for, shown_run
from optax_lydia._results.standings import Standings

_BEST_RECORD: Any = {"marker": "*", "markersize": 10, "linestyle": ""}
_LABELS = {"gap": "gap, f(x) - f_min"}
# Fitting the margins to the labels takes twice as long as drawing a row does.
_MOST_FITTED_ROWS = 4
# With a row for each, so many take three seconds, and are 5,000 pixels tall.
_MOST_PROBLEMS = 12


def plot(standings: Standings, path: PathLike | None, overwrite: bool) -> Any:
    """Draws each problem, or many problems together."""
    is_few = len(standings.result.problems) <= _MOST_PROBLEMS
    if is_few and table.in_full(standings) is not None:
        figure = _draw_each_problem(standings)
    else:
        figure = family_panels.draw(standings)
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def _draw_each_problem(standings: Standings) -> Any:
    """A row for each problem: the best runs' curves, then the score of every setting."""
    result = standings.result
    shown = [_curves_of(result, i) for i in range(len(result.problems))]
    arguments = score_panels.arguments(result)
    curve_panels, is_one_row = max(map(len, shown)), len(arguments) <= 1
    if is_one_row:
        figure, axes = drawing.panels(len(shown), curve_panels + len(arguments))
    else:
        figure, axes = drawing.panels(2 * len(shown), max(curve_panels, len(arguments)))
    for i, row in enumerate(axes.reshape(len(shown), -1)):
        names = shown[i]
        first = len(names) if is_one_row else axes.shape[1]
        for axis, name in zip(row, names, strict=False):
            _draw_runs(standings, i, name, axis)
        for axis, argument in zip(row[first:], arguments, strict=False):
            score_panels.draw(standings, i, argument, axis)
        for axis in (*row[len(names) : first], *row[first + len(arguments) :]):
            axis.remove()
    is_long = len(axes) > _MOST_FITTED_ROWS
    legend_rows = _draw_legend(standings, figure, axes, is_long)
    if is_long:
        drawing.fix_layout(figure, axes.shape, legend_rows)
    return figure


def _draw_legend(standings: Standings, figure: Any, axes: Any, is_long: bool) -> int:
    """Returns the number of its rows."""
    result = standings.result
    entries = [(name, drawing.line_style(j)) for j, name in enumerate(result.methods)]
    entries.append(("diverged", score_panels.DIVERGED))
    if any(score_panels.shows_steps(standings, i) for i in range(len(result.problems))):
        entries.append(
            (f"{wording.goal_name(result)} not reached", score_panels.NOT_REACHED)
        )
    if result.settings.get("prune"):
        entries.append(("pruned, as it stood then", score_panels.PRUNED))
    if result.settings.get("early_stopping"):
        entries.append(("best record", _BEST_RECORD))
    if result.seeds is not None:
        band = {"alpha": 0.2, "linewidth": 8}
        entries.append((f"range of {len(result.seeds)} seeds", band))
    labels = [label for label, _ in entries]
    handles = [
        axes[0, 0].plot([], [], **{"color": "k"} | style)[0] for _, style in entries
    ]
    columns = min(len(labels), 8, 3 * axes.shape[1] - 1)
    place = "upper center" if is_long else "outside upper center"
    drawing.legend(figure, handles, labels, loc=place, ncols=columns)
    return math.ceil(len(labels) / columns)


def _curves_of(result: Runs, i: int) -> list[str]:
    metrics = [n for n, v in metric_curves(result).items() if not np.isnan(v[i]).all()]
    if ranking.knows_minimum(result, i) and not metrics:
        return ["gap"] if np.isnan(result.energy[i]).all() else ["gap", "energy"]
    return ["gap" if ranking.criterion(result, i)[0] == "gap" else "loss", *metrics]


def _draw_runs(standings: Standings, i: int, name: str, axis: Any) -> None:
    result = standings.result
    curve, steps = curves(result)[name], result.steps
    scale = scale_for(result, i, name, curve[i])
    for j in range(len(result.methods)):
        best = standings.best[i, j]
        where, style = shown_run(result, i, j, best), drawing.line_style(j)
        seeds = by_seed(result, curve)[where]
        scale.draw(axis, steps, seeds, **style)
        end = np.flatnonzero(np.isfinite(seeds).all(axis=0))[-1:]
        if np.any(result.status[where] == Status.DIVERGED) and len(end):
            scale.draw(axis, steps[end], seeds[:, end], marker="x", **style)
        if best and result.settings.get("early_stopping"):
            at = standings.runs[i, j].judged
            if name in at:
                x, y = (at[key][where[2:]][best.seed] for key in ("step", name))
                scale.draw(axis, x[None], y[None, None], **style | _BEST_RECORD)
    scale.apply(axis)
    lay_out_steps(axis, steps, is_log=name in ("gap", "energy"))
    name_panel(axis, _LABELS.get(name, name), f"{result.problems[i]}: best runs")
