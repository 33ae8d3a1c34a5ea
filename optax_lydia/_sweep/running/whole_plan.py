"""Running a plan pair by pair, and collecting the result."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from optax_lydia._base import checks, hosts, limits, platform, trees
from optax_lydia._results import ranking, status
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.resuming import migration
from optax_lydia._sweep.resuming.partial_folder import Checkpoint, Piece
from optax_lydia._sweep.running.one_method import Pair

# The share of the host's memory for last iterates. A winner without one is run again.
_KEPT_SHARE = 8


def run(
    plan: Plan, progress: bool, keep_params: bool, checkpoint: Checkpoint | None = None
) -> SweepResult:
    """Runs what the checkpoint lacks. With one, only the first host's result is whole."""
    names = list(dict.fromkeys(n for p in plan.problems for n in p.metric_names))
    axes = (len(plan.step_sizes), *(len(axis.values) for axis in plan.grid.values()))
    seeds, methods = len(plan.run_seeds), list(plan.methods.items())
    curves = np.empty(
        (
            3 + len(names),
            len(plan.problems),
            len(methods),
            *axes,
            seeds,
            len(plan.measured_steps),
        ),
        trees.scalar_dtype([problem.x for problem in plan.problems]),
    )
    runs = sum(math.prod(plan.own_axes(method)) for _, method in methods) * seeds
    kept = _Iterates(limits.host_memory() // _KEPT_SHARE if keep_params else 0)
    with tqdm(
        total=len(plan.problems) * runs * plan.settings["num_steps"],
        unit="step",
        unit_scale=True,
        disable=not (progress and hosts.is_first()),
    ) as bar:
        for i, problem in enumerate(plan.problems):
            rows = [0, 1, 2, *(3 + names.index(name) for name in problem.metric_names)]
            for j, (name, method) in enumerate(methods):
                bar.set_description(f"{problem.label}, {name}")
                shelf = checkpoint.shelf(i, j) if checkpoint else None
                pair, target = Pair(plan, i, j, bar.update, shelf), curves[:, i, j]
                # A method runs once for the grid axes that it does not take.
                shape = (len(rows), *plan.own_axes(method), *target.shape[-2:])
                if shape == target.shape and rows == sorted(rows):
                    _fill(pair, target, kept)
                else:
                    _fill(pair, own := np.empty(shape, curves.dtype), kept)
                    target[...] = np.nan
                    target[rows] = own
    result = _result(
        plan, names, curves if plan.seeds is not None else curves[..., 0, :]
    )
    if not keep_params:
        return result
    best_params = {
        problem.label: {
            name: _winner(Pair(plan, i, j), result, kept)
            for j, name in enumerate(plan.methods)
        }
        for i, problem in enumerate(plan.problems)
    }
    return dataclasses.replace(result, best_params=best_params)


class _Iterates:
    """The last iterates of as many pieces as there is room for."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._found: list[tuple[Any, ...]] = []

    def add(self, pair: Pair, piece: Piece, fetch: Callable[[], Any]) -> None:
        leaves = jax.tree.leaves(pair.plan.problems[pair.problem].x)
        needed = piece.runs.size * sum(
            leaf.size * leaf.dtype.itemsize for leaf in leaves
        )
        if hosts.from_first(np.array(0 < needed <= self._room)):
            self._room -= needed
            self._found.append(((pair.problem, pair.method), *piece[:2], fetch()))

    def get(self, pair: Pair, run: int, seed: int) -> tuple[Any, Any] | None:
        for owner, runs, seeds, (x, riders) in self._found:
            places = np.argwhere((runs == run) & (seeds == seed)[:, None])
            if owner == (pair.problem, pair.method) and len(places):
                return _pick(x, tuple(places[0])), _pick(riders, places[0, 0])
        return None


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.array(leaf[index]), tree)


def _fill(pair: Pair, curves: np.ndarray, kept: _Iterates) -> None:
    flat = curves.reshape(len(curves), -1, *curves.shape[-2:], copy=False)
    done = np.zeros(flat.shape[1:3], bool)
    f_min = pair.plan.problems[pair.problem].work.f_min
    for piece in pair.shelf.load() if pair.shelf else ():
        migration.of_piece(piece, f_min).put(flat, done)
    done = hosts.from_first(done)
    pair.moved(int(done.sum()) * pair.plan.settings["num_steps"])
    for piece, iterates in pair.pieces(done.copy()):
        piece.put(flat, done)
        if pair.shelf:
            pair.shelf.save(piece)
        kept.add(pair, piece, iterates)
        del iterates


def _winner(pair: Pair, result: SweepResult, kept: _Iterates) -> Any:
    """The best run's last x_k in the user's tree, or None if no run can win."""
    plan, best = pair.plan, ranking.best(result, pair.problem, pair.method)
    own = plan.own_axes(list(plan.methods.values())[pair.method])
    place = (-1, -1)
    if best:
        place = int(np.ravel_multi_index(best.where[2:], own, mode="clip")), best.seed
    run, seed = hosts.from_first(np.array(place, np.int32))
    if run < 0:
        return None
    if kept.get(pair, run, seed) is None:
        done, kept = (
            np.ones((math.prod(own), len(plan.run_seeds)), bool),
            _Iterates(np.inf),
        )
        done[run, seed] = False
        for piece, iterates in pair.pieces(done):
            kept.add(pair, piece, iterates)
    return plan.problems[pair.problem].whole(*kept.get(pair, run, seed))  # type: ignore[misc]


def _result(plan: Plan, names: list[str], curves: np.ndarray) -> SweepResult:
    gap, energy, loss, *metrics = curves[..., : len(plan.steps)]
    last_gap, _, last_loss, *last_metrics = curves[..., -1]
    f_min = np.array([np.nan if p.f_min is None else p.f_min for p in plan.problems])
    first_loss, codes = np.empty(last_gap.shape), np.empty(last_gap.shape, np.int8)
    first_gap, under = np.full(len(f_min), np.nan), {}
    for i, problem in enumerate(plan.problems):
        first_loss[i] = plan.first_loss[i]
        if problem.f_min is None:
            curves[:2, i] = np.nan
        else:
            first = np.maximum(first_loss[i] - float(problem.work.f_min), 0)
            first_gap[i] = np.median(first.flat[: len(plan.run_seeds)])
            lowest = float(np.fmin.reduce(curves[2, i], axis=None))
            if not status.is_under(lowest, problem.f_min, first.max(), problem.eps):
                tol = plan.settings["tol"]
                codes[i] = status.by_gap(last_gap[i], first, problem.f_min, tol)
                continue
            under[problem.label] = lowest
            if hosts.is_first():
                checks.warn(f"{problem.label}: {status.under_f_min(lowest, f_min[i])}")
        codes[i] = status.by_loss(curves[2, i], first_loss[i])
    return SweepResult(
        gap=gap,
        energy=energy,
        loss=loss,
        metrics=dict(zip(names, metrics, strict=True)),
        status=codes,
        steps=plan.steps,
        step_sizes=plan.step_sizes,
        problems=tuple(problem.label for problem in plan.problems),
        methods=tuple(plan.methods),
        grid={name: axis.labels for name, axis in plan.grid.items()},
        seeds=plan.seeds,
        f_min=f_min,
        first_gap=first_gap,
        last_gap=last_gap,
        first_loss=first_loss,
        last_loss=last_loss,
        last_metrics=dict(zip(names, last_metrics, strict=True)),
        settings={**plan.settings, "under_f_min": under},
        versions=dict(platform.versions()),
        device=platform.device(),
    )
