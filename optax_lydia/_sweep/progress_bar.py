"""The progress bar: the steps of all runs, and the best score so far."""

import math

import numpy as np
from tqdm import tqdm

from optax_lydia._base import hosts, text
from optax_lydia._sweep import scores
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
    """It names the problem and the method that are running, with their best score."""

    def show(self, table: Table, rows: np.ndarray) -> None:
        """Catches up with the table, in which these rows have just moved."""
        if self.disable:
            return
        plan, pair = table.plan, table.pair_of(rows[0])
        title = f"{plan.problems[pair[0]].label}, {list(plan.methods)[pair[1]]}"
        self.set_description(text.printable(title), refresh=False)
        name, sign = plan.options.ranked_by
        span, shown = table.spans[pair], ""
        records = table.records[scores.ranking_record(table)][span.start : span.stop]
        extreme = np.fmin if sign > 0 else np.fmax
        # Without early stopping, only the latest record that any run has reached counts.
        for values in [records] if plan.options.early_stopping else records.T[::-1]:
            if not math.isnan(best := extreme.reduce(values, axis=None)):
                shown = f"best {text.printable(name)} {best:.4g}"
                break
        self.set_postfix_str(shown, refresh=False)
        # The steps that a stopped run has been spared count as done.
        done = np.where(table.stopped, plan.options.num_steps, table.step)
        self.update(int(done.sum(dtype=np.int64)) - self.n)

    def finish(self) -> None:
        """Counts the runs that were stopped last, and the trials that never began."""
        if not self.disable:
            self.update(self.total - self.n)
