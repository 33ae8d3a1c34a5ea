"""What `rescore`, `select` and `merge` share: making one result from others."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from optax_lydia._results import scoring
from optax_lydia._results.runs import FinerRecords, Runs
from optax_lydia._results.scoring import R
from optax_lydia._results.standings import Standings

# The fields whose first axes are those of a run.
_ARRAYS = (
    *("gap", "energy", "loss", "evaluations", "status", "first_loss"),
    *("last_gap", "last_loss", "last_evaluations"),
)


def of_runs(fn: Callable[..., np.ndarray], *results: Runs) -> dict[str, Any]:
    """New fields, from `fn` of the results' arrays over the runs.

    A result that lacks a metric, or the kinetic energy, has NaN for it.
    """

    def named(field: str, like: str) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for r in results for name in getattr(r, field))
        return {
            name: fn(
                *(
                    _or_nan(getattr(r, field).get(name), getattr(r, like))
                    for r in results
                )
            )
            for name in names
        }

    fields: dict[str, Any] = {
        name: fn(*(getattr(result, name) for result in results)) for name in _ARRAYS
    }
    fields["metrics"] = named("metrics", like="loss")
    fields["last_metrics"] = named("last_metrics", like="last_loss")
    if any(result._kinetic is not None for result in results):
        fields["_kinetic"] = fn(*map(kinetic_energy, results))
    finer = [result._finer for result in results if result._finer is not None]
    fields["_finer"] = None
    if len(finer) == len(results):
        losses = [records.loss for records in finer if records.loss is not None]
        fields["_finer"] = FinerRecords(
            steps=finer[0].steps,
            gap=fn(*(records.gap for records in finer)),
            evaluations=fn(*(records.evaluations for records in finer)),
            loss=fn(*losses) if len(losses) == len(finer) else None,
        )
    return fields


def kinetic_energy(result: Runs) -> np.ndarray:
    """‖x_k - x_{k-1}‖² / (2s) as run x record, or NaN where the result cannot tell."""
    if result._kinetic is not None:
        return result._kinetic
    return np.maximum(result.energy - result.gap, 0)


def portable_settings(result: Runs) -> dict[str, Any]:
    """The settings, with all that a file of an earlier version leaves implicit.

    They lack the fingerprint, which only describes the sweep that the command ran.
    """
    defaults: dict[str, Any] = dict.fromkeys(
        ("schedule", "schedule_factors", "lowest", "highest", "target")
    )
    defaults |= {"prune": False, "early_stopping": False, "crossing": "last"}
    defaults |= {"ranges": {}, "eps": {}, "without_step_size": []}
    defaults["hyperparameters"] = {label: [] for label in result.problems}
    noisy = [label for label in result.problems if scoring.is_noisy(result, label)]
    settings = defaults | result.settings | {"noisy": noisy}
    settings.pop("fingerprint", None)
    return settings


def finished(draft: R, sources: Sequence[Runs]) -> R:
    """The draft, judged anew, with the parameters of the sources' winners that still win."""
    if not np.isnan(draft.f_min).any():
        draft = dataclasses.replace(draft, _kinetic=None)
    result = scoring.scored(draft)
    finer = result._finer
    if finer is not None and finer.loss is None and result.settings["best_found"]:
        # Version 5 of the file has only the gaps there, which say nothing of a best found.
        result = dataclasses.replace(result, _finer=None)
    kept = {}
    for source in sources:
        for (problem, method), run in (
            _winners(source).items() if source.best_params else ()
        ):
            if (params := (source.best_params or {})[problem][method]) is not None:
                kept[problem, method, run] = params
    if all(source.best_params is None for source in sources):
        return result
    winners = _winners(result)
    best_params = {
        problem: {
            method: kept.get((problem, method, winners.get((problem, method))))
            for method in result.methods
        }
        for problem in result.problems
    }
    return dataclasses.replace(result, best_params=best_params)


def _winners(result: Runs) -> dict[tuple[str, str], Hashable]:
    """By problem and method, the settings, the seed and the step of the best run."""
    standings, found = Standings(result), {}
    for (i, j), best in standings.best.items():
        if best is not None:
            seed = 0 if result.seeds is None else int(result.seeds[best.seed])
            step = standings.runs[i, j].judged["step"][best.where[2:]][best.seed]
            run = frozenset(best.labels.items()), seed, int(step)
            found[result.problems[i], result.methods[j]] = run
    return dict(found)


def _or_nan(values: np.ndarray | None, like: np.ndarray) -> np.ndarray:
    return np.full_like(like, np.nan) if values is None else values
