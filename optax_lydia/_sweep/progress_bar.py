"""The progress bar: the steps of all runs, and the best score so far."""

import math

import numpy as np
from tqdm import tqdm

from optax_lydia._base import hosts, text
from optax_lydia._sweep import scores
from optax_lydia._sweep.plan import Pair
from optax_lydia._sweep.table import Table


def for_table(table: Table, is_shown: bool) -> "ProgressBar":
    """A bar for all the rows that the table has room for."""
    return ProgressBar(
        total=len(table.step) * table.plan.options.num_steps,
        unit="step",
        unit_scale=True,
        disable=not (is_shown and hosts.is_first()),
    )


class ProgressBar(tqdm):
    """A bar that names the problem and the method that are running, with their best score."""

    _pair: Pair | None = None
    _best = (math.inf, math.inf)  # minus the step, and the score; lower is better

    def show(self, table: Table, rows: np.ndarray) -> None:
        """Catches up with the table, in which these rows have just moved."""
        if self.disable:
            return
        plan = table.plan
        problems = np.unique(table.pair[rows, 0])
        if (pair := table.pair_of(rows.min())) != self._pair:
            self._pair, self._best = pair, (math.inf, math.inf)
            more = f" and {len(problems) - 1:,} more" if len(problems) > 1 else ""
            title = (
                f"{plan.problems[pair[0]].label}{more}, {list(plan.methods)[pair[1]]}"
            )
            self.set_description(text.printable(title), refresh=False)
        if len(problems) > 1:  # The scores of different problems do not compare.
            self.set_postfix_str("", refresh=False)
        else:
            self._show_best(table, rows)
        # The steps that a stopped run has been spared count as done.
        done = np.where(table.stopped, plan.options.num_steps, table.step)
        self.update(int(done.sum(dtype=np.int64)) - self.n)

    def _show_best(self, table: Table, rows: np.ndarray) -> None:
        """Without early stopping, only the latest record that any run has reached counts."""
        options, shown = table.plan.options, ""
        name, sign = options.ranked_by
        best = np.fmin.reduce(sign * table.records[scores.ranking_record(table)][rows])
        for step, score in zip(table.plan.measured_steps, best, strict=True):
            if not np.isnan(score):
                lateness = 0 if options.early_stopping else int(step)
                self._best = min(self._best, (-lateness, float(score)))
        if math.isfinite(self._best[1]):
            shown = f"best {text.printable(name)} {sign * self._best[1]:.4g}"
        self.set_postfix_str(shown, refresh=False)

    def finish(self) -> None:
        """Counts the runs that were stopped last, and the trials that never began."""
        if not self.disable:
            self.update(self.total - self.n)
