"""What a sweep asks of an Optuna study, and what it tells it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs, by_seed
from optax_lydia._sweep.planning import axes
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.options import Options
from optax_lydia._sweep.planning.trials import Choice, Distribution


def check(study: Any, problems: Mapping[str, Any], options: Options) -> None:
    """Refuses a sweep that does not give the study one score for each trial."""
    optuna = require("optuna", "study=")
    if not isinstance(study, optuna.Study):
        raise TypeError(
            f"study must be an optuna.Study, but is a {type(study).__name__}. Make one "
            "with optuna.create_study()."
        )
    for kind, items in (("problem", problems), ("method", options.methods)):
        if len(items) > 1:
            raise ValueError(
                f"A study compares the trials of one {kind}, but there are {len(items)}: "
                f"{', '.join(items)}. Give each {kind} a study and a call of its own."
            )
    name, sign = options.ranked_by
    direction = "minimize" if sign > 0 else "maximize"
    found = [direction.name.lower() for direction in study.directions]
    if found != [direction]:
        raise ValueError(
            f"The study's direction is {' and '.join(found)}, but the sweep ranks by the "
            f"{'lowest' if sign > 0 else 'highest'} {name}. Create the study with "
            f"direction={direction!r}, or change lowest= or highest=."
        )
    if options.trials is None:
        raise ValueError("A study needs a number of trials. Add trials=32, say.")
    if jax.process_count() > 1:
        raise ValueError(
            "A study is run by one process. In place of jax.distributed, start several "
            "processes on one study in a shared storage."
        )


class Wave:
    """Trials that run together. On leaving it, none is `RUNNING`, whatever has happened."""

    def __init__(self, study: Any) -> None:
        self._study = study
        self._states = require("optuna", "study=").trial.TrialState
        self._trials: list[Any] = []
        self._outcomes: dict[int, tuple[float | None, Any]] = {}  # value and state
        self.is_last = False  # The sampler has no more trials to give.

    def __enter__(self) -> "Wave":
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._tell()
        except KeyboardInterrupt:
            self._tell()
            raise

    def ask(
        self, distributions: Mapping[str, Distribution], count: int
    ) -> dict[str, Axis]:
        """The value of each argument in each of so many new trials."""
        drawn: dict[str, list[Any]] = {name: [] for name in distributions}
        for _ in range(count):
            self._trials.append(trial := self._study.ask())
            for name, distribution in distributions.items():
                drawn[name].append(_suggest(trial, name, distribution))
        return {
            name: axes.grid_axis(name, given.values).take(drawn[name])
            if isinstance(given, Choice)
            else Axis(
                drawn[name], np.array(drawn[name], int if given.integer else float)
            )
            for name, given in distributions.items()
        }

    def prune(self, so_far: Runs, active: np.ndarray) -> np.ndarray:
        """Lets the study's pruner decide. A metric that is NaN prunes nothing.

        The best trials go first, since a pruner compares each with those before it.
        """
        scores, step = ranking.scores(so_far, 0, 0), so_far.settings["num_steps"]
        has_diverged, going = _has(so_far, Status.DIVERGED), active.copy()
        for i in ranking.order(so_far, 0, 0):
            if active[i] and (has_diverged[i] or not np.isnan(scores[i])):
                self._trials[i].report(_or_worst(so_far, scores[i]), step)
                going[i] = not self._trials[i].should_prune()
        return going

    def finish(self, result: Runs) -> None:
        """Notes each trial's outcome, which the study is told on leaving the wave.

        Samplers ignore a failed trial, so a diverged one gets the worst score. They also
        rank all complete trials above all pruned ones, so under `prune` it is pruned.
        """
        scores, step = ranking.scores(result, 0, 0), result.settings["num_steps"]
        has_diverged = _has(result, Status.DIVERGED)
        is_pruned = _has(result, Status.PRUNED)
        outcomes: dict[int, tuple[float | None, Any]] = {}
        for i, score in enumerate(scores):
            if np.isnan(score) and result.settings["prune"]:
                outcomes[i] = None, self._states.PRUNED
            else:
                outcomes[i] = _or_worst(result, score), self._states.COMPLETE
        self._outcomes = outcomes
        for i, trial in enumerate(self._trials):
            if has_diverged[i]:
                trial.set_user_attr("diverged", True)
            if not (is_pruned[i] or np.isnan(scores[i])):
                trial.report(float(scores[i]), step)

    def _tell(self) -> None:
        for i, trial in enumerate(self._trials):
            value, state = self._outcomes.get(i, (None, self._states.FAIL))
            try:
                self._study.tell(trial, value, state, skip_if_finished=True)
            except RuntimeError as error:
                # A sampler that has tried all its points calls `Study.stop`, which raises
                # outside `Study.optimize`. The trial is stored all the same.
                if "Study.stop" not in str(error):
                    raise
                self.is_last = True


def _suggest(trial: Any, name: str, given: Distribution) -> Any:
    """A number, or the index of a choice. A storage holds other objects as their labels."""
    if isinstance(given, Choice):
        axis = axes.grid_axis(name, given.values)
        stored = [
            value if isinstance(value, bool | int | float | str | None) else str(label)
            for value, label in zip(*axis, strict=True)
        ]
        return stored.index(trial.suggest_categorical(name, stored))
    if given.integer:
        return trial.suggest_int(name, int(given.low), int(given.high), log=given.log)
    return trial.suggest_float(name, float(given.low), float(given.high), log=given.log)


def _has(result: Runs, status: Status) -> np.ndarray:
    """For each trial, whether some seed has this status."""
    return (by_seed(result, result.status)[0, 0] == status).any(axis=-1)


def _or_worst(result: Runs, score: float) -> float:
    return (
        ranking.criterion(result, 0)[1] * math.inf if np.isnan(score) else float(score)
    )
