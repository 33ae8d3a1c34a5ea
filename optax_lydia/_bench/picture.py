"""The picture of a bench report."""

from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import drawing
from optax_lydia._bench.report import Report, Row

_COLUMNS = 3
_KINDS = {
    "sweep": ("sweeps", "runs", "steps per second, all runs"),
    "update": ("updates", "parameters", "parameters per second"),
    "train": ("training steps", "parameters", "tokens per second"),
}


def draw(report: Report, path: Path) -> None:
    """One panel for each kind of work in each dtype."""
    panels = list(dict.fromkeys((row.kind, row.dtype) for row in report.rows))
    methods = list(dict.fromkeys(row.method for row in report.rows))
    figure, axes = drawing.panels(-(-len(panels) // _COLUMNS), _COLUMNS)
    for axis, (kind, dtype) in zip(axes.flat, panels, strict=False):
        rows = [row for row in report.rows if (row.kind, row.dtype) == (kind, dtype)]
        for method, kernel in dict.fromkeys((row.method, row.kernel) for row in rows):
            line = [row for row in rows if (row.method, row.kernel) == (method, kernel)]
            style = {"color": f"C{methods.index(method)}", "label": method}
            if kernel == "tuned":
                style |= {"linestyle": "--", "label": f"{method}, tuned kernel"}
            _draw_line(axis, sorted(line, key=lambda row: row.size), style)
        title, xlabel, ylabel = _KINDS[kind]
        axis.set(title=f"{title} in {dtype}", xlabel=xlabel, ylabel=ylabel)
        axis.set(xscale="log", yscale="log")
        axis.legend(frameon=False, fontsize=8)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    figure.suptitle(report.machine, fontsize=9, parse_math=False)
    drawing.save(figure, path, overwrite=True)


def _draw_line(axis: Any, rows: list[Row], style: dict[str, str]) -> None:
    sizes, speed = [row.size for row in rows], np.array(list(map(_speed, rows)))
    seconds = np.array([row.seconds for row in rows])
    low, high = speed * np.median(seconds, 1) / np.percentile(seconds, [75, 25], 1)
    axis.plot(sizes, speed, marker="o", **style)
    axis.fill_between(sizes, low, high, color=style["color"], alpha=0.2, lw=0)


def _speed(row: Row) -> float:
    if row.kind == "update":
        return row.steps_per_second * row.size
    return row.tokens_per_second or row.steps_per_second
