"""Running rows of the table: as blocks of a compiled program, on all devices and hosts."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import hosts
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.arrays import DeviceCopies
from optax_lydia._sweep.problem.batches import Shuffles
from optax_lydia._sweep.problem.family import Family
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.running import compiled, placement
from optax_lydia._sweep.running.blocks import (
    Block,
    Criterion,
    Progress,
    Records,
    RunState,
    Shared,
)
from optax_lydia._sweep.running.compiled import Program
from optax_lydia._sweep.running.placement import Demand, Placement
from optax_lydia._sweep.table import Table, record_name


class Programs:
    """Compiles each program once, for blocks that serve from the first rung to the last."""

    def __init__(self, demand: Demand | None = None) -> None:
        """Without a `demand`, each program's follows from its rows in the table."""
        self._demand = demand
        self._family: str | None = None
        self._fitted: dict[int, tuple[Placement, Program]] = {}
        self._shuffles: dict[int, Shuffles] = {}
        self._copies: dict[tuple[Any, ...], DeviceCopies] = {}

    def calls(self, table: Table, rows: np.ndarray) -> Iterator["Call"]:
        """Calls that hold a group of waiting rows, each where its rows' states stand."""
        placed, fitted = self._fit(table, rows[0])
        variant = table.plan.variants[table.variant[rows[0]]]
        family, step = variant.problem.family, int(table.states.step[rows[0]])
        sizes, stacked = table.settings.step_size[rows], None
        for places, wanted in placed.assign(
            sizes, table.seed[rows], table.member[rows]
        ):
            own = hosts.own_share(rows[places])
            members = np.unique(table.member[rows[places]]).tolist()
            if members != stacked:
                stack = _stack(family, members, placed)
                program = fitted._replace(shared=fitted.shared._replace(own=stack))
                stacked = members
            blocks = _blocks(table, own, hosts.own_share(wanted), members)
            yield Call(
                plan=table.plan,
                variant=variant,
                program=program,
                shuffles=self._shuffles_of(table.plan, variant),
                first_stride=placed.first_stride,
                slots=rows[places],
                wanted=wanted,
                blocks=blocks,
                progress=_progress(table, program, own, blocks, step),
                step=step,
            )

    def _fit(self, table: Table, row: int) -> tuple[Placement, Program]:
        plan, number = table.plan, int(table.program[row])
        variant = plan.variants[table.variant[row]]
        family = variant.problem.family
        if family.label != self._family:
            # Only one family's data is on the devices at a time. The architectures of a
            # problem share their data, and their families a label.
            self._family = family.label
            self._fitted, self._copies, self._shuffles = {}, {}, {}

        def compile_for(placed: Placement) -> Program:
            rows = np.full((placed.blocks_per_host, placed.runs_per_block), row)
            members = [variant.problem.member]
            blocks = _blocks(table, rows, np.zeros(rows.shape, bool), members)
            if shuffles := self._shuffles_of(plan, variant):
                blocks = blocks._replace(order=shuffles.order(blocks.seed, 0))
            # All variants of a family share one copy of each common array.
            device_map = placed.device_map
            copies = self._copies.setdefault(
                device_map.devices, DeviceCopies(device_map.place)
            )
            shared = copies.of(_shared(plan, variant, None))
            stack = _stack(family, members, placed)
            program = compiled.compiled(device_map, blocks, shared._replace(own=stack))
            return program._replace(shared=shared)

        if number not in self._fitted:
            demand = self._demand or _demand(table, number)
            placed, program = placement.fit(plan, variant, demand, compile_for)
            shape = placed.runs_per_block, placed.blocks_per_host, placed.members
            hosts.check_agreement(f"{shape} {placed.device_map.width}")
            self._fitted[number] = placed, program
        return self._fitted[number]

    def _shuffles_of(self, plan: Plan, variant: Variant) -> Shuffles | None:
        data, size = variant.problem.work.data, variant.problem.work.batch_size
        if size is None:
            return None
        if size not in self._shuffles:
            self._shuffles[size] = Shuffles(data, size, plan.options.num_steps)
        return self._shuffles[size]


