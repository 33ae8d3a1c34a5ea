"""The comparison of the methods across problems and starts, as numbers and as a table."""

import numpy as np

from optax_lydia._base import text
from optax_lydia._results.runs import has_step_size
from optax_lydia._results.standings import COSTS, Standings


def figures(standings: Standings) -> dict[str, dict[str, float]]:
    """The figures that `SweepResult.summary` documents, by method."""
    is_solved = np.isfinite(standings.costs("steps"))
    by_all = is_solved.all(axis=1)
    columns = {"solved": is_solved.sum(axis=0), "wins": standings.wins().sum(axis=0)}
    for cost in COSTS:
        columns[cost] = _geometric_mean(standings.factors(cost)[by_all])
    return {
        method: {name: values[j].item() for name, values in columns.items()}
        | {"step_size": _one_step_size(standings, j)}
        for j, method in enumerate(standings.result.methods)
    }


def lines(standings: Standings) -> list[str]:
    """The figures as a table, with a caption and a note on how to read them."""
    result, found = standings.result, figures(standings)
    caption = f"Summary of {len(result.problems):,} problems"
    instances = len(result.problems)
    if result.seeds is not None:
        caption += f" x {len(result.seeds):,} seeds"
        instances *= len(result.seeds)
    is_solved = np.isfinite(standings.costs("steps"))
    header, notes = ["method", "wins"], []
    rows = [[name, f"{of['wins']:,} of {instances:,}"] for name, of in found.items()]
    if standings.compares_costs:
        header = ["method", "solved", "wins", *COSTS, "one step size"]
        for row, of_method in zip(rows, found.values(), strict=True):
            row.insert(1, f"{of_method['solved']:,} of {instances:,}")
            row += [_cell(of_method[cost], ",.2f") for cost in COSTS]
            row.append(_cell(of_method["step_size"], ".3g"))
        if unsolvable := instances - len(is_solved):
            notes.append(
                f"{unsolvable:,} have no minimum or best found loss, so none solves them."
            )
    if standings.compares_costs and (by_all := is_solved.all(axis=1).sum()):
        notes.append(
            "Steps and evaluations are multiples of the least: geometric means over the "
            f"{by_all:,} that all solved."
        )
    if standings.compares_costs and standings.is_bound.any():
        notes.append("Some counts of steps are only upper bounds. Record more steps.")
    caption += ", with each method's best settings on each problem"
    return [caption, "", *text.table(header, rows).split("\n"), *notes]


def _geometric_mean(factors: np.ndarray) -> np.ndarray:
    if not len(factors):
        return np.full(factors.shape[1], np.nan)
    return np.exp(np.log(factors).mean(axis=0))


def _one_step_size(standings: Standings, method: int) -> float:
    sizes, solved, spent = standings.by_step_size
    if not (has_step_size(standings.result, method) and solved[method].any()):
        return np.nan
    return float(sizes[np.lexsort([spent[method], -solved[method]])[0]])


def _cell(value: float, spec: str) -> str:
    return "-" if np.isnan(value) else format(value, spec)
