"""Judging a sweep from its curves: each problem's reference, and each run's status.

A sweep and everything that reads one anew end here, so that they give the same.
"""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results import status
from optax_lydia._results.runs import Runs

R = TypeVar("R", bound=Runs)


def scored(result: R) -> R:
    """`result` with its statuses, first gaps and references. Pruned runs stay pruned."""
    codes = np.empty_like(result.status)
    first_gap = np.full(len(result.problems), np.nan)
    under, best_found = {}, {}
    for i, label in enumerate(result.problems):
        loss, first = _all_losses(result, i), result.first_loss[i]
        curves = status.Curves(
            loss=loss,
            late_loss=_late_loss(result, i),
            last_gap=result.last_gap[i],
            first_loss=first,
            is_pruned=result.status[i] == Status.PRUNED,
        )
        f_min = None if np.isnan(result.f_min[i]) else float(result.f_min[i])
        verdict = status.judge(
            curves,
            f_min,
            result.settings["tol"],
            result.settings.get("eps", {}).get(label, float(np.finfo(loss.dtype).eps)),
        )
        codes[i] = verdict.codes
        if f_min is not None and not np.isnan(first).all():
            first_gap[i] = np.nanmedian(status.first_gap(first[0], f_min, loss.dtype))
        if verdict.refutes_f_min:
            under[label] = verdict.lowest
        has_no_minimum = f_min is None or verdict.refutes_f_min
        if has_no_minimum and _has_best_found(result, label, curves, verdict):
            best_found[label] = verdict.lowest
    settings = result.settings | {"under_f_min": under, "best_found": best_found}
    return dataclasses.replace(
        result, status=codes, first_gap=first_gap, settings=settings
    )


def is_noisy(result: Runs, problem: str) -> bool:
    """Whether a problem trains on minibatches or with a key."""
    settings: dict[str, Any] = result.settings
    if "noisy" in settings:
        return problem in settings["noisy"]
    # Before version 6 of the file, only the command noted a key, in its fingerprint.
    takes_key = settings.get("fingerprint", {}).get(f"takes_key of problem {problem!r}")
    varied = settings.get("hyperparameters", {}).get(problem, ())
    return bool(settings["batch_size"] or "batch_size" in varied or takes_key)


def _has_best_found(
    result: Runs, problem: str, curves: status.Curves, verdict: status.Verdict
) -> bool:
    """Whether all runs have the same exact loss, and one of them has improved on its start."""
    is_varied = result.settings.get("hyperparameters", {}).get(problem)
    if is_varied or is_noisy(result, problem):
        return False
    fall = curves.first_loss - np.fmin.reduce(curves.loss, axis=-1)
    has_improved = fall > status.rounding_floor(curves.first_loss, curves.loss.dtype)
    return bool((has_improved & (verdict.codes != Status.DIVERGED)).any())


def _late_loss(result: Runs, problem: int) -> np.ndarray:
    """Each run's loss at the last record between a quarter and nine tenths of the steps."""
    share = result.steps / max(result.settings["num_steps"], 1)
    (late,) = np.nonzero((share >= 0.25) & (share <= 0.9))
    if not late.size:
        return np.full_like(result.last_loss[problem], np.nan)
    return result.loss[problem, ..., late[-1]]


def _all_losses(result: Runs, problem: int) -> np.ndarray:
    """Run x record, with the last loss last."""
    parts = [result.loss[problem], result.last_loss[problem][..., None]]
    if result._finer is not None and result._finer.loss is not None:
        parts.insert(0, result._finer.loss[problem])
    return np.concatenate(parts, axis=-1)
