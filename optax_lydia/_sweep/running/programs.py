"""From rows of the table to calls of compiled programs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from optax_lydia._base import hosts, limits, threads
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.arrays import DeviceCopies
from optax_lydia._sweep.problem.batches import Shuffles
from optax_lydia._sweep.running import compiled, layout, records
from optax_lydia._sweep.running.blocks import Progress, Shared
from optax_lydia._sweep.running.calls import Call, Fitted
from optax_lydia._sweep.running.compiled import Inputs, Program
from optax_lydia._sweep.running.fitting import Fitting
from optax_lydia._sweep.running.placement import Demand, Placement, Planner
from optax_lydia._sweep.table import Table


class Programs:
    """Compiles each program once, for batches that serve from the first rung to the last.

    Its threads end with its context.
    """

    def __init__(self, demand: Demand | None = None) -> None:
        """Without a `demand`, each program's follows from its rows in the table."""
        self._demand = demand
        # All hosts must make the same batches.
        self._cores = int(hosts.from_first(np.array(limits.cores(), np.int32)))
        self._pool = threads.Pool(limits.cores())
        self._family: str | None = None
        self._started: dict[int, Fitting] = {}
        self._fitted: dict[int, Fitted] = {}
        self._shuffles: dict[int, Shuffles] = {}
        self._copies: dict[tuple[Any, ...], DeviceCopies] = {}

    def __enter__(self) -> "Programs":
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown(cancel_futures=True)

    def calls(self, table: Table, rows: np.ndarray) -> Iterator[Call]:
        """Calls that hold a group of waiting rows, each where its rows' states stand."""
        number, placed = int(table.program[rows[0]]), self._fit(table, rows[0]).placed
        places, wanted = layout.arrange(
            placed, table.settings.step_size[rows], table.seed[rows], table.member[rows]
        )
        for_any_loss = functools.partial(self._fit_for_any_loss, table, rows[0])
        for first in range(0, len(places), placed.batches):
            chosen = slice(first, first + placed.batches)
            slots = rows[places[chosen]], wanted[chosen]
            yield Call(table, slots, self._fitted[number], for_any_loss, self._pool)

    def _fit(self, table: Table, row: int) -> Fitted:
        number, variant = int(table.program[row]), table.variant_of(row)
        if variant.problem.family.label != self._family:
            # Only one family's data is on the devices at a time. The architectures of a
            # problem share their data, and their families a label.
            self._family = variant.problem.family.label
            self._started, self._fitted, self._copies, self._shuffles = {}, {}, {}, {}
        if number not in self._fitted:
            for ahead in [row, *self._next_to_compile(table)]:
                self._start(table, ahead)
            placed, program = self._started.pop(number).result()
            hosts.check_agreement(
                f"{placed.shape} {placed.members_per_host} {placed.batches}"
            )
            self._fitted[number] = self._as_fitted(table.plan, variant, placed, program)
        return self._fitted[number]

    def _fit_for_any_loss(self, table: Table, row: int) -> Fitted:
        """Replaces a program whose runs give up under `f_min`, for the same batches."""
        number, variant = int(table.program[row]), table.variant_of(row).for_any_loss()
        placed = self._fitted[number].placed
        program = self._start_compiling(table, row, variant, placed)()
        self._fitted[number] = self._as_fitted(table.plan, variant, placed, program)
        return self._fitted[number]

    def _next_to_compile(self, table: Table) -> list[int]:
        """A row for each of the family's next programs, to keep all cores compiling."""
        waiting = np.flatnonzero(table.step < table.target)
        _, firsts = np.unique(table.program[waiting], return_index=True)
        rows = [
            row
            for row in np.sort(waiting[firsts]).tolist()
            if table.program[row] not in self._fitted
            and table.variant_of(row).problem.family.label == self._family
        ]
        return rows[: self._cores + 1]

    def _start(self, table: Table, row: int) -> None:
        """Starts to compile a row's program, unless that has begun."""
        plan, variant = table.plan, table.variant_of(row)
        number = int(table.program[row])
        if number not in self._started:
            demand = self._demand or _demand(table, number)
            budget = plan.options.max_memory or limits.device_memory() // 2
            self._started[number] = Fitting(
                variant.problem.label,
                Planner(plan, variant, demand, self._cores, budget),
                functools.partial(self._start_compiling, table, row, variant),
            )

    def _start_compiling(
        self, table: Table, row: int, variant: Variant, placed: Placement
    ) -> Callable[[], Program]:
        """Starts to compile for a batch in which one row fills all places."""
        rows = np.full((placed.members_per_host, *placed.shape[1:]), row)
        blocks, seeds = layout.blocks_of(table, rows, np.zeros(rows.shape, bool))
        shared = self._shared(table.plan, variant, placed)
        if shuffles := self._shuffles_of(table.plan, variant):
            shared = shared._replace(orders=shuffles.order(seeds, 0))
        stack = variant.problem.family.stacked([variant.problem.member] * len(rows))
        inputs = Inputs(blocks, placed.target.spread(stack), shared)
        return compiled.start_compiling(placed.target, inputs, self._pool)

    def _as_fitted(
        self, plan: Plan, variant: Variant, placed: Placement, program: Program
    ) -> Fitted:
        return Fitted(
            variant=variant,
            placed=placed,
            program=program,
            shared=self._shared(plan, variant, placed),
            shuffles=self._shuffles_of(plan, variant),
        )

    def _shared(self, plan: Plan, variant: Variant, placed: Placement) -> Shared:
        """On the devices, where all variants of a family share one copy of each array."""
        target = placed.target
        copies = self._copies.setdefault(target.devices, DeviceCopies(target.replicate))
        shared = _shared(plan, variant)
        work, stepper = copies.of((shared.work, shared.stepper))
        return shared._replace(work=work, stepper=stepper)

    def _shuffles_of(self, plan: Plan, variant: Variant) -> Shuffles | None:
        data, size = variant.problem.work.data, variant.problem.work.batch_size
        if size is None:
            return None
        if size not in self._shuffles:
            self._shuffles[size] = Shuffles(data, size, plan.options.num_steps)
        return self._shuffles[size]


def progress_types(table: Table, row: int) -> Progress:
    """The types that the progress of one run has on the host."""
    variant, rows = table.variant_of(row), np.full((1, 1, 1), row)
    blocks, _ = layout.blocks_of(table, rows, np.ones(rows.shape, bool))
    stack = variant.problem.family.stacked([variant.problem.member])
    types = compiled.progress_types(Inputs(blocks, stack, _shared(table.plan, variant)))

    def without(axes: int, tree: Any) -> Any:
        return jax.tree.map(
            lambda t: jax.ShapeDtypeStruct(t.shape[axes:], t.dtype), tree
        )

    return Progress(without(2, types.frozen), *without(3, (types.runs, types.curves)))


def _demand(table: Table, program: int) -> Demand:
    plan = table.plan
    _, rows = np.unique(table.variant[table.program == program], return_counts=True)
    return Demand.of_halving(rows.max() // len(plan.seeds), len(plan.rungs), len(rows))


def _shared(plan: Plan, variant: Variant) -> Shared:
    # The kernel need only know the best record to keep its parameters.
    keeps_best = plan.options.keep_params and plan.options.early_stopping
    return Shared(
        work=variant.problem.family.common,
        stepper=variant.stepper,
        records=records.steps_of(plan),
        criterion=records.criterion(plan, variant) if keeps_best else None,
    )
