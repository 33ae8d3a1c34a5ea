"""The figures of a finished sweep, which its table, pictures and summary all read."""

import functools
from collections.abc import Callable

import numpy as np

from optax_lydia._base import checks
from optax_lydia._results import ranking
from optax_lydia._results.ranking import Candidates
from optax_lydia._results.runs import Runs

COSTS = ("steps", "evaluations")
# The share of a count of steps that the records may leave open, before it is a bound.
# The default records keep within it for up to 20,000 steps.
_OPEN = 1 / 20


class Standings:
    """Each method's runs on each problem, ranked once.

    An instance is a problem with one seed. On it, a method runs with the settings that
    are its best on that problem.

    Attributes:
        result: The sweep's arrays.
        runs: The `Candidates`, by the indices of the problem and the method.
        solvable: Whether each problem has a goal that a run can reach.
    """

    def __init__(self, result: Runs) -> None:
        self.result = result
        self.runs = {
            (i, j): ranking.candidates(result, i, j)
            for i, j in np.ndindex(result.status.shape[:2])
        }
        self.solvable = np.array(
            [self.runs[i, 0].goal.is_defined for i in range(len(result.problems))]
        )

    @functools.cached_property
    def best(self) -> dict[tuple[int, int], ranking.Best | None]:
        """The best settings, by the same indices."""
        return {
            pair: ranking.best_among(runs, self.result, *pair)
            for pair, runs in self.runs.items()
        }

    def of_all_runs(self, read: Callable[[Candidates], np.ndarray]) -> np.ndarray:
        """A quantity as problem x method x step size x grid x seed."""
        values = np.array([read(runs) for runs in self.runs.values()])
        return values.reshape(*self.result.status.shape[:2], *values.shape[1:])

    def at_best(
        self, read: Callable[[Candidates], np.ndarray], missing: float = np.inf
    ) -> np.ndarray:
        """A quantity as problem x method x seed, and `missing` where no run can win."""
        one_setting = read(self.runs[0, 0]).shape[1 + len(self.result.grid) :]
        values = np.full((*self.result.status.shape[:2], *one_setting), missing)
        for pair, best in self.best.items():
            if best is not None:
                values[pair] = read(self.runs[pair])[best.where[2:]]
        return values

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """The steps to the tolerance, as problem x method x seed. Infinite if never."""
        return self.at_best(lambda runs: runs.steps_to_tol)

    @functools.cached_property
    def is_bound(self) -> np.ndarray:
        """Problem x method: whether the records only bound the median of `steps`."""
        fewest = self.at_best(lambda runs: runs.fewest_steps_to_tol)
        return ranking.over_seeds(fewest) < (1 - _OPEN) * ranking.over_seeds(self.steps)

    @property
    def compares_costs(self) -> bool:
        """Whether the tolerance ranks the runs on some problem, or is reached anyway."""
        is_ranked = any(runs.ranks_by_cost for runs in self.runs.values())
        # Some run always reaches the best found loss, which says nothing beside a metric.
        is_known = [
            not self.runs[i, 0].goal.is_best_found for i in range(len(self.steps))
        ]
        return is_ranked or bool(np.isfinite(self.steps[is_known]).any())

    def costs(self, cost: str) -> np.ndarray:
        """Solvable instance x method: the steps or the evaluations to the tolerance.

        It is infinite where the tolerance is not reached, and NaN where it was not counted.
        """
        if cost not in COSTS:
            raise checks.unknown_name("cost", cost, COSTS)
        if cost == "steps":
            return by_instance(self.steps[self.solvable])
        evaluations = self.at_best(lambda runs: runs.evaluations_to_tol)
        return by_instance(evaluations[self.solvable])

    def factors(self, cost: str) -> np.ndarray:
        """`costs`, as multiples of the least on each instance."""
        spent = np.maximum(self.costs(cost), 1)  # A start at the minimum costs nothing.
        least = np.fmin.reduce(spent, axis=1, keepdims=True)
        return spent / np.where(np.isfinite(least), least, 1)

    def wins(self) -> np.ndarray:
        """Instance x method: whether it ranks first. Equal steps to `tol` are a tie."""
        first = by_instance(self.at_best(lambda runs: runs.keys[-1], np.nan))
        scores = by_instance(self.at_best(_score, np.nan))
        is_decided = np.isfinite(first).any(axis=1, keepdims=True)
        keys = np.where(is_decided, first, scores)
        return keys == np.fmin.reduce(keys, axis=1, keepdims=True)

    @functools.cached_property
    def by_step_size(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct step sizes, and two arrays of method x step size.

        They have the instances solved, and the sum of the logarithms of their steps. On
        each problem, a step size gets the other settings that do best by those two.
        """
        steps = self.of_all_runs(lambda runs: runs.steps_to_tol)
        is_solved = np.isfinite(steps)
        counts = is_solved.sum(axis=-1)
        logs = np.log(np.where(is_solved, np.maximum(steps, 1), 1)).sum(axis=-1)
        sizes, places = np.unique(self.result.step_sizes, return_inverse=True)
        solved = np.zeros((steps.shape[1], len(sizes)), int)
        spent = np.zeros(solved.shape)
        settings = tuple(range(2, counts.ndim))
        for k in range(len(sizes)):
            size_counts, size_logs = counts[:, :, places == k], logs[:, :, places == k]
            most = size_counts.max(axis=settings, keepdims=True)
            fewest = np.where(size_counts == most, size_logs, np.inf).min(axis=settings)
            solved[:, k], spent[:, k] = most.sum(axis=0).ravel(), fewest.sum(axis=0)
        return sizes, solved, spent


def by_instance(values: np.ndarray) -> np.ndarray:
    """From problem x method x seed to instance x method. Further axes stay."""
    return np.swapaxes(values, 1, 2).reshape(-1, values.shape[1], *values.shape[3:])


def _score(runs: Candidates) -> np.ndarray:
    name, sign = runs.criterion
    return sign * runs.judged[name]
