"""Batches of one program that take their steps together, on all cores, devices and hosts."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import hosts, threads
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.batches import Shuffles
from optax_lydia._sweep.running import compiled, records
from optax_lydia._sweep.running.blocks import Progress, RunState
from optax_lydia._sweep.running.compiled import Inputs, Program
from optax_lydia._sweep.running.kernel import Position
from optax_lydia._sweep.running.placement import Placement
from optax_lydia._sweep.table import Table


@dataclasses.dataclass(kw_only=True)
class RunningBatch:
    """A batch of the table's rows, and where it stands."""

    rows: np.ndarray  # member x block x run, of all hosts
    wanted: np.ndarray  # likewise; false for padding, which repeats a row
    inputs: Inputs  # this host's share
    seeds: np.ndarray  # those that `inputs.blocks.shuffle` counts
    progress: Progress


@dataclasses.dataclass(kw_only=True)
class Call:
    """The batches that are on the devices at one time."""

    plan: Plan
    variant: Variant
    placed: Placement
    program: Program
    shuffles: Shuffles | None
    pool: threads.Pool
    batches: list[RunningBatch]
    step: int
    _records: slice = dataclasses.field(init=False)  # those of the last stride

    @property
    def rows(self) -> np.ndarray:
        """The table's rows that it runs."""
        return np.concatenate([batch.rows[batch.wanted] for batch in self.batches])

    @property
    def first_stride(self) -> int:
        """A number of steps that all batches should take in well under a second."""
        turns = -(-len(self.batches) // self.placed.threads)
        return max(self.placed.first_stride // turns, 1)

    def advance(self, steps: int, target: int) -> None:
        """Takes about so many steps, but none past `target`."""
        measured = self.plan.measured_steps
        until = min(self._aligned(self.step + steps), target)
        if self.shuffles:
            span = self.shuffles.steps
            until = min(until, (self.step // span + 1) * span)
            self._load_orders(self.shuffles)
        before, after = np.searchsorted(measured, [self.step, until], "right")
        before = before if self.step else 0
        start = Position(step=np.int32(self.step), record=np.int32(before))

        def advance(batch: RunningBatch) -> None:
            batch.progress = self.program.advance(
                batch.inputs, batch.progress, start, until
            )

        self.pool.for_each(advance, self.batches, self.placed.threads)
        self._records, self.step = slice(before, after), until

    def new_records(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """For each batch: its rows, and by name their records of the last stride."""
        steps = self.plan.measured_steps[self._records]
        for batch in self.batches:
            curves = hosts.gather(batch.progress.curves)[..., self._records]
            rows = batch.rows
            if not batch.wanted.all():
                rows, curves = rows[batch.wanted], curves[batch.wanted]
            by_curve = np.moveaxis(curves, -2, 0)
            yield rows, records.named(self.plan, self.variant, by_curve, steps)

    def states(self) -> RunState:
        """The states of `rows`, on the host, with random keys as their data."""

        def of_batch(batch: RunningBatch) -> RunState:
            runs = optax.tree.unwrap_random_key_data(batch.progress.runs)
            return jax.tree.map(lambda leaf: hosts.gather(leaf)[batch.wanted], runs)

        first, *others = map(of_batch, self.batches)
        if not others:
            return first
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), first, *others)

    def params(self, table: Table) -> dict[int, Any]:
        """By its row, each run's point at the record that ranks it."""
        found = {}
        for batch in self.batches:
            points = compiled.points(self.variant.stepper, batch.progress)
            points, frozen = jax.tree.map(hosts.gather, (points, batch.progress.frozen))
            for place in map(tuple, np.argwhere(batch.wanted)):
                row = int(batch.rows[place])
                x, state = jax.tree.map(operator.itemgetter(place), points)
                parts = x, jax.tree.map(operator.itemgetter(place[:2]), frozen), state
                template = self.plan.variants[table.variant[row]].problem.template
                found[row] = template.whole(*jax.tree.map(jnp.array, parts))
        return found

    def _load_orders(self, shuffles: Shuffles) -> None:
        for batch in self.batches:
            orders = shuffles.order(batch.seeds, self.step)
            shared = batch.inputs.shared._replace(orders=orders)
            batch.inputs = batch.inputs._replace(shared=shared)

    def _aligned(self, step: int) -> int:
        """The next step at which a stop splits no unrolled chunk, which could round anew."""
        measured, form = self.plan.measured_steps, self.placed.target.form
        if step >= measured[-1]:
            return int(measured[-1])
        length = max(form.chunks, default=1) if form.is_unrolled else 1
        after = np.searchsorted(measured, step, side="right")
        before = int(measured[after - 1]) if after else 0
        return min(step + (before - step) % length, int(measured[after]))
