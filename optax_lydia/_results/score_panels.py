"""The panels that show what ranks the runs, against one of their settings."""

from typing import Any

import numpy as np

from optax_lydia._base import drawing, text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking, wording
from optax_lydia._results.runs import Runs, by_seed, has_step_size, sampled_arguments
from optax_lydia._results.scales import Scale, name_panel, scale_for, shown_run
from optax_lydia._results.standings import Standings

DIVERGED: Any = {"marker": "x", "markersize": 4, "linestyle": ""}
NOT_REACHED: Any = {
    "marker": "^",
    "markersize": 4,
    "fillstyle": "none",
    "linestyle": "",
}
PRUNED: Any = {"marker": "o", "markersize": 4, "fillstyle": "none", "linestyle": ""}
# Among at least so many settings, the axis is narrowed if the better ones would get less
# than one part in so many of it.
_LEAST_ZOOMED, _SQUEEZE = 6, 8
_DOTS: Any = {"marker": "o", "markersize": 5, "linestyle": ""}


def arguments(result: Runs) -> list[str]:
    """The settings that get a panel."""
    listed = [name for name, values in result.grid.items() if len(values) > 1]
    others = [*sampled_arguments(result), *listed]
    has_step_sizes = not np.isnan(result.step_sizes).all()
    return ["step_size", *others] if has_step_sizes else others


def shows_steps(standings: Standings, i: int) -> bool:
    """Whether the steps to the tolerance rank the runs, which takes one that gets there."""
    is_reached = np.isfinite(ranking.over_seeds(standings.steps[i])).any()
    return ranking.ranks_by_cost(standings.result, i) and bool(is_reached)


def draw(standings: Standings, i: int, argument: str, axis: Any) -> None:
    """One panel of problem i."""
    result = standings.result
    label, scale, scores = _scores(standings, i)
    places = _horizontal_axis(result, argument, axis)
    has_marks = False
    for j, of_method in enumerate(scores):
        style = drawing.line_style(j)
        shown = shown_run(result, i, j, standings.best[i, j])
        x, chosen = _settings_shown(result, argument, places, shown)
        is_level = argument == "step_size" and not has_step_size(result, j)
        if is_level:  # Its best run stands for all step sizes.
            chosen = (np.full(len(x), shown[2]), *shown[3:])
        y, codes = of_method[chosen], by_seed(result, result.status)[i, j][chosen]
        is_diverged, is_pruned = codes == Status.DIVERGED, codes == Status.PRUNED
        if not result.settings.get("early_stopping"):
            is_hidden = is_diverged
            if standings.best[i, j] is not None and shows_steps(standings, i):
                # The best setting may have seeds that diverged, which never reach it.
                is_other = (y != of_method[shown[2:]]).any(axis=-1, keepdims=True)
                is_hidden = is_diverged & is_other
            y = np.where(is_hidden, np.nan, y)
        finished = np.where(is_pruned, np.nan, y).T
        medians = ranking.over_seeds(finished.T)
        if is_level:
            scale.draw(axis, x, finished, marker="_", **style)
        elif argument != "step_size" or sampled_arguments(result):
            # Neighbours differ in the other arguments too, so no line joins them.
            scale.draw(axis, x, medians[None], **style | _DOTS)
        else:
            scale.draw(axis, x, finished, marker=".", **style)
        if (stopped := is_pruned.any(axis=1)).any():
            then = ranking.over_seeds(y[stopped])[None]
            scale.draw(axis, x[stopped], then, **style | PRUNED, alpha=0.6)
        diverged = is_diverged.any(axis=1)
        unfinished = np.isinf(medians) & ~diverged
        height = 0.975 - 0.2 * j / max(len(scores), 6)
        for marked, mark in ((diverged, DIVERGED), (unfinished, NOT_REACHED)):
            has_marks |= bool(marked.any())
            heights = np.full(marked.sum(), height)
            at_top = axis.get_xaxis_transform()
            axis.plot(
                x[marked], heights, color=style["color"], transform=at_top, **mark
            )
    scale.apply(axis)
    is_zoomed = not shows_steps(standings, i) and _zoom_in(standings, i, scores, axis)
    if has_marks:
        _make_room_above(axis, scale)
    is_cut = argument not in result.grid and result.grid
    runs = "at the best grid values" if is_cut else "all runs"
    note = "the worst runs lie outside the axis" if is_zoomed else ""
    if shows_steps(standings, i):
        crossing = result.settings.get("crossing", "last")
        is_best_found = result.problems[i] in wording.best_found(result)
        note = f"{crossing} crossing{', against the best found' * is_best_found}"
    name_panel(axis, label, f"{result.problems[i]}: {runs}", note)


