"""The pictures of a bench report, and of a comparison."""

import statistics
from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._bench.comparison import Comparison
from optax_lydia._bench.report import BY_HAND, NOISY_SPREAD, Report, Row

_COLUMNS = 3
_KERNELS = {
    "general": ", Optax loop",
    "specialized": ", specialized step",
    BY_HAND: f", {BY_HAND}",
    f"family {BY_HAND}": f", {BY_HAND}",
}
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


def draw_comparison(comparison: Comparison, path: Path) -> None:
    """For each kind of work, each report's speed-ups over the first report, and their mean."""
    (first, *others), kinds = comparison.reports, comparison.kinds
    figure, axes = drawing.panels(1, 1, width=9)
    axis, handles = axes[0, 0], []
    for i, name in enumerate(others):
        offset, style = (
            (i - (len(others) - 1) / 2) * 0.6 / len(others),
            {"color": f"C{i}"},
        )
        for place, kind in enumerate(kinds):
            if speed_ups := comparison.speed_ups(kind, name):
                mean, y = statistics.geometric_mean(speed_ups), place + offset
                axis.plot(speed_ups, [y] * len(speed_ups), ".", alpha=0.4, **style)
                axis.plot(mean, y, "D", **style)
                above = {
                    "xytext": (0, 6),
                    "textcoords": "offset points",
                    "ha": "center",
                }
                axis.annotate(f"{mean:.2f}", (mean, y), **above)
        handles += axis.plot([], [], "D", **style)
    axis.axvline(1, color="black", linewidth=1)
    axis.set(xscale="log", yticks=range(len(kinds)), yticklabels=kinds)
    axis.set_ylim(len(kinds) - 0.5, -0.5)
    axis.xaxis.set_major_formatter("{x:g}")
    low, high = axis.get_xlim()
    axis.xaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
    label = f"speed-up over {first}: a dot for each row, and their geometric mean"
    axis.set_xlabel(label, parse_math=False)
    machines = (f"{name}: {r.hardware}" for name, r in comparison.reports.items())
    figure.suptitle("\n".join(machines), fontsize=9, parse_math=False)
    drawing.legend(axis, handles, others, loc="center left", bbox_to_anchor=(1, 0.5))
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
    kernel = _KERNELS.get(row.kernel, "")
    noisy = " (NOISY)" if row.spread > NOISY_SPREAD else ""
    wrong = " (WRONG)" if row.agrees is False else ""
    return f"{row.method}{kernel}{noisy}{wrong}"


def _speed(row: Row) -> float:
    if row.kind == "update":
        return row.steps_per_second * row.size
    return row.tokens_per_second or row.steps_per_second
