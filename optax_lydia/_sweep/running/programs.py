"""Running rows of the table: as blocks of a compiled program, on all devices and hosts."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import hosts
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.batches import Shuffles
from optax_lydia._sweep.running import compiled, placement
from optax_lydia._sweep.running.compiled import DeviceMap, Program
from optax_lydia._sweep.running.kernel import (
    Block,
    Criterion,
    Progress,
    Records,
    RunState,
    Shared,
)
from optax_lydia._sweep.running.placement import Demand, Placement
from optax_lydia._sweep.table import Table, record_name


class Programs:
    """Compiles each variant once, for blocks that serve it from the first rung to the last."""

    def __init__(self, table: Table, demand: Demand | None = None) -> None:
        """Without a `demand`, each variant's follows from its rows in the table."""
        self._demand = demand
        self._rows = np.bincount(table.variant[: table.size])
        self._problem: str | None = None
        self._fitted: dict[int, tuple[Placement, Program]] = {}
        self._shuffles: dict[int, Shuffles] = {}
        self._placed: dict[tuple[int, Any], tuple[Any, Any]] = {}

    def calls(self, table: Table, rows: np.ndarray) -> Iterator["Call"]:
        """Calls that hold a group of waiting rows, each where its rows' states stand."""
        placed, program = self._fit(table, rows[0])
        variant = table.plan.variants[table.variant[rows[0]]]
        step, start_of = int(table.states.step[rows[0]]), variant.problem.start
        sizes = table.settings.step_size[rows]
        for places, wanted in placed.assign(sizes, table.seed[rows]):
            own = hosts.own_share(rows[places])
            blocks = _blocks(table, own, hosts.own_share(wanted))
            yield Call(
                plan=table.plan,
                variant=variant,
                program=program,
                shuffles=self._shuffles_of(table.plan, variant),
                first_stride=placed.first_stride,
                slots=rows[places],
                wanted=wanted,
                blocks=blocks,
                progress=program.resume(
                    blocks, start_of, step, table.measured(step), table.states.take(own)
                )
                if step
                else program.begin(blocks, start_of),
                step=step,
            )

    def _fit(self, table: Table, row: int) -> tuple[Placement, Program]:
        plan, number = table.plan, int(table.variant[row])
        variant = plan.variants[number]
        if variant.problem.label != self._problem:
            # Only one problem's data is on the devices at a time.
            self._problem = variant.problem.label
            self._fitted, self._placed, self._shuffles = {}, {}, {}

        def compile_for(placed: Placement) -> Program:
            rows = np.full((placed.blocks_per_host, placed.runs_per_block), row)
            blocks = _blocks(table, rows, np.zeros(rows.shape, bool))
            if shuffles := self._shuffles_of(plan, variant):
                blocks = blocks._replace(order=shuffles.order(blocks.seed, 0))
            on_devices = self._place(placed.device_map, _shared(plan, variant))
            return compiled.compiled(placed.device_map, blocks, on_devices)

        if number not in self._fitted:
            demand = self._demand or Demand.of_halving(
                self._rows[number] // len(plan.seeds), len(plan.rungs)
            )
            placed, program = placement.fit(plan, variant, demand, compile_for)
            hosts.check_agreement(f"{placed.runs_per_block} {placed.blocks_per_host}")
            self._fitted[number] = placed, program
        return self._fitted[number]

    def _shuffles_of(self, plan: Plan, variant: Variant) -> Shuffles | None:
        data, size = variant.problem.work.data, variant.problem.work.batch_size
        if size is None:
            return None
        if size not in self._shuffles:
            self._shuffles[size] = Shuffles(data, size, plan.options.num_steps)
        return self._shuffles[size]

    def _place(self, device_map: DeviceMap, shared: Shared) -> Shared:
        """All variants of a problem share one copy of each array on the devices."""

        def place(leaf: Any) -> Any:
            key = id(leaf), device_map.devices
            if key not in self._placed:
                # Holding the leaf keeps its id from passing to another.
                self._placed[key] = leaf, device_map.place(leaf)
            return self._placed[key][1]

        return jax.tree.map(place, shared)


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

    def params(self) -> Any:
        """The first row's point in the user's tree, from the record that ranks it."""
        points = self.program.points(self.blocks, self.progress)
        x, frozen, state = jax.tree.map(lambda leaf: hosts.gather(leaf)[0], points)
        x, state = jax.tree.map(lambda leaf: leaf[0], (x, state))
        parts = jax.tree.map(jnp.array, (x, frozen, state))
        return self.variant.problem.template.whole(*parts)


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
    blocks = _blocks(table, rows, np.ones(rows.shape, bool))
    return compiled.progress_types(blocks, _shared(table.plan, variant))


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


def _shared(plan: Plan, variant: Variant) -> Shared:
    # The kernel need only know the best record to keep its parameters.
    keeps_best = plan.options.keep_params and plan.options.early_stopping
    return Shared(
        work=variant.problem.work,
        stepper=variant.stepper,
        records=Records.of(plan.measured_steps, plan.steps),
        criterion=criterion(plan, variant) if keeps_best else None,
    )


def _blocks(table: Table, rows: np.ndarray, wanted: np.ndarray) -> Block:
    variant = table.plan.variants[table.variant[rows[0, 0]]]
    runs = variant.runs(table.settings.take(rows.ravel()))
    return Block(
        runs=jax.tree.map(lambda column: column.reshape(rows.shape), runs),
        seed=table.plan.seeds[table.seed[rows[:, 0]]],
        order=None,
        first_loss=table.first_loss[rows].astype(variant.problem.dtype),
        wanted=wanted,
    )


def _aligned(step: int, records: np.ndarray, unroll: int) -> int:
    """The next step at which a stop splits no unrolled group, which could round anew."""
    if step >= records[-1]:
        return int(records[-1])
    after = np.searchsorted(records, step, side="right")
    before = int(records[after - 1]) if after else 0
    return min(step + (before - step) % unroll, int(records[after]))
