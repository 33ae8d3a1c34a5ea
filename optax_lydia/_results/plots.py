"""A sweep's result as a picture."""

from typing import Any

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._base.files import PathLike
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs

_LINE_STYLES = ("-", "--", ":", "-.")


def plot(result: Runs, path: PathLike | None, overwrite: bool) -> Any:
    """One row for each problem: gap, energy, and last gap against the step size."""
    figure, axes = drawing.panels(len(result.problems), 3)
    styles = [
        {"color": f"C{j % 10}", "linestyle": _LINE_STYLES[j // 10 % len(_LINE_STYLES)]}
        for j in range(len(result.methods))
    ]
    for i, row in enumerate(axes):
        _draw_problem(result, i, row, styles)
    blank = axes[0, 0].plot
    handles = [blank([], [], **style)[0] for style in styles]
    handles += blank([], [], "kx")
    labels = [*result.methods, "diverged"]
    if result.seeds is not None:
        handles += blank([], [], color="k", alpha=0.2, linewidth=8)
        labels.append(f"range of {len(result.seeds)} seeds")
    columns = min(len(labels), 8)
    drawing.legend(figure, handles, labels, loc="outside upper center", ncols=columns)
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def _draw_problem(result: Runs, i: int, row: Any, styles: list[Any]) -> None:
    # Zero has no place on a log axis, so what is at or under rounding is drawn here.
    first = float(result.first_gap[i]) or 1.0
    floor = (
        float(ranking.rounding_floor(abs(result.f_min[i]) + first, result.dtype)) / 32
    )
    order = np.argsort(result.step_sizes)

    def draw(axis: Any, x: np.ndarray, by_seed: np.ndarray, **style: Any) -> None:
        y = np.clip(by_seed, floor, 1e4 * first)
        axis.plot(x, np.median(y, axis=0), linewidth=1.3, **style)
        if len(y) > 1:
            band = {"color": style["color"], "alpha": 0.2, "linewidth": 0}
            axis.fill_between(x, y.min(axis=0), y.max(axis=0), **band)

    for j, style in enumerate(styles):
        best = ranking.best(result, i, j)
        # Where every run diverged, the smallest step size shows how.
        where = best.where if best else (i, j, order[0], *[0] * len(result.grid))
        for axis, curves in zip(row, (result.gap, result.energy), strict=False):
            by_seed = np.atleast_2d(curves[where])
            draw(axis, result.steps, by_seed, **style)
            finite = np.flatnonzero(np.isfinite(by_seed).all(axis=0))
            if not best and len(finite):
                end = finite[-1:]
                draw(axis, result.steps[end], by_seed[:, end], marker="x", **style)

        line = (i, j, order, *where[3:])
        sizes = result.step_sizes[order]
        diverged = (result.status[line] == Status.DIVERGED).reshape(len(order), -1)
        last = np.where(diverged, np.nan, result.last_gap[line].reshape(diverged.shape))
        draw(row[2], sizes, last.T, marker=".", **style)
        failed = sizes[diverged.any(axis=1)]
        row[2].plot(
            failed,
            np.full(len(failed), 0.975 - 0.2 * j / max(len(styles), 6)),
            "x",
            color=style["color"],
            markersize=4,
            transform=row[2].get_xaxis_transform(),
        )

    for axis, label in zip(
        row, ("gap, f(x) - f_min", "energy", "last gap"), strict=True
    ):
        axis.set(yscale="log", ylabel=label)
    for axis in row[:2]:
        axis.set_xscale("symlog", linthresh=1, linscale=0.4)
        axis.set(xlabel="step", xlim=(0, 1.2 * max(result.steps[-1], 1)))
    sizes = result.step_sizes
    row[2].set(
        xscale="log", xlabel="step size", xlim=(sizes.min() / 1.3, sizes.max() * 1.3)
    )
    # Room for the marks of diverged runs, above the curves.
    low, high = row[2].get_ylim()
    row[2].set_ylim(low, high * (high / low) ** 0.25)
    name = text.printable(result.problems[i])
    titles = (
        "best runs",
        "best runs",
        "at the best grid values" if result.grid else "all runs",
    )
    for axis, title in zip(row, titles, strict=True):
        axis.set_title(f"{name}: {title}", fontsize=11, parse_math=False)
