"""The judge of a sweep whose trials come from an Optuna study."""

import dataclasses
import functools
import math
from types import TracebackType
from typing import Any

import jax
import numpy as np

from optax_lydia._base import checks, limits, platform
from optax_lydia._base.status import Status
from optax_lydia._sweep import requirements, scores
from optax_lydia._sweep.judges.trials import Trials, check_study
from optax_lydia._sweep.plan import Plan, Problems, make_plan
from optax_lydia._sweep.resume.digests import digest, of_traced
from optax_lydia._sweep.running import placement
from optax_lydia._sweep.settings import sampling
from optax_lydia._sweep.settings.options import Options, labelled
from optax_lydia._sweep.settings.sampling import Choice, Distribution
from optax_lydia._sweep.settings.space import Axis, Settings, Space, numbers
from optax_lydia._sweep.table import Table

# A pruner may want several reports before it decides, as Optuna's patient one does.
_RUNGS = tuple(tenths / 10 for tenths in range(1, 10))
# A sampler only learns from trials that have ended, so they run in at least so many
# rounds. On an accelerator a narrower round takes no less time.
_ROUNDS, _ROUNDS_ON_ACCELERATOR = 8, 3
# So many calls' worth of trials may be open, while they wait for others to fill a call.
_OPEN_CALLS, _OPEN_CALLS_WITH_RUNGS = 2, 4
# Arguments are refused if none of so many trials can be traced.
_EXAMPLES = 16
_PAIR = (0, 0)


