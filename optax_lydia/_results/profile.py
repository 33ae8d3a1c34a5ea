"""The profiles of the methods in a sweep.

The performance profile is Dolan and Moré's, and the data profile Moré and Wild's.
"""

import textwrap
from typing import Any

import numpy as np

from optax_lydia._base import checks, drawing, text
from optax_lydia._base.files import PathLike
from optax_lydia._results import wording
from optax_lydia._results.standings import Standings

KINDS = ("performance", "data")
# Each line has markers of its own at places of its own, so that equal lines both show.
_MARKERS, _MARKERS_ON_A_LINE = "osD^v<>PX*", 5


def plot(
    standings: Standings, path: PathLike | None, cost: str, kind: str, overwrite: bool
) -> Any:
    """A profile as a picture of its own."""
    if kind not in KINDS:
        raise checks.unknown_name("kind", kind, KINDS)
    methods, costs = standings.result.methods, standings.costs(cost)
    if not len(costs):
        raise ValueError(
            "A profile compares the cost of reaching tol, but no problem has a true f_min or "
            "a best found loss. Give the minima or a target to rescore, or use plot. For a "
            "file of an earlier version, rescore() finds the best loss."
        )
    if np.isnan(costs).any():
        method = methods[np.isnan(costs).any(axis=0).argmax()]
        raise ValueError(
            f"The evaluations of {method!r} were not counted. Use cost='steps', or for a "
            "file of an earlier format run the sweep again."
        )
    figure, axes = drawing.panels(1, 1, width=8)
    axis = axes[0, 0]
    draw(standings, cost, kind, axis, label_width=90)
    axis.set_title(
        f"{kind.capitalize()} profile, with each method at its best settings"
    )
    drawing.legend(figure, list(axis.lines), list(methods), loc="outside right upper")
    if path is not None:
        drawing.save(figure, path, overwrite)
    return figure


def draw(
    standings: Standings, cost: str, kind: str, axis: Any, label_width: int
) -> None:
    """For each method, the share of the instances that it solves within each factor or budget.

    `label_width` is how many characters fit under the axis.
    """
    if kind == "performance":
        spent, label = standings.factors(cost), f"{cost} as a multiple of the least"
        axis.set_xscale("log", base=2)
    else:
        spent, label = np.maximum(standings.costs(cost), 1), f"budget in {cost}"
        axis.set_xscale("log")
    end, count = 2 * spent[np.isfinite(spent)].max(initial=1), spent.shape[1]
    marked = np.geomspace(1, end, count * _MARKERS_ON_A_LINE + 2)[1:-1]
    for j, of_method in enumerate(spent.T):
        x = np.unique([1, *of_method[np.isfinite(of_method)], *marked[j::count], end])
        shares = np.searchsorted(np.sort(of_method), x, side="right") / len(of_method)
        style = drawing.line_style(j) | {"marker": _MARKERS[j % len(_MARKERS)]}
        style["markevery"] = np.searchsorted(x, marked[j::count]).tolist()
        axis.step(x, shares, where="post", linewidth=1.5, markersize=5, **style)
    axis.xaxis.set_major_formatter("{x:,.0f}")
    axis.set_xlim(1, end)
    goal = textwrap.wrap(text.printable(wording.goal(standings.result)), label_width)
    axis.set_xlabel("\n".join([label, *goal]), parse_math=False)
    label_shares(standings, axis)


def label_shares(standings: Standings, axis: Any) -> None:
    """Sets up a vertical axis for the share of the instances that are solved."""
    count = len(standings.costs("steps"))
    what = "problems" if standings.result.seeds is None else "instances"
    axis.set(ylim=(-0.03, 1.03), ylabel=f"share of the {count:,} {what} solved")
