"""`SweepResult.select`: some of the problems and methods."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._results import deriving
from optax_lydia._results.scoring import R

# The settings that are lists of labels or mappings from labels, by what they label.
BY_PROBLEM = ("hyperparameters", "noisy", "eps")
BY_METHOD = ("varied", "without_step_size")


def selected(
    result: R, problems: Iterable[str] | None, methods: Iterable[str] | None
) -> R:
    """The result for the given labels, in their order. None stands for all."""
    problems = _checked("problem", problems, result.problems)
    methods = _checked("method", methods, result.methods)
    rows, columns = places(problems, result.problems), places(methods, result.methods)
    fields = deriving.of_runs(lambda values: values[np.ix_(rows, columns)], result)

    settings = deriving.portable_settings(result)
    settings |= {name: _of_labels(settings[name], problems) for name in BY_PROBLEM}
    settings |= {name: _of_labels(settings[name], methods) for name in BY_METHOD}
    for name, curves in result.metrics.items():
        is_ranking = name in (settings["lowest"], settings["highest"])
        is_of_others = np.isnan(curves[rows]).all() and not np.isnan(curves).all()
        if is_of_others and not is_ranking:
            del fields["metrics"][name], fields["last_metrics"][name]
    draft = dataclasses.replace(
        result,
        **fields,
        problems=problems,
        methods=methods,
        f_min=result.f_min[rows],
        first_gap=result.first_gap[rows],
        settings=settings,
    )
    return deriving.finished(draft, [result])


def places(labels: Iterable[Any], among: Sequence[Any]) -> list[int]:
    """The index of each label."""
    index = {label: place for place, label in enumerate(among)}
    return [index[label] for label in labels]


def _checked(
    kind: str, given: Iterable[str] | None, known: tuple[str, ...]
) -> tuple[str, ...]:
    if given is None:
        return known
    labels = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))
    if not labels:
        raise ValueError(
            f"There are no {kind}s to select. Give at least one, or None for all."
        )
    for label in set(labels).difference(known):
        raise checks.unknown_name(kind, label, known)
    return tuple(map(str, labels))


def _of_labels(setting: Any, labels: tuple[str, ...]) -> Any:
    kept = [label for label in labels if label in setting]
    return (
        {label: setting[label] for label in kept} if isinstance(setting, dict) else kept
    )
