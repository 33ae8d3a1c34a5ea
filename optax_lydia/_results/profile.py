"""Dolan and Moré's performance profile of the methods in a sweep."""

from typing import Any

import numpy as np

from optax_lydia._base import drawing
from optax_lydia._base.files import PathLike
from optax_lydia._results.standings import Standings


def plot(
    standings: Standings, path: PathLike | None, cost: str, overwrite: bool
) -> Any:
    """The profile as a picture of its own."""
    methods, costs = standings.result.methods, standings.costs(cost)
    if not len(costs):
        raise ValueError(
            "A profile compares the cost of reaching tol, but no problem has a true f_min. "
            "Give the problems their minima, or use plot."
        )
    if np.isnan(costs).any():
        method = methods[np.isnan(costs).any(axis=0).argmax()]
        raise ValueError(
            f"The evaluations of {method!r} were not counted. Use cost='steps', or for a "
            "file of an earlier format run the sweep again."
        )
    figure, axes = drawing.panels(1, 1, width=8)
    axis = axes[0, 0]
    draw(standings, cost, axis)
    axis.set_title("Each method at its best settings")
    drawing.legend(figure, list(axis.lines), list(methods), loc="outside right upper")
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def draw(standings: Standings, cost: str, axis: Any) -> None:
    """For each method, the share of the instances that it solves within each factor."""
    result, factors = standings.result, standings.factors(cost)
    end = 2 * factors[np.isfinite(factors)].max(initial=1)
    for j, own in enumerate(factors.T):
        x = np.unique([1, *own[np.isfinite(own)], end])
        shares = np.searchsorted(np.sort(own), x, side="right") / len(own)
        # Later lines are thinner, so that equal ones can be told apart.
        width = 3.2 - 2 * j / len(result.methods)
        axis.step(x, shares, where="post", linewidth=width, **drawing.line_style(j))
    axis.set_xscale("log", base=2)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set(
        xlim=(1, end),
        xlabel=f"{cost} to tol = {result.settings['tol']:g}, as a multiple of the least",
    )
    label_shares(standings, axis)


def label_shares(standings: Standings, axis: Any) -> None:
    """Sets up a vertical axis for the share of the instances that are solved."""
    count = len(standings.costs("steps"))
    what = "problems" if standings.result.seeds is None else "instances"
    axis.set(ylim=(-0.03, 1.03), ylabel=f"share of the {count:,} {what} solved")
