"""A sweep's result as a short table."""

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import findings, ranking, summary, wording
from optax_lydia._results.runs import (
    Runs,
    is_distinct,
    metric_curves,
    sampled_arguments,
)
from optax_lydia._results.standings import Standings

# The lines of a terminal that fills a monitor.
_SCREEN = 60


def printed(standings: Standings) -> str:
    """The best settings, warnings and the summary, as far as they fit a screen."""
    lines = in_full(standings)
    if lines is None:
        rest = "For each problem, see best() and to_dataframe(), or the command's sweep.csv."
        warnings = _warnings(findings.counted(standings))
        lines = [
            _caption(standings.result),
            rest,
            *warnings,
            "",
            *summary.lines(standings),
        ]
    return "\n".join(map(text.printable, lines))


def in_full(standings: Standings) -> list[str] | None:
    """The lines with a row for each problem, or None if several overfill a screen."""
    has_several = len(standings.result.problems) > 1
    if has_several and len(standings.runs) > _SCREEN:
        return None
    lines = [_caption(standings.result), "", *_table(standings).split("\n")]
    lines += _warnings(findings.by_problem(standings))
    if not has_several:
        return lines
    lines += ["", *summary.lines(standings)]
    return lines if len(lines) <= _SCREEN else None


def _warnings(found: list[str]) -> list[str]:
    return ["", *(f"warning: {line}" for line in found)] if found else []


def _table(standings: Standings) -> str:
    result, columns = standings.result, _outcomes(standings.result)
    counted = [Status.DIVERGED]
    if result.settings.get("prune"):
        counted.append(Status.PRUNED)
    of_best = _header_of_best(result, columns)
    header = ["problem", "method", *of_best, *(code.name.lower() for code in counted)]
    rows, is_run = [], is_distinct(result)
    for (i, j), best in standings.best.items():
        codes = result.status[i, j][is_run[i, j]]
        cells = _cells(standings, best, columns) if best else ["-"] * len(of_best)
        counts = (f"{np.sum(codes == code)} of {codes.size}" for code in counted)
        rows.append([result.problems[i], result.methods[j], *cells, *counts])
    return text.table(header, rows)


def _header_of_best(result: Runs, columns: list[str]) -> list[str]:
    header = ["best step size", *_arguments(result)]
    if _shows_costs(result):
        header.append(f"steps to {wording.goal_name(result)}")
        header += [] if result.seeds is None else ["converged"]
        header += ["best found"] if wording.best_found(result) else []
    prefix, suffix = "last ", "" if result.seeds is None else " (range)"
    if result.settings.get("early_stopping"):
        header.append("best record")
        prefix = ""
    return header + [f"{prefix}{name}{suffix}" for name in columns]


def _shows_costs(result: Runs) -> bool:
    return any(ranking.ranks_by_cost(result, i) for i in range(len(result.problems)))


def _arguments(result: Runs) -> list[str]:
    return [*sampled_arguments(result), *result.grid]


def _outcomes(result: Runs) -> list[str]:
    """The curves whose last values are shown."""
    ranked = {ranking.criterion(result, i)[0] for i in range(len(result.problems))}
    columns = ["gap"] if "gap" in ranked else []
    if "loss" in ranked or "gap" not in ranked:
        columns.append("loss")
    return [*columns, *metric_curves(result)]


def _caption(result: Runs) -> str:
    settings = result.settings
    parts = [f"{settings['num_steps']:,} steps"]
    if _shows_costs(result):
        parts.append(wording.goal(result))
    else:
        name, sign = ranking.criterion(result, 0)
        parts.append(f"ranked by the {'lowest' if sign > 0 else 'highest'} {name}")
    if result.sampled:
        parts.append(f"{len(result.step_sizes):,} trials")
    if settings["batch_size"]:
        parts.append(f"batches of {settings['batch_size']}")
    if settings.get("schedule"):
        parts.append(f"{settings['schedule']} schedule")
    if result.seeds is not None:
        parts.append(f"median of {len(result.seeds)} seeds")
    return ", ".join([*parts, f"{result.dtype} on {result.device}"])


def _cells(standings: Standings, best: ranking.Best, columns: list[str]) -> list[str]:
    result, cells = standings.result, []
    ends, ranges = findings.ends(standings, best), result.settings.get("ranges", {})
    for name in ("step_size", *_arguments(result)):
        value = best.settings.get(name)
        cell = (
            f"{value:.3g}"
            if isinstance(value, float)
            else str(best.labels.get(name, "-"))
        )
        if name in ends:
            cell += f" (end of {'range' if name in ranges else 'grid'})"
        cells.append(cell)
    pair = best.where[0], best.where[1]
    at = {n: v[best.where[2:]] for n, v in standings.runs[pair].judged.items()}
    if _shows_costs(result):
        cells += _cost_cells(standings, best)
    if result.settings.get("early_stopping"):
        cells.append(f"step {np.median(at['step']):,.0f}")
    for name in columns:
        last = at[name]
        if name in ("gap", "loss") and not np.isnan(last).all():
            last = np.where(np.isnan(last), np.inf, last)  # Some seeds have diverged.
        # With fewer digits than the median, an end of the range could be rounded past it.
        digits = ".2e" if name == "gap" else ".4g"
        cell = f"{np.median(last):{digits}}"
        if result.seeds is not None:
            cell += f" ({last.min():{digits}} to {last.max():{digits}})"
        is_unknown = name == "gap" and not ranking.knows_minimum(result, pair[0])
        cells.append("-" if np.isnan(last).all() or is_unknown else cell)
    return cells


def _cost_cells(standings: Standings, best: ranking.Best) -> list[str]:
    result, (i, j) = standings.result, best.where[:2]
    steps = f"{best.steps:,.0f}" if np.isfinite(best.steps) else "not reached"
    cells = [f"<= {steps}" if standings.is_bound[i, j] else steps]
    if result.seeds is not None:
        cells.append(
            f"{np.isfinite(standings.steps[i, j]).sum()} of {len(result.seeds)}"
        )
    if not standings.solvable[i]:
        cells = ["-"] * len(cells)
    if best_found := wording.best_found(result):
        loss = best_found.get(result.problems[i])
        cells.append("-" if loss is None else f"{loss:.6g}")
    return cells
