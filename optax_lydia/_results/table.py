"""A sweep's result as a short table."""

from typing import Any

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking, status
from optax_lydia._results.runs import Runs, by_seed, sampled_arguments

# The share of a sampled range, at each end, in which a best value is warned of.
_END = 0.1


def summary(result: Runs) -> str:
    """The best settings of each method, and warnings about what may mislead."""
    columns = _outcomes(result)
    suffix = "" if result.seeds is None else " (range)"
    is_early, counted = result.settings.get("early_stopping"), [Status.DIVERGED]
    counted += [Status.PRUNED] * bool(result.settings.get("prune"))
    header = ["problem", "method", "best step size", *_arguments(result)]
    header += ["steps to tol"] * ("gap" in columns) + ["best record"] * bool(is_early)
    header += [f"{'' if is_early else 'last '}{name}{suffix}" for name in columns]
    blanks = ["-"] * (len(header) - 2)
    header += [code.name.lower() for code in counted]
    rows, warnings = [], []
    for i, problem in enumerate(result.problems):
        findings: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            best, codes = ranking.best(result, i, j), result.status[i, j]
            cells = _cells(result, best, columns) if best else blanks
            counts = (f"{np.sum(codes == code)} of {codes.size}" for code in counted)
            rows.append([problem, method, *cells, *counts])
            for finding in _findings(result, i, j, best):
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


def _arguments(result: Runs) -> list[str]:
    return [*sampled_arguments(result), *result.grid]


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
    if result.sampled:
        parts.append(f"{len(result.step_sizes):,} trials")
    if settings["batch_size"]:
        parts.append(f"batches of {settings['batch_size']}")
    if settings.get("schedule"):
        parts.append(f"{settings['schedule']} schedule")
    if result.seeds is not None:
        parts.append(f"median of {len(result.seeds)} seeds")
    return ", ".join([*parts, f"{result.dtype} on {result.device}"])


def _cells(result: Runs, best: ranking.Best, columns: list[str]) -> list[str]:
    cells, ends = [], _ends(result, best)
    for name in ("step_size", *_arguments(result)):
        value = best.settings.get(name, "-")
        cell = f"{value:.3g}" if isinstance(value, float) else str(value)
        end = f" (end of {'range' if name in result.sampled else 'grid'})"
        cells.append(cell + end * (name in ends))
    at = {
        n: v[best.where[2:]] for n, v in ranking.judged(result, *best.where[:2]).items()
    }
    known = ranking.knows_minimum(result, best.where[0])
    if "gap" in columns:
        steps = f"{best.steps:,.0f}" if np.isfinite(best.steps) else "not reached"
        cells.append(steps if known else "-")
    if result.settings.get("early_stopping"):
        cells.append(f"step {np.median(at['step']):,.0f}")
    for name in columns:
        last = at[name]
        fine, coarse = (".2e", ".1e") if name == "gap" else (".4g", ".3g")
        cell = f"{np.median(last):{fine}}"
        if result.seeds is not None:
            cell += f" ({last.min():{coarse}} to {last.max():{coarse}})"
        cells.append(
            "-" if np.isnan(last).all() or (name == "gap" and not known) else cell
        )
    return cells


def _ends(result: Runs, best: ranking.Best) -> dict[str, bool]:
    """The settings that lie at an end of what was tried, and whether at the upper."""
    # From a start at the minimum, all settings are as good.
    if best.steps == 0:
        return {}
    ends = {}
    for name, tried in ({"step_size": result.step_sizes} | result.sampled).items():
        if name not in best.settings or tried.min() == tried.max():
            continue
        value, (lower, upper) = best.settings[name], (tried.min(), tried.max())
        if name in result.sampled:
            *given, log = result.settings["ranges"][name]
            inner: Any = np.geomspace if log else np.linspace
            _, low, *_, high, _ = inner(*given, round(1 / _END) + 1)
            lower, upper = max(lower, low), min(upper, high)
        if value <= lower or value >= upper:
            ends[name] = bool(value >= upper)
    return ends


def _findings(result: Runs, i: int, j: int, best: ranking.Best | None) -> list[str]:
    if best is None:
        codes = by_seed(result, result.status)[i, j]
        is_lost, is_pruned = (
            (codes == c).any(axis=-1) for c in (Status.DIVERGED, Status.PRUNED)
        )
        if is_lost.all():
            return ["no step size is free of divergence. Try smaller ones."]
        if (is_lost | is_pruned).all():
            return ["all that was not pruned has diverged. Try smaller step sizes."]
        name = ranking.criterion(result, i)[0]
        return [f"{name} ends as NaN at every step size. Check how it is computed."]
    return [
        f"the best {'step size' if name == 'step_size' else name} is at the "
        f"{'upper' if is_upper else 'lower'} end of the range. "
        f"Try {'larger' if is_upper else 'smaller'} ones."
        for name, is_upper in _ends(result, best).items()
    ]
