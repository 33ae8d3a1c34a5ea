"""The picture of a bench report."""

from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._bench.report import NOISY_SPREAD, Report, Row

_COLUMNS = 3
_SPEEDS = {
    "sweep": "steps per second, all runs",
    "update": "parameters per second",
    "train": "tokens per second",
    "fit": "fits per second",
}


def draw(report: Report, path: Path) -> None:
    """A panel for each case, with a bar for each method."""
    cases = list(dict.fromkeys(row.case[:3] for row in report.rows))
    methods = list(dict.fromkeys(row.method for row in report.rows))
    figure, axes = drawing.panels(max(-(-len(cases) // _COLUMNS), 1), _COLUMNS)
    for axis, case in zip(axes.flat, cases, strict=False):
        rows = [row for row in report.rows if row.case[:3] == case]
        _draw_bars(axis, rows, [f"C{methods.index(row.method)}" for row in rows])
        axis.set_title(f"{case[0]}\n{case[1]} in {case[2]}", fontsize=10)
        axis.set_xlabel(_SPEEDS[rows[0].kind])
    for axis in axes.flat[len(cases) :]:
        axis.remove()
    left_out = [name for name, why in (report.cases or {}).items() if why]
    lines = [report.machine, *(f"Did not run: {name}" for name in left_out)]
    title = "\n".join(map(text.printable, lines))
    figure.suptitle(title, fontsize=9, parse_math=False)
    drawing.save(figure, path, overwrite=True)


def _draw_bars(axis: Any, rows: list[Row], colours: list[str]) -> None:
    """The whiskers span the interquartile range."""
    speeds = np.array(list(map(_speed, rows)))
    seconds = np.array([row.seconds for row in rows])
    low, high = speeds * np.median(seconds, 1) / np.percentile(seconds, [75, 25], 1)
    whiskers = np.abs([speeds - low, high - speeds])
    axis.barh(list(map(_label, rows)), speeds, xerr=whiskers, color=colours)
    axis.invert_yaxis()
    axis.grid(False, axis="y")
    axis.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)


def _label(row: Row) -> str:
    kernel = ", tuned" if row.kernel == "tuned" else ""
    noisy = " (NOISY)" if row.spread > NOISY_SPREAD else ""
    wrong = " (WRONG)" if row.agrees is False else ""
    return f"{row.method}{kernel}{noisy}{wrong}"


def _speed(row: Row) -> float:
    if row.kind == "update":
        return row.steps_per_second * row.size
    return row.tokens_per_second or row.steps_per_second
