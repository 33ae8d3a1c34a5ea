"""The parameters of the best run, kept as the runs finish, or else computed again."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import hosts, trees
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.running.one_method import Call, MethodRunner


class FinishedParams:
    """The points of as many finished runs as there is room for, on the host."""

    def __init__(self, room: float) -> None:
        self._room = room
        # For each problem, method, run and seed: the points of its call, and its place.
        self._places: dict[tuple[int, ...], tuple[Any, tuple[int, ...]]] = {}

    def add(self, pair: tuple[int, int], call: Call) -> None:
        """Fetches the call's points if they fit."""
        problem = call.variant.problem
        runs, seed = call.runs[call.wanted], call.seed[call.wanted]
        needed = runs.size * trees.nbytes((problem.x, problem.context.state))
        if hosts.from_first(np.array(0 < needed <= self._room)):
            self._room -= needed
            points = call.points()
            for place in np.ndindex(runs.shape):
                self._places[*pair, runs[place], seed[place[0]]] = points, place

    @jax.debug_nans(False)
    @jax.debug_infs(False)
    def winners(self, plan: Plan, result: Runs) -> dict[str, dict[str, Any]]:
        """Each best run's point in the user's tree, or None where no run can win."""
        return {
            problem: {
                method: self._winner(MethodRunner(plan, i, j), result)
                for j, method in enumerate(result.methods)
            }
            for i, problem in enumerate(result.problems)
        }

    def _winner(self, runner: MethodRunner, result: Runs) -> Any:
        plan, best = runner.plan, ranking.best(result, *runner.pair)
        shape, place = plan.own_space(*runner.pair).shape, (-1, -1)
        if best is not None:
            run = np.ravel_multi_index(best.where[2:], shape, mode="clip")
            place = int(run), best.seed
        run, seed = hosts.from_first(np.array(place, np.int32))
        if run < 0:
            return None
        source, key = self, (*runner.pair, run, seed)
        if key not in self._places:
            source = FinishedParams(np.inf)
            done = np.ones((math.prod(shape), len(plan.run_seeds)), bool)
            done[run, seed] = False
            stage, active = (0, plan.options.num_steps), np.ones(len(done), bool)
            for call in runner.calls(stage, active, done):
                source.add(runner.pair, call)
        (x, frozen, state), at = source._places[key]
        (problem,) = (v.problem for v in runner.variants if run in v.runs)
        return problem.template.whole(
            _pick(x, at), _pick(frozen, at[0]), _pick(state, at)
        )


def _pick(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.array(leaf[index]), tree)