class StudyJudge:
    """A judge that asks for trials whenever no call can be filled, and tells their scores.

    Optuna's pruners compare a trial with those that reached its step before. So any rows
    that wait at one rung can run together, whenever they were asked for.

    On leaving its context no trial is `RUNNING`, whatever has happened.
    """

    def __init__(
        self, study: Any, problems: Problems, step_sizes: Any, options: Options
    ) -> None:
        """Refuses bad arguments before they can spoil a trial."""
        problems = labelled("problems", problems)
        check_study(study, problems, options)
        plan = _plan_with_an_example(problems, *_all_sampled(step_sizes, options))
        self._left, shaping = options.trials or 0, plan.problems[0].shaping
        counts = (sampling.count_values(n, plan.distributions[n]) for n in shaping)
        requirements.warn_of_programs(min(math.prod(counts), self._left))
        self.table = Table(plan, self._left)
        self._width = _width(plan, self._left)
        # A call may have only one trial of some architecture.
        self.demand = placement.Demand(self._width, 1 if shaping else self._width)
        self._trials = Trials(study, plan.distributions)
        self._trials.note_subject(_subject(plan))
        self._open: dict[int, Any] = {}  # the trials that run, by their first rows
        self._ended: dict[int, int] = {}  # the others' first rows, by their numbers
        self._failure: Exception | None = None

    def __enter__(self) -> "StudyJudge":
        return self

    def __exit__(
        self, kind: Any, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._trials.abandon(error)

    def next(self) -> np.ndarray | None:
        """A full call of the rows that are furthest, for which it may ask for trials."""
        table = self.table
        size = self._width * len(table.plan.seeds)
        calls = _OPEN_CALLS_WITH_RUNGS if table.plan.rungs else _OPEN_CALLS
        while True:
            groups = sorted(table.waiting(), key=lambda rows: -table.step[rows[0]])
            if full := [rows for rows in groups if len(rows) >= size]:
                return full[0][:size]
            if len(self._open) >= calls * self._width:
                return max(groups, key=len)
            if not (self._left and self._trials.has_more()):
                # The last group may catch up with the others, and share their calls.
                return groups[-1] if groups else None
            self._left -= 1
            self._ask()

    def tell(self, rows: np.ndarray) -> None:
        """The best go first, since a pruner compares each trial with those before it."""
        table, step = self.table, int(self.table.step[rows[0]])
        rows = rows.reshape(-1, len(table.plan.seeds))
        for of_trial in rows[scores.candidates(table, rows, step).order()]:
            if step == table.plan.options.num_steps:
                self._end(of_trial)
            elif self._passes(of_trial, step):
                table.promote(of_trial, step)
            else:
                table.stop(of_trial, step)
                self._end(of_trial)

    def fail(self, rows: np.ndarray, error: Exception) -> None:
        """Fails these trials alone, if their architecture can be to blame."""
        if isinstance(error, OSError) or not self.table.plan.problems[0].shaping:
            raise error
        self.table.stop(rows, 0)
        for row in rows[:: len(self.table.plan.seeds)]:
            self._fail(self._open.pop(row), error)

    def finished_trials(self) -> tuple[Space, np.ndarray]:
        """The space of those that could be run, and their rows along the result's axes."""
        if not self._ended:
            raise ValueError(
                f"No trial could be run. The last one raised: {self._failure}"
            ) from self._failure
        first = np.sort(list(self._ended.values()))
        settings = self.table.settings.take(first)
        rows = first[:, None] + np.arange(len(self.table.plan.seeds))
        return Space(settings.step_size, {}, settings.arguments), rows[None, None]

    def _ask(self) -> None:
        plan, trial = self.table.plan, self._trials.ask()
        try:
            settings = sampling.as_settings(None, self._trials.suggest(trial))
        except ValueError as error:
            # Otherwise the study has other distributions, and every trial would fail.
            if not self._trials.was_queued(trial):
                raise
            self._fail(trial, error)
            return
        try:
            requirements.check_values(settings, plan.methods, plan.problems)
            variants = plan.assign(_PAIR, settings)
            (losses,) = plan.first_loss([(settings, variants)])
        except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
            self._fail(trial, error)
        else:
            self._open[self.table.add(_PAIR, settings, variants, losses)[0]] = trial

    def _fail(self, trial: Any, error: Exception) -> None:
        self._failure = error
        self._trials.fail(trial, f"{type(error).__name__}: {error}")
        checks.warn(
            f"Trial {trial.number} has failed, and the others go on. A sampler will try "
            f"such settings again, so mend them or take them out of the grid. {error}"
        )

    def _passes(self, rows: np.ndarray, step: int) -> bool:
        """Whether a trial goes on from a rung. A metric that is NaN prunes nothing."""
        table, trial = self.table, self._open[rows[0]]
        runs, (name, sign) = scores.candidates(table, rows[None], step), self._ranked_by
        if not np.isfinite(runs.lasts["loss"]).all():
            return False
        score = float(np.median(runs.lasts[name]))
        if (runs.status == Status.DIVERGED).any():
            score = sign * math.inf
        return math.isnan(score) or not self._trials.should_prune(trial, score, step)

    def _end(self, rows: np.ndarray) -> None:
        """Tells the study how a trial has ended.

        Samplers take a failed trial's settings for untried, so one without a score gets
        the worst. Where trials can be pruned it is, or it would rank above all those.
        """
        table, trial = self.table, self._open.pop(rows[0])
        last, step = table.plan.options.num_steps, int(table.step[rows[0]])
        runs = scores.candidates(table, rows[None], last)
        score, worst = float(runs.scores()[0]), self._ranked_by[1] * math.inf
        at_its_end = scores.candidates(table, rows[None], step).status
        if (runs.status == Status.DIVERGED).any():
            self._trials.mark(trial, "diverged")
        if not math.isnan(score):
            self._trials.complete(trial, score, last)
        elif not table.plan.rungs:
            self._trials.complete(trial, worst)
        elif step == last or (at_its_end == Status.DIVERGED).any():
            self._trials.prune(trial, {step: worst})
        else:
            self._trials.prune(trial, {})
        self._ended[trial.number] = int(rows[0])
        if not math.isnan(score) and (best := self._trials.best_number()) is not None:
            table.favourite = self._ended.get(best)

    @property
    def _ranked_by(self) -> tuple[str, int]:
        return self.table.plan.options.ranked_by


def _subject(plan: Plan) -> dict[str, Any]:
    """What a study's scores are of. A part only compares with one of the same name."""
    problem, metric = plan.problems[0].first, plan.options.ranked_by[0]
    work = problem.work
    traced_with = [f"JAX {platform.versions()['jax']}", problem.dtype, *problem.key]
    note = f"({', '.join(map(str, traced_with))})"
    return {
        "problem": problem.label,
        "metric": metric,
        "data": digest(work.data),
        "hyperparameters": {name: a.item() for name, a in problem.defaults.items()},
        f"start {note}": of_traced(work.init) if work.x0 is None else digest(work.x0),
        f"code of the loss {note}": of_traced(work.loss),
        f"code of the metrics {note}": metric != "loss" and of_traced(work.metrics),
    }


def _all_sampled(step_sizes: Any, options: Options) -> tuple[Any, Options]:
    """A trial has one score, so each list becomes a choice, and a value ranks the runs."""
    grid = {
        name: given
        if isinstance(given, Distribution)
        else Choice(list(Axis.of(name, given).values))
        for name, given in options.grid.items()
    }
    if not isinstance(step_sizes, Distribution | None):
        step_sizes = Choice(numbers("step_sizes", step_sizes))
    lowest = options.ranked_by[0] if options.highest is None else None
    return step_sizes, dataclasses.replace(options, grid=grid, lowest=lowest)


def _plan_with_an_example(
    problems: Problems, step_sizes: Any, options: Options
) -> Plan:
    """A plan that has been checked on some trial that works."""
    errors = []
    for number in range(_EXAMPLES if options.grid else 1):
        draw = functools.partial(_example, number)
        try:
            return Table.of(make_plan(problems, step_sizes, options, draw, _RUNGS)).plan
        except (TypeError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def _example(number: int, step_sizes: Any, sampled: Any, trials: int) -> Settings:
    quantiles = np.random.default_rng(number).random((len(sampled), 1))
    return sampling.as_settings(step_sizes, sampling.at_quantiles(sampled, quantiles))


def _width(plan: Plan, trials: int) -> int:
    """How many trials run at once: if there are many, enough to keep the hardware busy."""
    rounds = _ROUNDS_ON_ACCELERATOR if platform.is_accelerator() else _ROUNDS
    cores = limits.cores()
    one_for_each_worker = math.ceil(placement.workers(cores) / len(plan.seeds))
    wanted = max(math.ceil(trials / rounds), one_for_each_worker)
    filling = placement.settings_that_fill(plan, plan.problems[0].first, cores)
    return min(wanted, filling, trials)
