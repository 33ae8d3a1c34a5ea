"""The fingerprints of formats 1 to 4, in today's terms.

Their settings and data are compared. Their digests of code cannot be, as after an upgrade
of JAX: those covered the steps of the release that wrote them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.resume import digests, factories, identity
from optax_lydia._sweep.settings import labels, sampling
from optax_lydia._sweep.settings.sampling import Choice, Distribution
from optax_lydia._sweep.settings.space import Axis, Settings


def has_older_trials(saved: Mapping[str, Any]) -> bool:
    """Whether the sweep began with the trials of `draw`."""
    is_older = _version(saved) < 5 and bool(
        saved.get("the ranges") or saved.get("the trials")
    )
    return is_older or bool(saved.get(identity.OLDER_TRIALS))


def draw(step_sizes: Any, sampled: Mapping[str, Distribution], trials: int) -> Settings:
    """As formats 3 and 4 did: with repeats, and with a list of step sizes in turn."""
    return sampling.as_settings(step_sizes, sampling.sobol(sampled, trials))


def upgraded(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any]
) -> dict[str, Any]:
    """The fingerprint, with today's parts for all that is the same or cannot be compared."""
    if (version := _version(saved)) >= 5:
        return dict(saved)
    new = {identity.OPTAX: None, identity.RANDOM: current[identity.RANDOM], **saved}
    adopted = [identity.FORMAT, identity.OLDER_TRIALS]
    adopted += [
        name for name, part in _of_labels(plan).items() if saved.get(name) == part
    ]
    adopted += [name for name in current if identity.is_code(name, saved, current)]
    for label, method in plan.methods.items():
        if current[revision := factories.revision_part(label)] is not None:
            new[revision] = 2 if version == 4 else 1
        # Versions 1 and 2 knew a factory on the first problem alone.
        if method.name is None and factories.method_part(plan, label, 0) in adopted:
            problems = range(len(plan.problems))
            adopted += [factories.method_part(plan, label, i) for i in problems]
    return new | {name: current[name] for name in adopted}


def warn_of_code(saved: Mapping[str, Any]) -> None:
    """Warns if the saved functions could not be compared."""
    if _version(saved) < 5:
        checks.warn(
            "An earlier release saved these runs, so an edit to your functions would go "
            "unnoticed. If you have edited them, start anew with --overwrite."
        )


def _version(saved: Mapping[str, Any]) -> int:
    if identity.FORMAT in saved:
        return saved[identity.FORMAT]
    return 3 if identity.RANDOM in saved else 2 if identity.OPTAX in saved else 1


def _of_labels(plan: Plan) -> dict[str, Any]:
    """The parts for the grid and the trials, which labelled objects by their position."""

    def as_then(name: str, axis: Axis) -> np.ndarray:
        if axis.labels.dtype.kind != "U":
            return axis.labels
        given = plan.distributions.get(name)
        whole = Axis.of(name, given.values) if isinstance(given, Choice) else axis
        places = list(map(whole.labels.tolist().index, axis.labels))
        return np.array(labels.by_position(whole.values))[places]

    grid = [
        [
            name,
            digests.digest(
                a.labels.astype(float) if a.is_numeric else as_then(name, a)
            ),
        ]
        for name, a in plan.space.grid.items()
    ]
    trials = [
        digests.digest(as_then(n, axis)) for n, axis in plan.space.sampled.items()
    ]
    return {"the grid": grid, "the trials": trials or None}
