"""`SweepResult.rescore`: the same runs, judged by other rules."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._results import deriving, status
from optax_lydia._results.runs import Runs, metric_curves
from optax_lydia._results.scoring import R

CROSSINGS = ("last", "first")


def rescored(result: R, changes: Mapping[str, Any]) -> R:
    """`changes` has the arguments of `rescore` that were given."""
    settings = _settings(result, {n: v for n, v in changes.items() if n != "f_min"})
    draft = dataclasses.replace(result, settings=settings)
    if "f_min" in changes:
        draft = _with_f_min(draft, _f_min_of_each(result, changes["f_min"]))
    return deriving.finished(draft, [result])


def _settings(result: Runs, changes: dict[str, Any]) -> dict[str, Any]:
    before = deriving.portable_settings(result)
    for name, other in (("lowest", "highest"), ("highest", "lowest")):
        if (
            changes.get(name) is not None
            and changes.setdefault(other, None) is not None
        ):
            raise ValueError(
                "Runs are ranked by one value. Give lowest or highest, not both."
            )
    settings = before | changes
    checks.check_number("tol", settings["tol"], least=0)
    settings["tol"] = float(settings["tol"])
    if settings["crossing"] not in CROSSINGS:
        raise checks.unknown_name("crossing", settings["crossing"], CROSSINGS)

    metric = settings["highest"] if settings["lowest"] is None else settings["lowest"]
    if any(settings[name] != before[name] for name in ("lowest", "highest")):
        _check_metric(result, metric or "loss")
        settings.pop("best_trial", None)  # The study chose it by another value.
        if before["target"] is not None and "target" not in changes:
            raise ValueError(
                f"The target of {before['target']:g} belongs to the earlier ranking. Give "
                "another target too, or target=None."
            )
    if settings["target"] is not None:
        checks.check_number("target", settings["target"])
        settings["target"] = float(settings["target"])
        if metric is None:
            raise ValueError(
                "A target is a value of a metric. Name the metric with lowest or highest, "
                "as in rescore(highest='accuracy', target=0.97)."
            )
    return settings


def _check_metric(result: Runs, name: str) -> None:
    if name not in (known := [*metric_curves(result), "loss"]):
        raise checks.unknown_name("metric", name, known)
    for problem, varied in result.settings.get("hyperparameters", {}).items():
        # Static values and batch sizes are among the choices, and keep the loss the same.
        if name == "loss" and (
            traced := [n for n in varied if n not in result.choices]
        ):
            raise ValueError(
                f"The grid varies {traced[0]!r}, so the losses of {problem!r} cannot be "
                "compared. Rank by a metric, with lowest or highest."
            )


def _f_min_of_each(result: Runs, given: Any) -> np.ndarray:
    """The new minimum of each problem, with NaN for None."""
    by_label = (
        given if isinstance(given, Mapping) else dict.fromkeys(result.problems, given)
    )
    f_min = result.f_min.copy()
    for label, value in by_label.items():
        if label not in result.problems:
            raise checks.unknown_name("problem", label, result.problems)
        i = result.problems.index(label)
        if value is not None:
            checks.check_number(f"f_min of {label!r}", value)
            status.check_f_min(label, float(value), result.first_loss[i], result.dtype)
        f_min[i] = np.nan if value is None else float(value)
    return f_min


def _with_f_min(result: R, f_min: np.ndarray) -> R:
    """With the gaps and energies of other minima. A problem with the same keeps its own."""
    is_same = (f_min == result.f_min) | (np.isnan(f_min) & np.isnan(result.f_min))
    if is_same.all():
        return result

    def by_problem(values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.expand_dims(values, tuple(range(1, like.ndim)))

    def gap(loss: np.ndarray, old: np.ndarray) -> np.ndarray:
        new = np.maximum(loss - by_problem(f_min, loss).astype(loss.dtype), 0)
        return np.where(by_problem(is_same, loss), old, new)

    finer = result._finer
    if finer is not None:
        finer = (
            None
            if finer.loss is None
            else finer._replace(gap=gap(finer.loss, finer.gap))
        )
    gaps, kinetic = gap(result.loss, result.gap), deriving.kinetic_energy(result)
    return dataclasses.replace(
        result,
        f_min=f_min,
        gap=gaps,
        last_gap=gap(result.last_loss, result.last_gap),
        energy=np.where(by_problem(is_same, gaps), result.energy, gaps + kinetic),
        _kinetic=kinetic,
        _finer=finer,
    )
