"""A sweep's result as a short table."""

from typing import Any

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking, status
from optax_lydia._results.runs import (
    Runs,
    by_seed,
    curves,
    has_step_size,
    last_values,
    metric_curves,
    sampled_arguments,
)

# The share of a sampled range, at each end, in which a best value is warned of.
_END = 0.1


def summary(result: Runs) -> str:
    """The best settings of each method, and warnings about what may mislead."""
    columns = _outcomes(result)
    counted = [Status.DIVERGED]
    if result.settings.get("prune"):
        counted.append(Status.PRUNED)
    of_best = _header_of_best(result, columns)
    header = ["problem", "method", *of_best, *(code.name.lower() for code in counted)]
    rows, warnings = [], []
    for i, problem in enumerate(result.problems):
        findings: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            best, codes = ranking.best(result, i, j), result.status[i, j]
            if not (has_step_size(result, j) or sampled_arguments(result)):
                codes = codes[:1]
            cells = _cells(result, best, columns) if best else ["-"] * len(of_best)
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
    if warnings:
        lines.append("")
    return "\n".join(lines + [text.printable(f"warning: {line}") for line in warnings])


def _header_of_best(result: Runs, columns: list[str]) -> list[str]:
    header = ["best step size", *_arguments(result)]
    if "gap" in columns:
        header.append("steps to tol")
    prefix, suffix = "last ", "" if result.seeds is None else " (range)"
    if result.settings.get("early_stopping"):
        header.append("best record")
        prefix = ""
    return header + [f"{prefix}{name}{suffix}" for name in columns]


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
    cells, ends, ranges = [], _ends(result, best), result.settings.get("ranges", {})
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
    ends, ranges = {}, result.settings.get("ranges", {})
    ordered = {name: result.sampled[name] for name in ranges}
    for name, tried in ({"step_size": result.step_sizes} | ordered).items():
        if name not in best.settings or tried.min() == tried.max():
            continue
        value, lower, upper = best.settings[name], tried.min(), tried.max()
        if name in ranges:
            low, high, log = ranges[name]
            spaced: Any = np.geomspace if log else np.linspace
            marks = spaced(low, high, round(1 / _END) + 1)
            lower, upper = max(lower, marks[1]), min(upper, marks[-2])
        if value <= lower or value >= upper:
            ends[name] = bool(value >= upper)
    return ends


def _findings(result: Runs, i: int, j: int, best: ranking.Best | None) -> list[str]:
    if best is None:
        codes = by_seed(result, result.status)[i, j]
        is_diverged, is_pruned = (
            (codes == c).any(axis=-1) for c in (Status.DIVERGED, Status.PRUNED)
        )
        if (is_diverged | is_pruned).all() and not has_step_size(result, j):
            return ["it has diverged, and it has no step size to lower."]
        if is_diverged.all():
            return ["no step size is free of divergence. Try smaller ones."]
        if (is_diverged | is_pruned).all():
            when = _when_nan(result, i, j, "loss", ~is_pruned)
            return [
                f"all that was not pruned has diverged{when}. Try smaller step sizes."
            ]
        name = ranking.criterion(result, i)[0]
        when = _when_nan(result, i, j, name, ~(is_pruned | is_diverged))
        which = "has not diverged" if is_diverged.any() else "was tried"
        which = "was not pruned" if is_pruned.any() else which
        if is_pruned.any() and is_diverged.any():
            which = "was not pruned and has not diverged"
        return [
            f"{name} ends as NaN in all that {which}{when}. Check how it is computed."
        ]
    return [
        f"the best {'step size' if name == 'step_size' else name} is at the "
        f"{'upper' if is_upper else 'lower'} end of the range. "
        f"Try {'larger' if is_upper else 'smaller'} ones."
        for name, is_upper in _ends(result, best).items()
    ]


def _when_nan(result: Runs, i: int, j: int, name: str, chosen: np.ndarray) -> str:
    """Words on the records from which a curve stays NaN, in the chosen settings' runs."""
    values = by_seed(result, curves(result)[name])[i, j][chosen]
    last = by_seed(result, last_values(result)[name])[i, j][chosen]
    is_nan = np.isnan(np.concatenate([values, last[..., None]], axis=-1))
    stays = np.logical_and.accumulate(is_nan[..., ::-1], axis=-1).sum(axis=-1)
    if not stays.any():
        return ""
    steps = np.r_[result.steps, result.settings["num_steps"]][-stays[stays > 0]]
    if steps.min() == steps.max():
        return f" (NaN from step {steps.min():,} on)"
    return f" (NaN from a step between {steps.min():,} and {steps.max():,} on)"
