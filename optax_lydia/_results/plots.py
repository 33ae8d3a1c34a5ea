"""A sweep's result as a picture."""

from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._base.files import PathLike
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs, by_seed, curves, sampled_arguments
from optax_lydia._results.status import rounding_floor

_LINE_STYLES = ("-", "--", ":", "-.")
_PRUNED: Any = {"marker": "o", "markersize": 4, "fillstyle": "none", "linestyle": ""}
_BEST_RECORD: Any = {"marker": "*", "markersize": 10, "linestyle": ""}
_LABELS = {"gap": "gap, f(x) - f_min"}


class _Scale(NamedTuple):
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


def plot(result: Runs, path: PathLike | None, overwrite: bool) -> Any:
    """A row for each problem: the best runs' curves, then the score of every setting."""
    shown = [_curves_of(result, i) for i in range(len(result.problems))]
    swept = {"step_size": result.step_sizes} | sampled_arguments(result)
    curve_panels = max(map(len, shown))
    if len(swept) == 1:
        figure, axes = drawing.panels(len(shown), curve_panels + 1)
    else:  # The scores get a row of their own.
        figure, axes = drawing.panels(2 * len(shown), max(curve_panels, len(swept)))
    styles = [
        {"color": f"C{j % 10}", "linestyle": _LINE_STYLES[j // 10 % len(_LINE_STYLES)]}
        for j in range(len(result.methods))
    ]
    for i, (row, names) in enumerate(
        zip(axes.reshape(len(shown), -1), shown, strict=True)
    ):
        best = [ranking.best(result, i, j) for j in range(len(styles))]
        first = len(names) if len(swept) == 1 else axes.shape[1]
        for axis, name in zip(row, names, strict=False):
            _draw_runs(result, i, name, axis, best, styles)
        for axis, argument in zip(row[first:], swept.items(), strict=False):
            _draw_scores(result, i, *argument, axis, best, styles)
        for axis in (*row[len(names) : first], *row[first + len(swept) :]):
            axis.remove()
    blank = axes[0, 0].plot
    handles = [blank([], [], **style)[0] for style in styles]
    handles += blank([], [], "kx")
    labels = [*result.methods, "diverged"]
    if result.settings.get("prune"):
        handles += blank([], [], color="k", **_PRUNED)
        labels.append("pruned, as it stood then")
    if result.settings.get("early_stopping"):
        handles += blank([], [], color="k", **_BEST_RECORD)
        labels.append("best record")
    if result.seeds is not None:
        handles += blank([], [], color="k", alpha=0.2, linewidth=8)
        labels.append(f"range of {len(result.seeds)} seeds")
    columns = min(len(labels), 8, 3 * axes.shape[1] - 1)
    drawing.legend(figure, handles, labels, loc="outside upper center", ncols=columns)
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def _curves_of(result: Runs, i: int) -> list[str]:
    metrics = [name for name, v in result.metrics.items() if not np.isnan(v[i]).all()]
    if ranking.knows_minimum(result, i) and not metrics:
        return ["gap", "energy"]
    return ["gap" if ranking.criterion(result, i)[0] == "gap" else "loss", *metrics]


def _scale(result: Runs, i: int, name: str, last: bool = False) -> _Scale:
    if name in ("gap", "energy"):
        # Zero has no place on a log axis, so what is at or under rounding is drawn there.
        first = float(result.first_gap[i]) or 1.0
        floor = rounding_floor(abs(result.f_min[i]) + first, result.dtype) / 32
        return _Scale("log", float(floor), 1e4 * first)
    values = curves(result)[name][i]
    if last:
        each = [ranking.judged(result, i, j)[name] for j in range(len(result.methods))]
        values = np.reshape(each, result.status[i].shape)
    calm = values[result.status[i] != Status.DIVERGED]
    calm = calm[np.isfinite(calm)].astype(float)
    # What spans decades gets a log axis, unless it is a score like an accuracy.
    is_score = ranking.criterion(result, i) == (name, -1) or (
        name != "loss" and calm.size and calm.max() <= 1 and np.median(calm) > 0.5
    )
    if calm.size and calm.min() > 0 and calm.max() > 10 * calm.min() and not is_score:
        return _Scale("log", high=1e4 * calm.max())
    return _Scale("linear", -1e30, 1e30)


def _where(result: Runs, i: int, j: int, best: ranking.Best | None) -> tuple[int, ...]:
    # Where every run diverged, the smallest step size shows how.
    smallest = int(np.argmin(result.step_sizes))
    return best.where if best else (i, j, smallest, *[0] * len(result.grid))


def _draw_runs(
    result: Runs, i: int, name: str, axis: Any, best: list[Any], styles: list[Any]
) -> None:
    scale, steps = _scale(result, i, name), result.steps
    for j, style in enumerate(styles):
        where = _where(result, i, j, best[j])
        seeds = by_seed(result, curves(result)[name])[where]
        scale.draw(axis, steps, seeds, **style)
        end = np.flatnonzero(np.isfinite(seeds).all(axis=0))[-1:]
        if np.any(result.status[where] == Status.DIVERGED) and len(end):
            scale.draw(axis, steps[end], seeds[:, end], marker="x", **style)
        if best[j] and result.settings.get("early_stopping"):
            at = ranking.judged(result, i, j)
            if name in at:
                x, y = (at[key][where[2:]][best[j].seed] for key in ("step", name))
                scale.draw(axis, x[None], y[None, None], **style | _BEST_RECORD)
    axis.set(xlabel="step", yscale=scale.kind)
    gaps = np.diff(steps)
    if name in ("gap", "energy") or (len(gaps) and gaps.max() > 4 * gaps.min()):
        axis.set_xscale("symlog", linthresh=1, linscale=0.4)
        axis.set_xlim(0, 1.2 * max(steps[-1], 1))
    _name(axis, _LABELS.get(name, name), f"{result.problems[i]}: best runs")


def _draw_scores(
    result: Runs,
    i: int,
    argument: str,
    values: np.ndarray,
    axis: Any,
    best: list[Any],
    styles: list[Any],
) -> None:
    name, order = ranking.criterion(result, i)[0], np.argsort(values)
    scale, sizes = _scale(result, i, name, last=True), values[order]
    is_early = result.settings.get("early_stopping")
    for j, style in enumerate(styles):
        line: Any = (order, *_where(result, i, j, best[j])[3:])
        codes = by_seed(result, result.status)[i, j][line]
        diverged, pruned = codes == Status.DIVERGED, codes == Status.PRUNED
        scores = ranking.judged(result, i, j)[name][line]
        scores = scores if is_early else np.where(diverged, np.nan, scores)
        finished = np.where(pruned, np.nan, scores).T
        if sampled_arguments(result):  # Neighbours differ in all the other arguments.
            dots = style | {"marker": "o", "markersize": 5, "linestyle": ""}
            scale.draw(axis, sizes, np.median(finished, axis=0)[None], **dots)
        else:
            scale.draw(axis, sizes, finished, marker=".", **style)
        if (stopped := pruned.any(axis=1)).any():
            then = np.median(scores[stopped], axis=1)[None]
            scale.draw(axis, sizes[stopped], then, **style | _PRUNED, alpha=0.6)
        failed = sizes[diverged.any(axis=1)]
        axis.plot(
            failed,
            np.full(len(failed), 0.975 - 0.2 * j / max(len(styles), 6)),
            "x",
            color=style["color"],
            markersize=4,
            transform=axis.get_xaxis_transform(),
        )
    axis.set_yscale(scale.kind)
    label = "step size" if argument == "step_size" else text.printable(argument)
    axis.set_xlabel(label, parse_math=False)
    if result.settings.get("ranges", {}).get(argument, [True])[-1]:
        axis.set_xscale("log")
        axis.set_xlim(sizes[0] / 1.3, sizes[-1] * 1.3)
    lost = result.status[i] == Status.DIVERGED
    low, high = axis.get_ylim()
    if lost.any() and (low > 0 or scale.kind != "log"):
        # Room for the marks of diverged runs, above the curves.
        is_log = scale.kind == "log"
        top = high * (high / low) ** 0.25 if is_log else high + (high - low) / 4
        axis.set_ylim(low, top)
    runs = "at the best grid values" if result.grid else "all runs"
    _name(
        axis,
        f"{'best' if is_early else 'last'} {name}",
        f"{result.problems[i]}: {runs}",
    )


def _name(axis: Any, label: str, title: str) -> None:
    axis.set_ylabel(text.printable(label), parse_math=False)
    axis.set_title(text.printable(title), fontsize=11, parse_math=False)