@dataclasses.dataclass(kw_only=True)
class Call:
    """The blocks that one program takes at once, and where they stand."""

    plan: Plan
    variant: Variant
    program: Program
    shuffles: Shuffles | None
    first_stride: int
    slots: np.ndarray  # block x run of all hosts: the row in each place
    wanted: np.ndarray  # likewise; false for padding, which repeats a row
    blocks: Block  # this host's share
    progress: Progress
    step: int
    _records: slice = dataclasses.field(init=False)  # those of the last stride

    @property
    def rows(self) -> np.ndarray:
        """The table's rows that it runs."""
        return self.slots[self.wanted]

    def advance(self, steps: int, target: int) -> None:
        """Takes about so many steps, but none past `target`."""
        measured, unroll = self.plan.measured_steps, self.program.device_map.unroll
        until = min(_aligned(self.step + steps, measured, unroll), target)
        blocks = self.blocks
        if self.shuffles:
            span = self.shuffles.steps
            until = min(until, (self.step // span + 1) * span)
            blocks = blocks._replace(order=self.shuffles.order(blocks.seed, self.step))
        self.progress = self.program.advance(blocks, self.progress, until)
        before, after = np.searchsorted(measured, [self.step, until], "right")
        self._records, self.step = slice(before if self.step else 0, after), until

    def new_records(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """For each device: its rows, and by name their records of the last stride."""
        steps, start = self.plan.measured_steps[self._records], 0
        for part in hosts.gather_parts(self.progress.curves):
            own, start = slice(start, start + len(part)), start + len(part)
            rows, wanted = self.slots[own], self.wanted[own]
            curves = part[..., self._records].swapaxes(0, 1)
            if not wanted.all():
                rows, curves = rows[wanted], curves[:, wanted]
            yield rows, named_records(self.plan, self.variant, curves, steps)

    def states(self) -> RunState:
        """Those of `rows`, on the host, with random keys as their data."""
        runs = optax.tree.unwrap_random_key_data(self.progress.of_runs())
        return jax.tree.map(lambda leaf: hosts.gather(leaf)[self.wanted], runs)

    def params(self, table: Table) -> dict[int, Any]:
        """By its row, each block's first point, from the record that ranks it."""
        points = self.program.points(self.blocks, self.progress)
        x, frozen, state = jax.tree.map(hosts.gather, points)
        x, state = jax.tree.map(lambda leaf: leaf[:, 0], (x, state))
        found = {}
        for block in np.flatnonzero(self.wanted[:, 0]):
            row = int(self.slots[block, 0])
            parts = jax.tree.map(operator.itemgetter(block), (x, frozen, state))
            template = self.plan.variants[table.variant[row]].problem.template
            found[row] = template.whole(*jax.tree.map(jnp.array, parts))
        return found


def named_records(
    plan: Plan, variant: Variant, curves: np.ndarray, steps: np.ndarray
) -> dict[str, np.ndarray]:
    """From the kernel's curve x runs x record at these steps, the records that apply."""
    records = dict(zip(_curve_names(plan, variant), curves, strict=True))
    if per_step := variant.stepper.evaluations_per_step:
        counts = (float(per_step) * steps).astype(curves.dtype)
        records["evaluations"] = np.where(np.isnan(records["loss"]), np.nan, counts)
    if variant.problem.f_min is None:
        del records["gap"]
    if variant.problem.f_min is None or not variant.method.has_step_size:
        del records["energy"]
    return records


def progress_types(table: Table, rows: np.ndarray) -> Progress:
    """The types that the progress of these blocks x runs has on the host."""
    variant = table.plan.variants[table.variant[rows[0, 0]]]
    members = [variant.problem.member]
    blocks = _blocks(table, rows, np.ones(rows.shape, bool), members)
    own = variant.problem.family.stacked(members)
    return compiled.progress_types(blocks, _shared(table.plan, variant, own))


def records_of(plan: Plan) -> Records:
    """The plan's steps, as the kernel takes them."""
    return Records.of(plan.measured_steps, plan.steps, plan.scored_steps)


def criterion(plan: Plan, variant: Variant) -> Criterion:
    """What ranks a run's records, as the kernel takes it."""
    name, sign = plan.options.ranked_by
    key = name if name == "loss" else record_name(name)
    return Criterion(_curve_names(plan, variant).index(key), sign)


def _curve_names(plan: Plan, variant: Variant) -> list[str]:
    """In the kernel's order. It only counts evaluations whose number varies by step."""
    metrics = map(record_name, (*variant.problem.metric_names, *plan.options.watch))
    counts = [] if variant.stepper.evaluations_per_step else ["evaluations"]
    return ["gap", "energy", "loss", *metrics, *counts]


def _demand(table: Table, program: int) -> Demand:
    plan = table.plan
    _, rows = np.unique(table.variant[table.program == program], return_counts=True)
    return Demand.of_halving(rows.max() // len(plan.seeds), len(plan.rungs), len(rows))


def _shared(plan: Plan, variant: Variant, own: Workload | None) -> Shared:
    # The kernel need only know the best record to keep its parameters.
    keeps_best = plan.options.keep_params and plan.options.early_stopping
    return Shared(
        work=variant.problem.family.common,
        own=own,
        stepper=variant.stepper,
        records=records_of(plan),
        criterion=criterion(plan, variant) if keeps_best else None,
    )


def _stack(family: Family, members: list[int], placed: Placement) -> Workload:
    """Their own arrays on the devices. The last member fills the places that are left."""
    padding = members[-1:] * (placed.members - len(members))
    return placed.device_map.place(family.stacked(members + padding))


def _blocks(
    table: Table, rows: np.ndarray, wanted: np.ndarray, members: list[int]
) -> Block:
    """For rows as block x run, in a call that has stacked these members."""
    flat, parts = rows.ravel(), table.by_variant(rows.ravel())
    variants = [table.plan.variants[table.variant[flat[part[0]]]] for part in parts]
    runs = [
        variant.runs(table.settings.take(flat[part]))
        for variant, part in zip(variants, parts, strict=True)
    ]
    order = np.argsort(np.concatenate(parts)).reshape(rows.shape)
    return Block(
        runs=jax.tree.map(lambda *columns: np.concatenate(columns)[order], *runs),
        member=np.searchsorted(members, table.member[rows[:, 0]]).astype(np.int32),
        seed=table.plan.seeds[table.seed[rows[:, 0]]],
        order=None,
        first_loss=table.first_loss[rows].astype(variants[0].problem.dtype),
        wanted=wanted,
    )


def _progress(
    table: Table, program: Program, rows: np.ndarray, blocks: Block, step: int
) -> Progress:
    """The blocks at their start, or at the step of their rows' states."""
    problem = table.plan.variants[table.variant[rows[0, 0]]].problem
    members = table.member[rows[:, 0]].tolist()
    if not step:
        has_init = problem.work.init is not None
        starts = problem.family.starts(members, blocks.seed) if has_init else None
        return program.begin(blocks, starts)
    frozen = problem.inputs[0]
    if jax.tree.leaves(frozen):
        frozen = problem.family.starts(members, blocks.seed, part=1)
    return program.resume(
        blocks, frozen, step, table.measured(step), table.states.take(rows)
    )


def _aligned(step: int, records: np.ndarray, unroll: int) -> int:
    """The next step at which a stop splits no unrolled group, which could round anew."""
    if step >= records[-1]:
        return int(records[-1])
    after = np.searchsorted(records, step, side="right")
    before = int(records[after - 1]) if after else 0
    return min(step + (before - step) % unroll, int(records[after]))
