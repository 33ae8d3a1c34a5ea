"""Batches of one program that take their steps together, on all cores, devices and hosts."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import hosts, threads
from optax_lydia._sweep.methods import specialized
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.problem.batches import Shuffles
from optax_lydia._sweep.running import compiled, layout, records
from optax_lydia._sweep.running.blocks import Progress, RunState, Shared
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

    def load_orders(self, orders: np.ndarray) -> None:
        """Gives it the order of the data's rows in its next steps."""
        shared = self.inputs.shared._replace(orders=orders)
        self.inputs = self.inputs._replace(shared=shared)


class Fitted(NamedTuple):
    """A program, with what it was compiled for."""

    variant: Variant  # one of those that share it
    placed: Placement
    program: Program
    shared: Shared  # on the devices
    shuffles: Shuffles | None


class Call:
    """The batches that are on the devices at one time."""

    fitted: Fitted
    step: int  # at which all its runs stand

    def __init__(
        self,
        table: Table,
        slots: tuple[np.ndarray, np.ndarray],
        fitted: Fitted,
        for_any_loss: Callable[[], Fitted],
        pool: threads.Pool,
    ) -> None:
        """`slots` has the rows as batch x member x block x run, and false for padding.

        `for_any_loss` gives the program to go on with if a run of `fitted` gives up.
        """
        self._table, self._slots, self._pool = table, slots, pool
        self._for_any_loss = for_any_loss
        self._start(fitted)

    @property
    def rows(self) -> np.ndarray:
        """The table's rows that it runs."""
        rows, wanted = self._slots
        return rows[wanted]

    @property
    def first_stride(self) -> int:
        """A number of steps that all batches should take in well under a second."""
        turns = math.ceil(len(self._batches) / self.fitted.placed.threads)
        return max(self.fitted.placed.first_stride // turns, 1)

    def advance(self, steps: int, target: int) -> None:
        """Takes about so many steps, but none past `target`.

        If a run gives up, the call instead goes back to the step at which it began.
        """
        variant, placed, program, _, shuffles = self.fitted
        until = min(self._aligned(self.step + steps), target)
        if shuffles:
            until = min(until, (self.step // shuffles.steps + 1) * shuffles.steps)
            for batch in self._batches:
                batch.load_orders(shuffles.order(batch.seeds, self.step))
        due = slice(self._table.measured(self.step), self._table.measured(until))
        start = Position(step=np.int32(self.step), record=np.int32(due.start))

        def advance(batch: RunningBatch) -> None:
            batch.progress = program.advance(batch.inputs, batch.progress, start, until)

        self._pool.for_each(advance, self._batches, placed.threads)
        self._records, self.step = due, until
        carries = (batch.progress.runs.loop.carry for batch in self._batches)
        if variant.trusts_f_min and any(map(specialized.has_given_up, carries)):
            self._start(self._for_any_loss())

    def new_records(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """For each batch: its rows, and by name their records of the last stride."""
        plan = self._table.plan
        steps = plan.measured_steps[self._records]
        for batch in self._batches:
            curves = hosts.gather(batch.progress.curves)[..., self._records]
            rows = batch.rows
            if not batch.wanted.all():
                rows, curves = rows[batch.wanted], curves[batch.wanted]
            by_curve = np.moveaxis(curves, -2, 0)
            yield rows, records.named(plan, self.fitted.variant, by_curve, steps)

    def states(self) -> RunState:
        """The states of `rows`, on the host, with random keys as their data."""

        def of_batch(batch: RunningBatch) -> RunState:
            runs = optax.tree.unwrap_random_key_data(batch.progress.runs)
            return jax.tree.map(lambda leaf: hosts.gather(leaf)[batch.wanted], runs)

        first, *others = map(of_batch, self._batches)
        if not others:
            return first
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), first, *others)

    def params(self) -> dict[int, Any]:
        """By its row, each run's point at the record that ranks it."""
        table, found = self._table, {}
        for batch in self._batches:
            points = compiled.points(self.fitted.variant.stepper, batch.progress)
            points, frozen = jax.tree.map(hosts.gather, (points, batch.progress.frozen))
            for place in map(tuple, np.argwhere(batch.wanted)):
                row = int(batch.rows[place])
                x, state = jax.tree.map(operator.itemgetter(place), points)
                parts = x, jax.tree.map(operator.itemgetter(place[:2]), frozen), state
                template = table.variant_of(row).problem.template
                found[row] = template.whole(*jax.tree.map(jnp.array, parts))
        return found

    def _start(self, fitted: Fitted) -> None:
        """Puts the batches on the devices, at the step of their rows' states."""
        self.fitted, self._records = fitted, slice(0)
        self.step = int(self._table.states.step[self._slots[0].flat[0]])
        # The new batches need the old ones' memory.
        self._batches: list[RunningBatch] = []
        family, target = fitted.variant.problem.family, fitted.placed.target
        stack = functools.cache(lambda members: target.spread(family.stacked(members)))
        for rows, wanted in zip(*self._slots, strict=True):
            here = hosts.own_share(rows)
            blocks, seeds = layout.blocks_of(self._table, here, hosts.own_share(wanted))
            members = tuple(self._table.member[here[:, 0, 0]].tolist())
            inputs = Inputs(blocks, stack(members), fitted.shared)
            batch = RunningBatch(
                rows=rows,
                wanted=wanted,
                inputs=inputs,
                seeds=seeds,
                progress=self._first_progress(inputs, here),
            )
            self._batches.append(batch)

    def _first_progress(self, inputs: Inputs, rows: np.ndarray) -> Progress:
        problem, program = self.fitted.variant.problem, self.fitted.program
        sources = self._table.member[rows[..., 0]], inputs.blocks.seed
        if not self.step:
            starts = problem.family.starts(*sources) if problem.work.init else None
            return program.begin(inputs, starts)
        frozen = problem.inputs[0]
        if jax.tree.leaves(frozen):
            frozen = problem.family.starts(*sources, part=1)
        return program.resume(inputs, frozen, self._table.states.take(rows))

    def _aligned(self, step: int) -> int:
        """The next step at which a stop splits no unrolled chunk, which could round anew."""
        measured, form = self._table.plan.measured_steps, self.fitted.placed.target.form
        if step >= measured[-1]:
            return int(measured[-1])
        length = max(form.chunks, default=1) if form.is_unrolled else 1
        after = np.searchsorted(measured, step, side="right")
        before = int(measured[after - 1]) if after else 0
        return min(step + (before - step) % length, int(measured[after]))
