"""What a sweep asks of an Optuna study, and what it tells it."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from optax_lydia._base import checks
from optax_lydia._base.extras import require
from optax_lydia._sweep.judges import categories
from optax_lydia._sweep.settings import labels, sampling
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.settings.sampling import Choice, Distribution
from optax_lydia._sweep.settings.space import Axis

# The user attributes that a study and its failed trials get.
_SUBJECT, _REASON, _ABANDONED = "optax_lydia", "fail_reason", "interrupted"


def check_study(study: Any, problems: Mapping[str, Any], options: Options) -> None:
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


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C back until the end. Inside a storage it would corrupt a transaction."""
    handler, pressed = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(
        handler
    ):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: pressed.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(*pressed[0])


class Trials:
    """The trials of one call. No use of the study's storage can be interrupted."""

    def __init__(self, study: Any, distributions: Mapping[str, Distribution]) -> None:
        self._study, self._distributions = study, distributions
        self._optuna = require("optuna", "study=")
        self._states = self._optuna.trial.TrialState
        self._running: dict[int, Any] = {}
        self._has_asked = self._sampler_has_stopped = False
        self._axes = {
            name: Axis.of(name, given.values)
            for name, given in distributions.items()
            if isinstance(given, Choice)
        }
        self._categories = {name: self._categories_of(name) for name in self._axes}

    @_uninterrupted()
    def note_subject(self, subject: dict[str, Any]) -> None:
        """Warns if the study's earlier scores are of something else."""
        earlier = self._study.user_attrs.get(_SUBJECT)
        if earlier is None or not self._all(self._states.COMPLETE, self._states.PRUNED):
            self._study.set_user_attr(_SUBJECT, subject)
            return
        changed = [
            part
            for part in subject
            if earlier.get(part, subject[part]) != subject[part]
        ]
        if changed:
            before, now = (
                f"{s['metric']} of {s['problem']!r}" for s in (earlier, subject)
            )
            other = f", with other {changed[0]}" if before == now else ""
            checks.warn(
                f"The study's earlier trials scored {before}, and these score {now}{other}. "
                "Its sampler and its best trial will mix them. Give each a study of its own."
            )

    @_uninterrupted()
    def has_more(self) -> bool:
        """False once a sampler that goes through all its points has begun the last."""
        if not self._has_asked:
            self._queue_abandoned_points()
            return True
        return bool(self._all(self._states.WAITING)) or not (
            self._sampler_has_stopped or self._has_begun_all_points()
        )

    @_uninterrupted()
    def ask(self) -> Any:
        """A new trial, or one that was queued."""
        trial, self._has_asked = self._study.ask(), True
        self._running[trial.number] = trial
        return trial

    @_uninterrupted()
    def suggest(self, trial: Any) -> dict[str, Axis]:
        """The trial's value of each argument."""
        return {name: self._suggest(trial, name) for name in self._distributions}

    @_uninterrupted()
    def should_prune(self, trial: Any, score: float, step: int) -> bool:
        """Reports a score, and asks the study's pruner."""
        trial.report(score, step)
        return trial.should_prune()

    @_uninterrupted()
    def mark(self, trial: Any, attribute: str) -> None:
        """Sets a user attribute to true."""
        trial.set_user_attr(attribute, True)

    @_uninterrupted()
    def complete(self, trial: Any, score: float, step: int | None = None) -> None:
        """Ends a trial with its score, which is reported for `step` too."""
        if step is not None:
            trial.report(score, step)
        self._tell(trial, score, self._states.COMPLETE)

    @_uninterrupted()
    def prune(self, trial: Any, reports: Mapping[int, float]) -> None:
        """Ends a trial with its last report, after those of `reports` that it lacks."""
        reported = self._study.get_trials(deepcopy=False)[
            trial.number
        ].intermediate_values
        for step in reports.keys() - reported.keys():
            trial.report(reports[step], step)
        self._tell(trial, None, self._states.PRUNED)

    @_uninterrupted()
    def fail(self, trial: Any, reason: str) -> None:
        """Ends a trial without a score."""
        trial.set_user_attr(_REASON, reason)
        self._tell(trial, None, self._states.FAIL)

    @_uninterrupted()
    def abandon(self, cause: BaseException | None) -> None:
        """Fails all trials that still run."""
        for trial in list(self._running.values()):
            # An error may have come after the storage took the trial's end.
            with contextlib.suppress(RuntimeError):
                trial.set_user_attr(_ABANDONED, True)
                trial.set_user_attr(_REASON, f"The sweep was stopped by {cause!r}.")
            self._tell(trial, None, self._states.FAIL)

    @_uninterrupted()
    def best_number(self) -> int | None:
        """The number of the study's best trial, or None until one is complete and feasible."""
        try:
            return self._study.best_trial.number
        except ValueError:
            return None

    @_uninterrupted()
    def was_queued(self, trial: Any) -> bool:
        """Whether the user has chosen its values."""
        return "fixed_params" in self._all()[trial.number].system_attrs

    def _all(self, *states: Any) -> list[Any]:
        return self._study.get_trials(deepcopy=False, states=states or None)

    def _tell(self, trial: Any, score: float | None, state: Any) -> None:
        try:
            self._study.tell(trial, score, state, skip_if_finished=True)
        except RuntimeError as error:
            # A sampler that has tried all its points calls `Study.stop`, which raises
            # outside `Study.optimize`. The trial is stored all the same.
            if "Study.stop" not in str(error):
                raise
            self._sampler_has_stopped = True
        except KeyError as error:
            # An older GridSampler raises this after it has stored a queued trial.
            if error.args != ("grid_id",):
                raise
        del self._running[trial.number]

    def _has_begun_all_points(self) -> bool:
        """Whether a grid or brute-force sampler has begun its last point.

        Such a sampler only stops when a trial ends, and repeats its points until then.
        """
        sampler, samplers = self._study.sampler, self._optuna.samplers
        if isinstance(sampler, samplers.GridSampler):
            notes = [t.system_attrs for t in self._all() if "grid_id" in t.system_attrs]
            grid = notes[-1]["search_space"] if notes else None
            begun = {note["grid_id"] for note in notes if note["search_space"] == grid}
            return grid is not None and len(begun) >= math.prod(map(len, grid.values()))
        if isinstance(sampler, samplers.BruteForceSampler):
            names = self._distributions
            counts = (sampling.count_values(name, names[name]) for name in names)
            whole = (t.params for t in self._all() if t.params.keys() == names.keys())
            begun = {tuple(params[name] for name in names) for params in whole}
            return len(begun) >= math.prod(counts)
        return False

    def _queue_abandoned_points(self) -> None:
        """Queues interrupted points, which a grid or brute-force sampler takes for tried."""
        samplers = self._optuna.samplers
        if not isinstance(
            self._study.sampler, samplers.GridSampler | samplers.BruteForceSampler
        ):
            return
        trials = self._all()
        abandoned = [trial.params for trial in trials if _ABANDONED in trial.user_attrs]
        settled = [
            trial.params or trial.system_attrs.get("fixed_params")
            for trial in trials
            if _ABANDONED not in trial.user_attrs
        ]
        for params in abandoned:
            if params.keys() == self._distributions.keys() and params not in settled:
                self._study.enqueue_trial(params)
                settled.append(params)

    @_uninterrupted()
    def _categories_of(self, name: str) -> list[Any]:
        """A choice as a storage can hold it: numbers and text, and labels for the rest."""
        values, texts = self._axes[name]
        found = categories.of_values(values, texts)
        if len(set(found)) < len(set(texts.tolist())):
            found = texts.tolist()  # Optuna cannot tell 0 from False.
        first = [trial.distributions.get(name) for trial in self._all()[:1]]
        stored = list(getattr(first[0], "choices", ())) if first else []
        if stored == categories.of_values(values, labels.by_position(values)):
            return stored  # An earlier release began the study.
        is_renamed = list(map(labels.bare, stored)) == list(map(labels.bare, found))
        if is_renamed and set(stored) != set(found):
            checks.warn(
                f"The study knows the choices of {name} as {stored}. Their code, their "
                "settings or Python has changed since, so they are matched by position. "
                "If they compute something else now, start another study."
            )
            return stored
        return found

    def _suggest(self, trial: Any, name: str) -> Axis:
        given = self._distributions[name]
        if isinstance(given, Choice):
            axis, known = self._axes[name], self._categories[name]
            try:
                chosen = trial.suggest_categorical(name, known)
            except ValueError:
                # It was queued as the value itself, and not as its label.
                known = list(map(categories.Label.of, known, axis.values))
                chosen = trial.suggest_categorical(name, known)
            return axis.take([known.index(chosen)])
        if given.integer:
            value = trial.suggest_int(
                name, int(given.low), int(given.high), log=given.log
            )
            return Axis.of(name, [int(value)])
        value = trial.suggest_float(
            name, float(given.low), float(given.high), log=given.log
        )
        return Axis.of(name, [float(value)])
