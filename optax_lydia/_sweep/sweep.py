"""`sweep`, as users call it."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_lydia._base import checks, hosts
from optax_lydia._results import findings, ranking
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep import outcome, progress_bar
from optax_lydia._sweep.driver import drive
from optax_lydia._sweep.judges.halving import Halving
from optax_lydia._sweep.judges.study import StudyJudge
from optax_lydia._sweep.plan import Methods, Problems, make_plan
from optax_lydia._sweep.resume.folder import PartialFolder
from optax_lydia._sweep.running.programs import Programs
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.settings.sampling import Choice, Range
from optax_lydia._sweep.settings.space import Space
from optax_lydia._sweep.table import Table

if TYPE_CHECKING:
    import optuna


def sweep(
    problems: Problems,
    step_sizes: ArrayLike | Iterable[float] | Range | Choice | None = None,
    *,
    methods: Methods = ("lydia",),
    num_steps: int,
    record: int | ArrayLike | Iterable[int] | None = None,
    tol: float = 1e-6,
    grid: Mapping[str, ArrayLike | Iterable[Any] | Range | Choice] | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    seeds: int | Iterable[int] | None = None,
    max_memory: int | None = None,
    schedule: str | optax.Schedule | None = None,
    lowest: str | None = None,
    highest: str | None = None,
    keep_params: bool = False,
    trials: int | None = None,
    prune: bool = False,
    early_stopping: bool = False,
    study: "optuna.Study | None" = None,
    watch: Iterable[str] = (),
) -> SweepResult:
    """Runs every method with every step size on every problem.

    Problems that differ only in the values of their arrays and floats are a family. Each
    family and method is one compiled program, vmapped over the problems, seeds and step
    sizes, and spread over the cores or devices. Under `jax.distributed`, every process must
    make the same call, and each gets the whole result.

    Args:
        problems: A `Problem` or a built-in name, a list of those, or a mapping from
            labels to them.
        step_sizes: Positive numbers, in any order, or a `Range`. With None, the
            factories are called without a step size.
        methods: A list of names, or a mapping from a label to a name or to a factory
            `step_size -> Optax optimizer`. A factory that takes no positional argument
            runs once, whatever the step sizes, and without the schedule.
        num_steps: The steps of each run.
        record: How many log-spaced steps to keep, 0 and `num_steps` among them, or
            the steps to keep. The default is 200, or 21 evenly spaced steps if all
            problems have metrics.
        tol: A run has converged if it ends under `tol` times its first gap.
        grid: Values for further arguments of the factories, for the problems'
            `hyperparameters` and `static` values, or for `batch_size`. Each list adds an
            axis after the step size, and a `Range` or a `Choice` is sampled. A method that
            lacks the argument runs once for its axis. Values that cannot be traced get
            a program each.
        progress: Show a progress bar, with the best score so far.
        batch_size: Train on shuffled minibatches of the rows of the arrays in `args`.
        seeds: A count or a list of seeds, for the shuffling, the problem's `init` and
            its loss's key. It adds an axis after those of the grid. The default is
            seed 0, without an axis.
        max_memory: The bytes to use on each accelerator, or on all cores of a CPU together.
            The default is half of the memory. A sweep that needs more runs in pieces.
        schedule: What multiplies the step size: an Optax schedule, or "warmup_decay",
            which rises linearly for 5% of the steps and then falls linearly to 0.
        lowest: The metric, or "loss", whose lowest last value makes a run the best.
        highest: The metric whose highest last value makes a run the best.
        keep_params: Return the parameters of each method's best run, as `best_params`.
        trials: How many points to sample from all ranges and choices together, by a
            Sobol sequence with a fixed seed. They lie along the axis of the step sizes.
            A list of step sizes counts as a choice. Where all are discrete, no point
            comes twice while another is untried.
        prune: After 10%, 20% and 40% of the steps, stop the worse half of each method's
            active settings. Those runs are `PRUNED`, and cost no more time.
        early_stopping: Judge each run by its best record, and not by its last.
            `best_params` is from that record.
        study: An Optuna study, for one problem and one method. Its sampler chooses the
            trials, a few at a time. Under `prune`, its pruner is asked after each tenth
            of the steps. Lists count as choices. The study is told the metric that `lowest`
            or `highest` names, or else the loss.
        watch: Names of scalars in the optimizers' states, as `optax.tree.get` finds
            them. Each is recorded as a metric, which is NaN for a method without it.

    Returns:
        A `SweepResult`.

    Examples:
        >>> import optax
        >>> from optax_lydia import sweep
        >>> methods = {"lydia": "lydia", "adam": optax.adam}
        >>> result = sweep("quadratic", [0.001, 0.05, 1.0], methods=methods, num_steps=300)
        >>> result.gap.shape
        (1, 2, 3, 200)
        >>> float(result.best()[0, 0])
        0.05
    """
    options = Options(
        methods=methods,
        num_steps=num_steps,
        record=record,
        tol=tol,
        grid=grid,
        batch_size=batch_size,
        seeds=seeds,
        max_memory=max_memory,
        schedule=schedule,
        lowest=lowest,
        highest=highest,
        trials=trials,
        prune=prune,
        early_stopping=early_stopping,
        progress=progress,
        keep_params=keep_params,
        watch=watch,
    )
    if study is None:
        return run(Table.of(make_plan(problems, step_sizes, options)))
    judge = StudyJudge(study, problems, step_sizes, options)
    table = judge.table
    with contextlib.closing(table.states), Programs(judge.demand) as programs:
        with progress_bar.for_table(table, progress) as bar, judge:
            drive(table, programs, judge, bar)
        return _result(table, programs, *judge.finished_trials())


def run(table: Table, folder: PartialFolder | None = None) -> SweepResult:
    """Runs what the table lacks, and saves its progress in the folder."""
    with contextlib.closing(table.states), Programs() as programs:
        with progress_bar.for_table(table, table.plan.options.progress) as bar:
            drive(table, programs, Halving(table), bar, folder)
        return _result(table, programs, table.plan.space, outcome.rows_of_grid(table))


def _result(
    table: Table, programs: Programs, space: Space, rows: np.ndarray
) -> SweepResult:
    result = outcome.result(table, space, rows)
    for label in result.settings["under_f_min"] if hosts.is_first() else ():
        checks.warn(f"{label}: {findings.under_f_min(result, label)}")
    if not table.plan.options.keep_params:
        return result
    winners = {}
    for i, j in table.plan.pairs:
        if (best := ranking.best(result, i, j)) is not None:
            winners[i, j] = int(rows[*best.where, best.seed])
    found = _params(table, programs, np.array(list(winners.values())))
    best_params = {
        problem: {
            method: found.get(winners.get((i, j), -1))
            for j, method in enumerate(result.methods)
        }
        for i, problem in enumerate(result.problems)
    }
    return dataclasses.replace(result, best_params=best_params)


@jax.debug_nans(False)
@jax.debug_infs(False)
def _params(table: Table, programs: Programs, rows: np.ndarray) -> dict[int, Any]:
    """Finished runs' parameters. Those that were not kept, as after a resume, run again."""
    last, found = table.plan.options.num_steps, dict[int, Any]()
    for group in table.alike(rows):
        for call in programs.calls(table, group):
            while call.step < last:
                call.advance(call.first_stride, last)
            found |= call.params()
    return found
