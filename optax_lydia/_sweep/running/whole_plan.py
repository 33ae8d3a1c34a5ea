"""Running a plan: each method on each problem, stage by stage."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from tqdm import tqdm

from optax_lydia._base import checks, hosts, limits, trees
from optax_lydia._results import status
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.resuming import migration
from optax_lydia._sweep.resuming.partial_folder import PartialFolder
from optax_lydia._sweep.running import assembly, pruning
from optax_lydia._sweep.running.one_method import Pair, Stage
from optax_lydia._sweep.running.snapshots import Parking
from optax_lydia._sweep.running.winners import Kept, winner

# The share of the host's memory for finished parameters, and as much for parked runs.
_KEPT_SHARE = 8


# A curve is NaN until it is recorded, and a run that diverges must not end the others.
@jax.debug_nans(False)
@jax.debug_infs(False)
def run(
    plan: Plan, progress: bool, keep_params: bool, folder: PartialFolder | None = None
) -> SweepResult:
    """Runs what the folder lacks. With one, only the first host's result is whole."""
    names, seeds = assembly.curve_names(plan), len(plan.run_seeds)
    places = list(np.ndindex(len(plan.problems), len(plan.methods)))
    runs = (len(plan.problems), len(plan.methods), *plan.space.shape, seeds)
    dtype = trees.scalar_dtype([problem.x for problem in plan.problems])
    curves = np.empty((len(names), *runs, len(plan.measured_steps)), dtype)
    pruned = np.empty(runs, bool)
    kept = Kept(limits.host_memory() // _KEPT_SHARE if keep_params else 0)
    distinct = sum(math.prod(plan.own_space(*place).shape) for place in places)
    with tqdm(
        total=distinct * seeds * plan.settings["num_steps"],
        unit="step",
        unit_scale=True,
        disable=not (progress and hosts.is_first()),
    ) as bar:
        for i, j in places:
            bar.set_description(f"{plan.problems[i].label}, {list(plan.methods)[j]}")
            shelf = folder.shelf(i, j) if folder else None
            pair, target = (
                Pair(plan, i, j, keep_params, bar.update, shelf),
                curves[:, i, j],
            )
            rows = list(map(names.index, plan.problems[i].curve_names))
            # A method runs once for the grid axes that it does not take.
            shape = (len(rows), *plan.own_space(i, j).shape, *target.shape[-2:])
            if shape == target.shape and rows == sorted(rows):
                pruned[i, j] = _fill(pair, target, kept)
            else:
                pruned[i, j] = _fill(pair, own := np.empty(shape, dtype), kept)
                target[...] = np.nan
                target[rows] = own
    result = assembly.result(plan, curves, pruned)
    for label, lowest in (
        result.settings["under_f_min"].items() if hosts.is_first() else ()
    ):
        f_min = result.f_min[result.problems.index(label)]
        checks.warn(f"{label}: {status.under_f_min(lowest, f_min)}")
    if not keep_params:
        return result
    best_params = {
        problem: {
            method: winner(Pair(plan, i, j, keep_params), result, kept)
            for j, method in enumerate(result.methods)
        }
        for i, problem in enumerate(result.problems)
    }
    return dataclasses.replace(result, best_params=best_params)


def _fill(pair: Pair, curves: np.ndarray, kept: Kept) -> np.ndarray:
    """Writes the pair's curves, and returns which of its runs were pruned."""
    plan, last = pair.plan, pair.plan.settings["num_steps"]
    flat = curves.reshape(len(curves), -1, *curves.shape[-2:], copy=False)
    living, pruned = np.ones(flat.shape[1], bool), np.zeros(flat.shape[1:3], bool)
    room = min(limits.host_memory() // _KEPT_SHARE, (plan.max_memory or 2**62) // 4)
    with Parking(room) as parking:
        for start, stop in itertools.pairwise([0, *plan.rungs, last]):
            _run_stage(pair, Stage(start, stop, living, parking), flat, kept)
            if stop < last:
                going = hosts.from_first(pruning.survivors(pair, curves, stop, living))
                stopped, living = living & ~going, going
                at_rung = flat[2, ..., np.searchsorted(plan.measured_steps, stop)]
                pruned[stopped] = np.isfinite(at_rung[stopped])
                pair.moved(int(stopped.sum()) * flat.shape[2] * (last - stop))
    return pruned.reshape(curves.shape[1:-1])


def _run_stage(pair: Pair, stage: Stage, flat: np.ndarray, kept: Kept) -> None:
    plan, shelf, done = pair.plan, pair.shelf, np.zeros(flat.shape[1:3], bool)
    rung = stage.stop if stage.stop < plan.settings["num_steps"] else None
    for piece, rows in shelf.load(rung) if shelf else ():
        migration.of_piece(piece, plan.problems[pair.problem].work.f_min).put(
            flat, done
        )
        if rows is not None:
            stage.parking.add(stage.stop, piece.runs, piece.seed, rows)
    done = hosts.from_first(done)
    pair.moved(int(done.sum()) * (stage.stop - stage.start))
    for finished in pair.pieces(stage, done.copy()):
        piece, rows = finished.piece, finished.rows() if rung else None
        piece.put(flat, done)
        if shelf:
            shelf.save(piece, rung, rows)
        if rung:
            stage.parking.add(rung, piece.runs, piece.seed, rows)
        else:
            kept.add(pair, finished)
        del finished, piece, rows  # The next blocks need the memory.
