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
from optax_lydia._sweep.running.blocks import Blocks, Progress, Shared
from optax_lydia._sweep.running.calls import Call, RunningBatch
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
        self._fitted: dict[int, tuple[Placement, Program]] = {}
        self._shuffles: dict[int, Shuffles] = {}
        self._copies: dict[tuple[Any, ...], DeviceCopies] = {}

    def __enter__(self) -> "Programs":
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.shutdown(cancel_futures=True)

    def calls(self, table: Table, rows: np.ndarray) -> Iterator[Call]:
        """Calls that hold a group of waiting rows, each where its rows' states stand."""
        placed, program = self._fit(table, rows[0])
        variant = table.plan.variants[table.variant[rows[0]]]
        shared = self._shared(table.plan, variant, placed)
        step = int(table.states.step[rows[0]])
        places, wanted = layout.arrange(
            placed, table.settings.step_size[rows], table.seed[rows], table.member[rows]
        )
        for first in range(0, len(places), placed.batches):
            chosen = slice(first, first + placed.batches)
            stack = functools.cache(functools.partial(_stack, variant, placed))
            yield Call(
                plan=table.plan,
                variant=variant,
                placed=placed,
                program=program,
                shuffles=self._shuffles_of(table.plan, variant),
                pool=self._pool,
                batches=[
                    _begin(table, program, shared, stack, rows[places_of_batch], is_run)
                    for places_of_batch, is_run in zip(
                        places[chosen], wanted[chosen], strict=True
                    )
                ],
                step=step,
            )

    def _fit(self, table: Table, row: int) -> tuple[Placement, Program]:
        number = int(table.program[row])
        family = table.plan.variants[table.variant[row]].problem.family
        if family.label != self._family:
            # Only one family's data is on the devices at a time. The architectures of a
            # problem share their data, and their families a label.
            self._family = family.label
            self._started, self._fitted, self._copies, self._shuffles = {}, {}, {}, {}
        if number not in self._fitted:
            for ahead in [row, *self._next_to_compile(table)]:
                self._start(table, ahead)
            placed, program = self._started[number].result()
            hosts.check_agreement(
                f"{placed.shape} {placed.members_per_host} {placed.batches}"
            )
            self._fitted[number] = placed, program
        return self._fitted[number]

    def _next_to_compile(self, table: Table) -> list[int]:
        """A row for each of the family's next programs, to keep the compiler's threads busy."""
        waiting = np.flatnonzero(table.step < table.target)
        _, firsts = np.unique(table.program[waiting], return_index=True)
        rows = [
            row
            for row in np.sort(waiting[firsts]).tolist()
            if table.program[row] not in self._fitted
            and table.plan.variants[table.variant[row]].problem.family.label
            == self._family
        ]
        return rows[: self._cores + 1]

    def _start(self, table: Table, row: int) -> None:
        """Starts to compile a row's program, unless that has begun."""
        plan, number = table.plan, int(table.program[row])
        if number in self._started:
            return
        variant = plan.variants[table.variant[row]]

        def start(placed: Placement) -> Callable[[], Program]:
            rows = np.full((placed.members_per_host, *placed.shape[1:]), row)
            blocks, seeds = _blocks(table, rows, np.zeros(rows.shape, bool))
            shared = self._shared(plan, variant, placed)
            if shuffles := self._shuffles_of(plan, variant):
                shared = shared._replace(orders=shuffles.order(seeds, 0))
            stack = _stack(variant, placed, (variant.problem.member,) * len(rows))
            inputs = Inputs(blocks=blocks, of_members=stack, shared=shared)
            return compiled.start_compiling(placed.target, inputs, self._pool)

        demand = self._demand or _demand(table, number)
        budget = plan.options.max_memory or limits.device_memory() // 2
        planner = Planner(plan, variant, demand, self._cores, budget)
        self._started[number] = Fitting(variant.problem.label, planner, start)

    def _shared(self, plan: Plan, variant: Variant, placed: Placement) -> Shared:
        """On the devices, where all variants of a family share one copy of each array."""
        target = placed.target
        copies = self._copies.setdefault(target.devices, DeviceCopies(target.replicate))
        shared = _shared(plan, variant)
        return copies.of(shared._replace(records=None))._replace(records=shared.records)

    def _shuffles_of(self, plan: Plan, variant: Variant) -> Shuffles | None:
        data, size = variant.problem.work.data, variant.problem.work.batch_size
        if size is None:
            return None
        if size not in self._shuffles:
            self._shuffles[size] = Shuffles(data, size, plan.options.num_steps)
        return self._shuffles[size]


def progress_types(table: Table, row: int) -> Progress:
    """The types that the progress of one run has on the host."""
    variant, rows = table.plan.variants[table.variant[row]], np.full((1, 1, 1), row)
    blocks, _ = _blocks(table, rows, np.ones(rows.shape, bool))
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


def _stack(variant: Variant, placed: Placement, members: tuple[int, ...]) -> Any:
    """The arrays in which these members differ, each on the device that runs it."""
    return placed.target.spread(variant.problem.family.stacked(members))


def _blocks(
    table: Table, rows: np.ndarray, wanted: np.ndarray
) -> tuple[Blocks, np.ndarray]:
    """For rows as member x block x run. And the seeds, as the blocks' shuffles count them."""
    flat, parts = rows.ravel(), table.by_variant(rows.ravel())
    variants = [table.plan.variants[table.variant[flat[part[0]]]] for part in parts]
    runs = [
        variant.runs(table.settings.take(flat[part]))
        for variant, part in zip(variants, parts, strict=True)
    ]
    order = np.argsort(np.concatenate(parts)).reshape(rows.shape)
    of_blocks = table.plan.seeds[table.seed[rows[..., 0]]]
    seeds = np.unique(of_blocks)
    blocks = Blocks(
        runs=jax.tree.map(lambda *columns: np.concatenate(columns)[order], *runs),
        first_loss=table.first_loss[rows].astype(variants[0].problem.dtype),
        wanted=wanted,
        seed=of_blocks,
        shuffle=np.searchsorted(seeds, of_blocks).astype(np.int32),
    )
    # As many for every batch, since they give the shape of the orders.
    return blocks, np.resize(seeds, min(len(table.plan.seeds), of_blocks.size))


def _begin(
    table: Table,
    program: Program,
    shared: Shared,
    stack: Callable[[tuple[int, ...]], Any],
    all_rows: np.ndarray,
    wanted: np.ndarray,
) -> RunningBatch:
    """A batch at its start, or at the step of its rows' states."""
    rows = hosts.own_share(all_rows)
    problem = table.plan.variants[table.variant[rows.flat[0]]].problem
    members = table.member[rows[..., 0]]
    blocks, seeds = _blocks(table, rows, hosts.own_share(wanted))
    inputs = Inputs(blocks, stack(tuple(members[:, 0].tolist())), shared)
    if table.states.step[rows.flat[0]]:
        frozen = problem.inputs[0]
        if jax.tree.leaves(frozen):
            frozen = problem.family.starts(members, blocks.seed, part=1)
        progress = program.resume(inputs, frozen, table.states.take(rows))
    elif problem.work.init is None:
        progress = program.begin(inputs, None)
    else:
        progress = program.begin(inputs, problem.family.starts(members, blocks.seed))
    return RunningBatch(
        rows=all_rows, wanted=wanted, inputs=inputs, seeds=seeds, progress=progress
    )