def _scores(standings: Standings, i: int) -> tuple[str, Scale, list[np.ndarray]]:
    """What ranks the runs: its name, its scale, and each method's settings x seeds."""
    result = standings.result
    methods = [standings.runs[i, j] for j in range(len(result.methods))]
    if shows_steps(standings, i):
        steps = [runs.steps_to_tol for runs in methods]
        return f"steps to {wording.goal_name(result)}", Scale("log", low=1), steps
    name = ranking.criterion(result, i)[0]
    scores = [runs.judged[name] for runs in methods]
    scale = scale_for(result, i, name, np.reshape(scores, result.status[i].shape))
    which = "best" if result.settings.get("early_stopping") else "last"
    return f"{which} {name}", scale, scores


def _horizontal_axis(result: Runs, argument: str, axis: Any) -> np.ndarray:
    """Sets it up, and returns the place on it of each of the argument's values."""
    values = ({"step_size": result.step_sizes} | result.sampled | result.grid)[argument]
    label = "step size" if argument == "step_size" else text.printable(argument)
    axis.set_xlabel(label, parse_math=False)
    ranges = result.settings.get("ranges", {})
    if argument in result.grid or (
        argument in result.choices and argument not in ranges
    ):
        distinct, places = np.unique(values, return_inverse=True)
        ticks = [
            f"{value:.3g}" if isinstance(value, float) else text.printable(value)
            for value in distinct.tolist()
        ]
        axis.set_xticks(range(len(ticks)), ticks, parse_math=False)
        axis.set_xlim(-0.5, len(ticks) - 0.5)
        return places
    if argument not in ranges or ranges[argument][2]:
        axis.set_xscale("log")
        axis.set_xlim(values.min() / 1.3, values.max() * 1.3)
    return values


def _settings_shown(
    result: Runs, argument: str, places: np.ndarray, best: tuple[int, ...]
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The places from left to right, and the indices of their settings."""
    if argument in result.grid:
        every = tuple(
            axis.ravel() for axis in np.indices(result.status.shape[2 : len(best)])
        )
        return places[every[1 + list(result.grid).index(argument)]], every
    order = np.argsort(places)
    return places[order], (order, *best[3:])


def _zoom_in(standings: Standings, i: int, scores: list[np.ndarray], axis: Any) -> bool:
    """Narrows the axis to the better runs if bad ones squeeze them, and says if it has.

    The better third of the settings and each method's best stay in view.
    """
    sign = ranking.criterion(standings.result, i)[1]
    is_log = axis.get_yscale() == "log"
    medians = [ranking.over_seeds(of_method).ravel() for of_method in scores]
    with np.errstate(divide="ignore", invalid="ignore"):
        heights = [sign * (np.log(values) if is_log else values) for values in medians]
    heights = [values[np.isfinite(values)] for values in heights]
    if sum(map(len, heights)) < _LEAST_ZOOMED:
        return False
    every = np.concatenate(heights)
    bests = [values.min() for values in heights if len(values)]
    best, last = every.min(), max(np.quantile(every, 1 / 3), *bests)
    if not 0 < _SQUEEZE * (last - best) < every.max() - best:
        return False
    limits = sign * (best + np.array([-0.15, 2.5]) * (last - best))
    axis.set_ylim(sorted(np.exp(limits) if is_log else limits))
    return True


def _make_room_above(axis: Any, scale: Scale) -> None:
    low, high = axis.get_ylim()
    if scale.kind != "log":
        axis.set_ylim(low, high + (high - low) / 4)
    elif low > 0:
        axis.set_ylim(low, high * (high / low) ** 0.25)
