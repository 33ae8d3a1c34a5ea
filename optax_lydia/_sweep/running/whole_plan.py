"""Running a plan: each method on each problem, stage by stage."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from optax_lydia._base import checks, hosts, limits, trees
from optax_lydia._results import status
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.resuming import migration
from optax_lydia._sweep.resuming.partial_folder import PartialFolder
from optax_lydia._sweep.running import assembly, progress_bar, pruning
from optax_lydia._sweep.running.one_method import MethodRunner
from optax_lydia._sweep.running.progress_bar import ProgressBar
from optax_lydia._sweep.running.snapshots import PausedRuns
from optax_lydia._sweep.running.winners import FinishedParams

# The share of the host's memory for finished parameters, and as much for paused runs.
_KEPT_SHARE = 8


def run(plan: Plan, folder: PartialFolder | None = None) -> SweepResult:
    """Runs what the folder lacks. With one, only the first host's result is whole."""
    with progress_bar.for_plan(plan) as bar:
        curves, pruned, finished = run_all(plan, bar, pruning.better_half, folder)
    result = assembly.result(plan, curves, pruned)
    warn_of_false_minima(result)
    if not plan.options.keep_params:
        return result
    return dataclasses.replace(result, best_params=finished.winners(plan, result))


# A curve is NaN until it is recorded, and a run that diverges must not end the others.
@jax.debug_nans(False)
@jax.debug_infs(False)
def run_all(
    plan: Plan,
    bar: ProgressBar,
    pruner: pruning.Pruner,
    folder: PartialFolder | None = None,
) -> tuple[np.ndarray, np.ndarray, FinishedParams]:
    """The curves as `assembly.result` takes them, the pruned runs, and the parameters."""
    runs = (
        len(plan.problems),
        len(plan.methods),
        *plan.space.shape,
        len(plan.run_seeds),
    )
    dtype = trees.scalar_dtype([problem.x for problem in plan.problems])
    shape = (assembly.count_curves(plan), *runs, len(plan.measured_steps))
    curves, pruned = np.empty(shape, dtype), np.empty(runs, bool)
    room = limits.host_memory() // _KEPT_SHARE
    finished = FinishedParams(room if plan.options.keep_params else 0)
    for i, j in np.ndindex(runs[:2]):
        bar.set_title(plan.problems[i].label, list(plan.methods)[j])
        target, rows = curves[:, i, j], assembly.curves_of_problem(plan, i)
        # A method runs once for the axes that it does not take.
        own_shape = (len(rows), *plan.own_space(i, j).shape, *target.shape[-2:])
        is_in_place = own_shape == target.shape and rows == sorted(rows)
        own = target if is_in_place else np.empty(own_shape, dtype)
        runner = MethodRunner(plan=plan, problem=i, method=j, bar=bar, folder=folder)
        pruned[i, j] = _run_stages(runner, own, pruner, finished)
        if not is_in_place:
            target[...] = np.nan
            target[rows] = own
    return curves, pruned, finished


def warn_of_false_minima(result: SweepResult) -> None:
    """Tells of each problem whose loss has fallen under its `f_min`."""
    if hosts.is_first():
        for label, lowest in result.settings["under_f_min"].items():
            f_min = result.f_min[result.problems.index(label)]
            checks.warn(f"{label}: {status.under_f_min(lowest, f_min)}")


def _run_stages(
    runner: MethodRunner,
    curves: np.ndarray,
    pruner: pruning.Pruner,
    finished: FinishedParams,
) -> np.ndarray:
    """Writes one method's curves on one problem, and returns which runs were pruned."""
    plan, last = runner.plan, runner.plan.options.num_steps
    flat = curves.reshape(len(curves), -1, *curves.shape[-2:], copy=False)
    _, energy, loss, *_, evaluations = flat
    for variant in runner.variants:
        # Where the count varies, the kernel's own takes the place of this NaN.
        per_step: Any = variant.stepper.evaluations_per_step or np.nan
        evaluations[variant.runs] = float(per_step) * plan.measured_steps
    active, pruned = np.ones(len(loss), bool), np.zeros(loss.shape[:2], bool)
    room = limits.host_memory() // _KEPT_SHARE
    if plan.options.max_memory is not None:
        room = min(room, plan.options.max_memory // 4)
    with PausedRuns(room) as paused:
        for stage in itertools.pairwise([0, *plan.rungs, last]):
            _run_stage(runner, stage, active, flat, paused, finished)
            if (stop := stage[1]) == last:
                break
            is_finite = np.isfinite(
                loss[..., np.searchsorted(plan.measured_steps, stop)]
            )
            so_far = assembly.result_at(plan, *runner.pair, curves, stop)
            going = hosts.from_first(pruner(so_far, active & is_finite.all(axis=-1)))
            stopped, active = active & ~going, going
            pruned[stopped] = is_finite[stopped]
            runner.advanced(int(stopped.sum()) * len(plan.run_seeds) * (last - stop))
    np.copyto(evaluations, np.nan, where=np.isnan(loss))
    if not list(plan.methods.values())[runner.method].has_step_size:
        energy[...] = np.nan
    return pruned.reshape(curves.shape[1:-1])


def _run_stage(
    runner: MethodRunner,
    stage: tuple[int, int],
    active: np.ndarray,
    flat: np.ndarray,
    paused: PausedRuns,
    finished: FinishedParams,
) -> None:
    """Takes the active runs from one rung to the next, unless the folder has them."""
    plan, folder, (start, stop) = runner.plan, runner.folder, stage
    rung = stop if stop < plan.options.num_steps else None
    done = np.zeros(flat.shape[1:3], bool)
    f_min = plan.problems[runner.problem].work.f_min
    for piece, rows in folder.load(runner.pair, rung) if folder else ():
        migration.of_piece(piece, f_min).put(flat, done)
        runner.show_best(piece.curves)
        if rows is not None:
            paused.add(stop, piece.runs, piece.seed, rows)
    done = hosts.from_first(done)
    runner.advanced(int(done.sum()) * (stop - start))
    for call in runner.calls(stage, active, done.copy(), paused):
        piece, rows = call.piece(), call.rows() if rung else None
        piece.put(flat, done)
        if folder:
            folder.save(runner.pair, piece, rung, rows)
        if rung:
            paused.add(rung, piece.runs, piece.seed, rows)
        else:
            finished.add(runner.pair, call)
        del call, piece, rows  # The next blocks need the memory.
