"""A sweep's result as a short table."""

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking, status
from optax_lydia._results.runs import Runs, by_seed, last_values


def summary(result: Runs) -> str:
    """The best settings of each method, and warnings about what may mislead."""
    columns = _outcomes(result)
    suffix = "" if result.seeds is None else " (range)"
    header = ["problem", "method", "best step size", *result.grid]
    header += ["steps to tol"] * ("gap" in columns)
    header += [f"last {name}{suffix}" for name in columns] + ["diverged"]
    rows, warnings = [], []
    for i, problem in enumerate(result.problems):
        findings: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            best, codes = ranking.best(result, i, j), result.status[i, j]
            cells = _cells(result, best, columns) if best else ["-"] * (len(header) - 3)
            diverged = f"{np.sum(codes == Status.DIVERGED)} of {codes.size}"
            rows.append([problem, method, *cells, diverged])
            if finding := _finding(result, i, j, best):
                findings.setdefault(finding, []).append(method)
        if (lowest := result.settings.get("under_f_min", {}).get(problem)) is not None:
            warnings.append(f"{problem}: {status.under_f_min(lowest, result.f_min[i])}")
        warnings += [
            f"{problem}, {', '.join(methods)}: {finding}"
            for finding, methods in findings.items()
        ]
    lines = [text.printable(_caption(result)), "", text.table(header, rows)]
    lines += [""][: len(warnings)]
    return "\n".join(lines + [text.printable(f"warning: {line}") for line in warnings])


def _outcomes(result: Runs) -> list[str]:
    """The curves whose last values are shown."""
    ranked = {ranking.criterion(result, i)[0] for i in range(len(result.problems))}
    loss = "loss" in ranked or "gap" not in ranked
    return [*["gap"] * ("gap" in ranked), *["loss"] * loss, *result.metrics]


def _caption(result: Runs) -> str:
    settings = result.settings
    parts = [f"{settings['num_steps']:,} steps"]
    if "gap" in _outcomes(result):
        parts.append(f"tol = {settings['tol']:g} of the first gap")
    else:
        name, sign = ranking.criterion(result, 0)
        parts.append(f"ranked by the {'lowest' if sign > 0 else 'highest'} {name}")
    if settings["batch_size"]:
        parts.append(f"batches of {settings['batch_size']}")
    if settings.get("schedule"):
        parts.append(f"{settings['schedule']} schedule")
    if result.seeds is not None:
        parts.append(f"median of {len(result.seeds)} seeds")
    return ", ".join([*parts, f"{result.dtype} on {result.device}"])


def _cells(result: Runs, best: ranking.Best, columns: list[str]) -> list[str]:
    values = (best.settings.get(name, "-") for name in ("step_size", *result.grid))
    cells = [f"{v:.3g}" if isinstance(v, float) else str(v) for v in values]
    if _end_of_grid(result, best):
        cells[0] += " (end of grid)"
    known = ranking.knows_minimum(result, best.where[0])
    if "gap" in columns:
        steps = f"{best.steps:,.0f}" if np.isfinite(best.steps) else "not reached"
        cells.append(steps if known else "-")
    for name in columns:
        last = by_seed(result, last_values(result)[name])[best.where]
        fine, coarse = (".2e", ".1e") if name == "gap" else (".4g", ".3g")
        cell = f"{np.median(last):{fine}}"
        if result.seeds is not None:
            cell += f" ({last.min():{coarse}} to {last.max():{coarse}})"
        cells.append(
            "-" if np.isnan(last).all() or (name == "gap" and not known) else cell
        )
    return cells


def _end_of_grid(result: Runs, best: ranking.Best) -> tuple[str, str] | None:
    low, high = result.step_sizes.min(), result.step_sizes.max()
    # From a start at the minimum, all step sizes are as good.
    if low == high or best.steps == 0:
        return None
    ends = {low: ("lower", "smaller"), high: ("upper", "larger")}
    return ends.get(best.settings["step_size"])


def _finding(result: Runs, i: int, j: int, best: ranking.Best | None) -> str | None:
    if best is None:
        diverged = by_seed(result, result.status)[i, j] == Status.DIVERGED
        if diverged.any(axis=-1).all():
            return "no step size is free of divergence. Try smaller ones."
        name = ranking.criterion(result, i)[0]
        return f"{name} ends as NaN at every step size. Check how it is computed."
    if end := _end_of_grid(result, best):
        return f"the best step size is at the {end[0]} end of the range. Try {end[1]} ones."
    return None
