"""The table of runs, which is all that changes while a sweep runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_lydia._base import limits, trees
from optax_lydia._sweep import requirements
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Pair, Plan
from optax_lydia._sweep.problem.first_loss import check_start
from optax_lydia._sweep.settings.space import Axis, Settings, groups
from optax_lydia._sweep.states import States

# The states of waiting runs may take one part in so many of the host's memory.
_STATES_SHARE = 8


def record_name(metric: str) -> str:
    """The key of a metric or a watched value among the records, where it may be "gap"."""
    return f"metric {metric}"


class Table:
    """One row for each run, in NumPy columns.

    The rows of one method on one problem lie together, and so do the seeds of a setting.
    A row waits to be run while its `step` is short of its `target`, which starts at the
    first rung and is then moved by a judge. `step` is how far its records go. It goes on
    from `states.step`, which is earlier if its state was lost, as it can be in a resume.
    """

    def __init__(self, plan: Plan, most_settings: int) -> None:
        self.plan, self.size = plan, 0
        rows = most_settings * len(plan.seeds)

        # What a run is.
        self.spans: dict[Pair, range] = {}  # the rows of each problem and method
        arguments = {
            name: Axis(np.empty(rows, object), np.empty(rows, axis.labels.dtype))
            for name, axis in plan.space.arguments.items()
        }
        self.settings = Settings(np.empty(rows), arguments)
        self.seed = np.arange(rows) % len(plan.seeds)  # an index into the plan's
        self.variant = np.zeros(rows, np.int32)
        self.pair = np.zeros((rows, 2), np.int32)
        self.program = np.zeros(rows, np.int32)  # its variant's
        self.member = np.zeros(rows, np.int32)  # its problem's number in the family
        self.first_loss = np.empty(rows)

        # How far it is.
        self.step = np.zeros(rows, np.int32)
        self.target = np.zeros(rows, np.int32)
        self.stopped = np.zeros(rows, bool)  # by a judge, before its last step
        self.pruned = np.zeros(rows, bool)
        # A row of the setting that wins every tie for the best score.
        self.favourite: int | None = None

        # What it holds. The records are row x measured step.
        names = ["gap", "energy", "loss", "evaluations"]
        names += map(record_name, plan.metric_names)
        dtype = trees.scalar_dtype([problem.first.x for problem in plan.problems])
        shape = (rows, len(plan.measured_steps))
        self.records = {name: np.full(shape, np.nan, dtype) for name in names}
        room = limits.host_memory() // _STATES_SHARE
        if plan.options.max_memory is not None:
            room = min(room, plan.options.max_memory // 4)
        self.states = States(rows, room)

    @classmethod
    def of(cls, plan: Plan) -> "Table":
        """With all runs of the plan's space. It traces all of them before it compiles."""
        each = {pair: plan.space.settings(plan.varied(pair)) for pair in plan.pairs}
        numbers = {pair: plan.assign(pair, settings) for pair, settings in each.items()}
        requirements.check_watch(plan.options.watch, plan.variants.all)
        families = {problem.first.family for problem in plan.problems}
        if plan.variants.count_programs > len(families) * len(plan.methods):
            requirements.warn_of_programs(plan.variants.count_programs)
        table = cls(plan, sum(map(len, each.values())))
        first_losses = plan.first_loss([(each[pair], numbers[pair]) for pair in each])
        for pair, losses in zip(each, first_losses, strict=True):
            check_start(plan.problems[pair[0]].first, losses)
            table.add(pair, each[pair], numbers[pair], losses)
        return table

    def add(
        self,
        pair: Pair,
        settings: Settings,
        variants: np.ndarray,
        first_loss: np.ndarray,
    ) -> np.ndarray:
        """Appends a run for each setting and seed, and returns their rows."""
        seeds = len(self.plan.seeds)
        start, self.size = self.size, self.size + len(settings) * seeds
        new = slice(start, self.size)
        self.spans[pair] = range(self.spans.get(pair, new).start, self.size)
        self.settings.step_size[new] = settings.step_size.repeat(seeds)
        for name, column in self.settings.arguments.items():
            column.values[new] = settings.arguments[name].values.repeat(seeds)
            column.labels[new] = settings.arguments[name].labels.repeat(seeds)
        self.variant[new] = variants.repeat(seeds)
        self.pair[new] = pair
        for number in set(variants.tolist()):
            variant, rows = self.plan.variants[number], self.variant[new] == number
            self.program[new][rows] = variant.program
            self.member[new][rows] = variant.problem.member
        self.first_loss[new] = first_loss.ravel()
        self.target[new] = self.plan.options.num_steps
        if self.plan.rungs:
            self.target[new] = self.plan.rungs[0]
        return np.arange(start, self.size)

    def pair_of(self, row: int) -> Pair:
        """The problem and the method of a row."""
        problem, method = self.pair[row].tolist()
        return problem, method

    def variant_of(self, row: Any) -> Variant:
        """The variant that a row runs."""
        return self.plan.variants[self.variant[row]]

    def by_variant(self, rows: np.ndarray) -> list[np.ndarray]:
        """The places in `rows` of each variant's."""
        return groups(len(rows), [self.variant[rows]])

    def rows_of(self, pair: Pair) -> np.ndarray:
        """The rows of one method on one problem, as setting x seed."""
        span = self.spans[pair]
        return np.arange(span.start, span.stop).reshape(-1, len(self.plan.seeds))

    def waiting(self) -> list[np.ndarray]:
        """Groups of rows that share a program, a step to go on from, and a target."""
        return self.alike(np.flatnonzero(self.step < self.target))

    def first_waiting(self) -> np.ndarray | None:
        """The first of those groups, without sorting the others."""
        is_chosen = self.step < self.target
        if not is_chosen.any():
            return None
        first = is_chosen.argmax()
        for column in self._columns_of_a_call:
            is_chosen &= column == column[first]
        return np.flatnonzero(is_chosen)

    def alike(self, rows: np.ndarray) -> list[np.ndarray]:
        """Any rows, in the groups that can share a call."""
        if not len(rows):
            return []
        columns = [column[rows] for column in self._columns_of_a_call]
        return [rows[places] for places in groups(len(rows), columns)]

    @property
    def _columns_of_a_call(self) -> list[np.ndarray]:
        return [self.program, self.states.step, self.target]

    def measured(self, step: Any) -> int:
        """How many records a run has once it has taken so many steps."""
        return (
            int(np.searchsorted(self.plan.measured_steps, step, "right")) if step else 0
        )

    def write(
        self, rows: np.ndarray, step: int, records: Mapping[str, np.ndarray]
    ) -> None:
        """Moves rows on to `step`, with their latest records, along a further axis."""
        stop = self.measured(step)
        for name, values in records.items():
            self.records[name][rows, stop - values.shape[-1] : stop] = values
        self.step[rows] = np.maximum(self.step[rows], step)

    def promote(self, rows: np.ndarray, rung: int) -> None:
        """Lets rows that have passed a rung go on to the next."""
        later = (step for step in self.plan.rungs if step > rung)
        self.target[rows] = next(later, self.plan.options.num_steps)

    def stop(self, rows: np.ndarray, step: int) -> None:
        """Ends rows at `step`. Those that were finite there count as pruned."""
        count = self.measured(step)
        self.stopped[rows] = True
        self.pruned[rows] = np.isfinite(self.records["loss"][rows, count - 1])
        self.step[rows] = self.target[rows] = step
        for values in self.records.values():
            values[rows, count:] = np.nan  # A resumed sweep may have had more.
        self.states.release(rows)
