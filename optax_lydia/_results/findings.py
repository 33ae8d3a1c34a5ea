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
# Runs have levelled off if, from this share of the steps on, their gaps differ by less than
# one part in so many of both the gap that is left and the gap that they have closed.
_LATE, _FAR = 0.8, 100
# So many fit on a screen beside the summary.
_MOST_COUNTED = 10


def by_problem(standings: Standings) -> list[str]:
    """Each problem's warnings, with the methods that they concern."""
    result, warnings = standings.result, []
    for i, problem in enumerate(result.problems):
        methods: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            for finding in _findings(standings, i, j):
                methods.setdefault(finding, []).append(method)
        if problem in result.settings.get("under_f_min", ()):
            warnings.append(f"{problem}: {under_f_min(result, problem)}")
        if words := _levels_off(standings, i):
            warnings.append(f"{problem}: {words}")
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
        problem = next(iter(under))
        words = under_f_min(result, problem)
        warnings.append(
            f"f_min is false on {len(under):,} {of_all}. On {problem}, {words}"
        )
    each = {p: _levels_off(standings, i) for i, p in enumerate(result.problems)}
    if level := [f"On {problem}, {words}" for problem, words in each.items() if words]:
        warnings.append(f"f_min seems too low on {len(level):,} {of_all}. {level[0]}")
    counts = collections.Counter(
        (result.methods[j], finding)
        for i, j in standings.best
        for finding in _findings(standings, i, j)
    )
    warnings += [
        f"{method}, on {count:,} {of_all}: {finding}"
        for (method, finding), count in counts.most_common(_MOST_COUNTED)
    ]
    if len(counts) > _MOST_COUNTED:
        warnings.append(f"{len(counts) - _MOST_COUNTED:,} rarer warnings are left out.")
    return warnings


def under_f_min(result: Runs, problem: str) -> str:
    """The warning for a problem whose `f_min` a run has refuted."""
    return status.under_f_min(
        result.settings["under_f_min"][problem],
        result.f_min[result.problems.index(problem)],
        problem in result.settings.get("best_found", ()),
    )


def ends(standings: Standings, best: ranking.Best) -> dict[str, bool]:
    """The settings that are best at an end of what was tried, and whether at the upper.

    A setting that only ties with one further inside is left out.
    """
    result, runs = standings.result, standings.runs[best.where[0], best.where[1]]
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
        is_inside = tried < upper if value >= upper else tried > lower
        if not lower < value < upper and _is_clearly_best(runs, is_inside):
            found[name] = bool(value >= upper)
    return found


def _is_clearly_best(runs: ranking.Candidates, is_rival: np.ndarray) -> bool:
    """Whether the best setting beats all at the step sizes or trials that are rivals."""
    order = runs.ranked()
    rivals = order[is_rival[np.unravel_index(order, runs.status.shape[:-1])[0]]]
    if not len(rivals):
        return True
    second_keys, first_keys = ranking.over_seeds(runs.keys).reshape(2, -1)
    best, rival = first_keys[[order[0], rivals[0]]]
    if runs.ranks_by_cost and np.isfinite(best):
        return bool(best < rival)
    if runs.ranks_by_cost:
        best, rival = second_keys[[order[0], rivals[0]]]
    margin = status.rounding_floor(best, runs.lasts["loss"].dtype)
    if runs.criterion[0] == "gap":
        margin = np.maximum(margin, runs.goal.tol * np.nanmin(runs.first_gap))
    return bool(rival - best > margin)


def _levels_off(standings: Standings, i: int) -> str | None:
    """The warning if all methods come to rest at one loss that is far above `f_min`."""
    result = standings.result
    has_f_min = ranking.criterion(result, i)[0] == "gap"
    if not has_f_min or np.isfinite(standings.steps[i]).any():
        return None
    late, first = [], []
    for j in range(len(result.methods)):
        if (best := standings.best[i, j]) is not None:
            runs, run = standings.runs[i, j], (*best.where[2:], best.seed)
            is_late = runs.records.steps >= _LATE * runs.records.steps[-1]
            start = min(int(is_late.argmax()), len(np.unique(runs.records.steps)) - 2)
            late.append(runs.gaps[run][start:])
            first.append(runs.first_gap[run])
    if not late:
        return None
    level, spread = np.min(late), np.ptp(late)
    is_far = level > max(10 * result.settings["tol"] * min(first), _FAR * spread)
    if not (is_far and min(first) - level > _FAR * spread and level < min(first)):
        return None
    return (
        f"every method levels off at a loss of {level + result.f_min[i]:.6g}, far above f_min "
        f"= {result.f_min[i]:g}. If that is the minimum, use rescore(f_min=None)."
    )


def _findings(standings: Standings, i: int, j: int) -> list[str]:
    result, best = standings.result, standings.best[i, j]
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
        for name, is_upper in ends(standings, best).items()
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
