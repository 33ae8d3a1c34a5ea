"""The judge of a sweep whose runs are all known at the start: successive halving."""

import numpy as np

from optax_lydia._sweep import scores
from optax_lydia._sweep.plan import Pair
from optax_lydia._sweep.table import Table


class Halving:
    """At each rung, the better half of a method's settings goes on.

    A sweep without `prune` has no rungs, and then there is nothing to judge. The verdicts
    follow from the records alone, so a resumed sweep comes to the same ones.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        for pair in table.spans:
            self._judge(pair)

    def next(self) -> np.ndarray | None:
        """The first group of rows that waits."""
        return self._table.first_waiting()

    def tell(self, rows: np.ndarray) -> None:
        """Judges the rung that these rows have reached, if they were the last to."""
        for places in self._table.by_variant(rows):
            self._judge(self._table.pair_of(rows[places[0]]))

    def fail(self, rows: np.ndarray, error: Exception) -> None:
        """Every run was asked for, so the sweep ends."""
        raise error

    def _judge(self, pair: Pair) -> None:
        table = self._table
        for rung in table.plan.rungs:
            rows = table.rows_of(pair)
            rows = rows[(table.target[rows[:, 0]] == rung) & ~table.stopped[rows[:, 0]]]
            if not len(rows) or (table.step[rows] < rung).any():
                continue
            losses = table.records["loss"][rows, table.measured(rung) - 1]
            order = scores.candidates(table, rows, rung).order()
            finite = order[np.isfinite(losses).all(axis=1)[order]]
            goes_on = np.isin(np.arange(len(rows)), finite[: (len(finite) + 1) // 2])
            table.promote(rows[goes_on].ravel(), rung)
            table.stop(rows[~goes_on].ravel(), rung)
