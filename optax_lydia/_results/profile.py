"""Dolan and Moré's performance profile of the methods in a sweep."""

from typing import Any

import numpy as np

from optax_lydia._base import checks, drawing
from optax_lydia._base.files import PathLike
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs, by_seed

_COSTS = ("steps", "evaluations")


def solvable(result: Runs) -> list[int]:
    """The problems on which a run can be told to have reached the tolerance."""
    return [i for i in range(len(result.problems)) if ranking.knows_minimum(result, i)]


def costs(result: Runs, cost: str) -> np.ndarray:
    """Solvable problem x method: the cost to reach the tolerance at the best settings.

    It is infinite where the tolerance is not reached, and NaN where it was not counted.
    """
    if cost not in _COSTS:
        raise checks.unknown_name("cost", cost, _COSTS)
    problems = solvable(result)
    found = np.full((len(problems), len(result.methods)), np.inf)
    for row, j in np.ndindex(found.shape):
        if (best := ranking.best(result, problems[row], j)) is not None:
            is_steps = cost == "steps"
            found[row, j] = best.steps if is_steps else _evaluations(result, best)
    return found


def plot(result: Runs, path: PathLike | None, cost: str, overwrite: bool) -> Any:
    """For each method, the share of the problems that it solves within each factor."""
    spent = np.maximum(costs(result, cost), 1)  # A start at the minimum costs nothing.
    if not len(spent):
        raise ValueError(
            "A profile compares the cost of reaching tol, but no problem has a true f_min. "
            "Give the problems their minima, or use plot."
        )
    if np.isnan(spent).any():
        method = result.methods[np.isnan(spent).any(axis=0).argmax()]
        raise ValueError(
            f"The evaluations of {method!r} were not counted. Use cost='steps', or for a "
            "file of an earlier format run the sweep again."
        )
    least = spent.min(axis=1, keepdims=True)
    factors = spent / np.where(np.isfinite(least), least, 1)
    end = 2 * factors[np.isfinite(factors)].max(initial=1)
    figure, axes = drawing.panels(1, 1, width=8)
    axis = axes[0, 0]
    for j, own in enumerate(factors.T):
        x = np.unique([1, *own[np.isfinite(own)], end])
        shares = (own <= x[:, None]).mean(axis=1)
        # Later lines are thinner, so that equal ones can be told apart.
        width = 3.2 - 2 * j / len(result.methods)
        axis.step(x, shares, where="post", linewidth=width, **drawing.line_style(j))
    axis.set_xscale("log", base=2)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set(
        xlim=(1, end),
        ylim=(-0.03, 1.03),
        xlabel=f"{cost} to tol = {result.settings['tol']:g}, as a multiple of the least",
        ylabel=f"share of the {len(spent)} problems solved",
        title="Each method at its best settings",
    )
    drawing.legend(
        figure, list(axis.lines), list(result.methods), loc="outside right upper"
    )
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def _evaluations(result: Runs, best: ranking.Best) -> float:
    """At the record from which the run stays under the tolerance, as the seeds' median."""
    arrival = ranking.steps_to_tol(result, *best.where[:2])[best.where[2:]]
    recorded = by_seed(result, result.evaluations)[best.where]
    last = by_seed(result, result.last_evaluations)[best.where]
    series = np.column_stack([recorded, last, np.full(len(last), np.inf)])
    steps = np.r_[result.steps, result.settings["num_steps"], np.inf]
    return float(
        np.median(series[np.arange(len(last)), np.searchsorted(steps, arrival)])
    )
