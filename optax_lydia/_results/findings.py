"""Warnings about what may mislead in a sweep's table."""

import collections
from typing import Any

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results import ranking, status
from optax_lydia._results.runs import Runs, by_seed, curves, has_step_size, last_values
from optax_lydia._results.standings import Standings

# The share of a sampled range, at each end, in which a best value is warned of.
_END = 0.1
# So many fit on a screen beside the summary.
_MOST_COUNTED = 10


def by_problem(standings: Standings) -> list[str]:
    """Each problem's warnings, with the methods that they concern."""
    result, warnings = standings.result, []
    for i, problem in enumerate(result.problems):
        methods: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            for finding in _findings(result, i, j, standings.best[i, j]):
                methods.setdefault(finding, []).append(method)
        if (lowest := result.settings.get("under_f_min", {}).get(problem)) is not None:
            warnings.append(f"{problem}: {status.under_f_min(lowest, result.f_min[i])}")
        warnings += [
            f"{problem}, {', '.join(names)}: {finding}"
            for finding, names in methods.items()
        ]
    return warnings


def counted(standings: Standings) -> list[str]:
    """The most frequent warnings, each with the number of problems that it concerns."""
    result, warnings = standings.result, []
    of_all = f"of {len(result.problems):,} problems"
    if under := result.settings.get("under_f_min"):
        problem, lowest = next(iter(under.items()))
        words = status.under_f_min(lowest, result.f_min[result.problems.index(problem)])
        warnings.append(
            f"f_min is false on {len(under):,} {of_all}. On {problem}, {words}"
        )
    counts = collections.Counter(
        (result.methods[j], finding)
        for (i, j), best in standings.best.items()
        for finding in _findings(result, i, j, best)
    )
    warnings += [
        f"{method}, on {count:,} {of_all}: {finding}"
        for (method, finding), count in counts.most_common(_MOST_COUNTED)
    ]
    if len(counts) > _MOST_COUNTED:
        warnings.append(f"{len(counts) - _MOST_COUNTED:,} rarer warnings are left out.")
    return warnings


def ends(result: Runs, best: ranking.Best) -> dict[str, bool]:
    """The settings that lie at an end of what was tried, and whether at the upper."""
    # From a start at the minimum, all settings are as good.
    if best.steps == 0:
        return {}
    found, ranges = {}, result.settings.get("ranges", {})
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
            found[name] = bool(value >= upper)
    return found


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
        for name, is_upper in ends(result, best).items()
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
