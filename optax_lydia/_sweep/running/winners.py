"""The parameters of the best run, kept as the runs finish, or else computed again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import hosts
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs
from optax_lydia._sweep.running.one_method import Finished, Pair, Stage
from optax_lydia._sweep.running.snapshots import Parking


class Kept:
    """The judged points of as many finished pieces as there is room for."""

    def __init__(self, room: float) -> None:
        self._room = room
        self._found: list[tuple[Any, ...]] = []

    def add(self, pair: Pair, finished: Finished) -> None:
        """Fetches the points if they fit."""
        problem, piece = pair.plan.problems[pair.problem], finished.piece
        leaves = jax.tree.leaves((problem.x, problem.moment.state))
        needed = piece.runs.size * sum(a.size * a.dtype.itemsize for a in leaves)
        if hosts.from_first(np.array(0 < needed <= self._room)):
            self._room -= needed
            owner = (pair.problem, pair.method)
            self._found.append((owner, piece.runs, piece.seed, finished.points()))

    def get(self, pair: Pair, run: int, seed: int) -> Any:
        """x, the riders and the state, or None."""
        for owner, runs, seeds, (x, riders, state) in self._found:
            places = np.argwhere((runs == run) & (seeds == seed)[:, None])
            if owner == (pair.problem, pair.method) and len(places):
                at = tuple(places[0])
                return _pick(x, at), _pick(riders, at[0]), _pick(state, at)
        return None


def winner(pair: Pair, result: Runs, kept: Kept) -> Any:
    """The best run's point in the user's tree, or None if no run can win."""
    plan, best = pair.plan, ranking.best(result, pair.problem, pair.method)
    own, place = plan.own_space(pair.problem, pair.method).shape, (-1, -1)
    if best:
        place = int(np.ravel_multi_index(best.where[2:], own, mode="clip")), best.seed
    run, seed = hosts.from_first(np.array(place, np.int32))
    if run < 0:
        return None
    if kept.get(pair, run, seed) is None:
        done, kept = np.ones((np.prod(own), len(plan.run_seeds)), bool), Kept(np.inf)
        done[run, seed] = False
        with Parking(0) as parking:
            stage = Stage(
                0, plan.settings["num_steps"], np.ones(len(done), bool), parking
            )
            for finished in pair.pieces(stage, done):
                kept.add(pair, finished)
    return plan.problems[pair.problem].frame.whole(*kept.get(pair, run, seed))


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.array(leaf[index]), tree)
