"""Running one method on one problem, in calls that can be watched and saved."""

import dataclasses
import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from optax_lydia._base import hosts
from optax_lydia._sweep.kernel.block import Block, Criterion, Progress, Records, Shared
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.traced_method import Variant
from optax_lydia._sweep.resuming.partial_folder import PartialFolder, Piece
from optax_lydia._sweep.running import placement, program, snapshots
from optax_lydia._sweep.running.placement import Placement
from optax_lydia._sweep.running.program import Program
from optax_lydia._sweep.running.progress_bar import ProgressBar
from optax_lydia._sweep.running.snapshots import PausedRuns

# The program returns about this often, for the progress bar and for Ctrl-C.
_STRIDE_SECONDS = 1.0
_MOST_STRIDE_GROWTH = 16
# Unfinished runs are saved at most this often, and in at most this share of the time.
_SNAPSHOT_SECONDS, _SNAPSHOT_SHARE = 2.0, 0.05


@dataclasses.dataclass
class Call:
    """The blocks that one program takes at once, and where they stand."""

    variant: Variant
    program: Program
    runs: np.ndarray  # block x run, indices into the flattened settings
    seed: np.ndarray  # block, indices into the seeds
    wanted: np.ndarray  # block, false for padding
    blocks: Block  # this host's share
    progress: Progress
    step: int = 0

    def piece(self) -> Piece:
        """The curves so far."""
        curves = hosts.gather_blocks(self.progress.curves)
        kept = list(itertools.compress(curves, self.wanted))
        return Piece(self.runs[self.wanted], self.seed[self.wanted], kept)

    def rows(self) -> np.ndarray:
        """All that each run needs to go on, as block x run x byte."""
        return self._without_padding(snapshots.rows(self.progress))

    def points(self) -> Any:
        """x, the frozen leaves and the state, from the record that each run is ranked by."""
        points = self.program.points(self.blocks, self.progress)
        return jax.tree.map(lambda a: self._without_padding(hosts.gather(a)), points)

    def _without_padding(self, array: Any) -> Any:
        return array if self.wanted.all() else array[self.wanted]


@dataclasses.dataclass(frozen=True)
class MethodRunner:
    """One problem and one method of a plan, by their indices."""

    plan: Plan
    problem: int
    method: int
    bar: ProgressBar | None = None
    folder: PartialFolder | None = None

    @property
    def pair(self) -> tuple[int, int]:
        """Both indices."""
        return self.problem, self.method

    @property
    def variants(self) -> list[Variant]:
        """The runs, by their programs."""
        return self.plan.variants[self.problem][self.method]

    def calls(
        self,
        stage: tuple[int, int],
        active: np.ndarray,
        done: np.ndarray,
        paused: PausedRuns | None = None,
    ) -> Iterator[Call]:
        """Runs the blocks that hold an active run x seed which is not done.

        They go from the stage's first step, at which `paused` has them, to its last.
        """
        start = stage[0]
        for variant in self.variants:
            runs = variant.runs[active[variant.runs]]
            if done[runs].all():
                continue
            placed, code = self._compile(variant, len(runs))
            hosts.check_agreement(f"{placed.runs_per_block} {placed.blocks_per_host}")
            order = runs[np.argsort(variant.settings.step_size[runs], kind="stable")]
            for assigned in placed.assign(order, done):
                call = self._begin(variant, code, *assigned)
                if start and paused:
                    self._go_on_from(call, start, paused)
                is_new = np.zeros_like(done)
                is_new[call.runs, call.seed[:, None]] = True
                self._advance(call, placed, stage, int((is_new & ~done).sum()))
                yield call
                del call  # The next blocks need the memory.

    def advanced(self, steps: int) -> None:
        """Moves the progress bar, by steps of single runs."""
        if self.bar is not None:
            self.bar.update(steps)

    def show_best(self, curves: Any) -> None:
        """Shows the bar some blocks' curves."""
        if self.bar is not None and not self.bar.disable:
            curves = np.asarray(curves)
            if curves.shape[1] > (row := self._criterion().curve):
                self.bar.show_best(self.plan, curves[:, row])

    def _begin(
        self,
        variant: Variant,
        code: Program,
        runs: np.ndarray,
        seed: np.ndarray,
        wanted: np.ndarray,
    ) -> Call:
        blocks = jax.tree.map(
            hosts.own_share, self._blocks(variant, runs, seed, wanted)
        )
        progress = code.begin(blocks, variant.problem.start)
        return Call(
            variant=variant,
            program=code,
            runs=runs,
            seed=seed,
            wanted=wanted,
            blocks=blocks,
            progress=progress,
        )

    def _go_on_from(self, call: Call, step: int, paused: PausedRuns) -> None:
        """If a run is missing, the blocks start again from step 0."""
        record = int(np.searchsorted(self.plan.measured_steps, step, side="right"))
        progress = paused.resumed(step, record, call.runs, call.seed, call.progress)
        if progress is not None:
            call.step, call.progress = step, progress

    def _advance(
        self, call: Call, placed: Placement, stage: tuple[int, int], new_runs: int
    ) -> None:
        """Takes the call to the end of the stage, in strides of about a second."""
        (start, stop), folder, tag = stage, self.folder, ""
        if folder:
            tag = snapshots.tag(call.runs, call.seed, start, call.progress)
            saved = snapshots.restored(folder.snapshot(self.pair, tag), call.progress)
            call.step, call.progress = saved or (call.step, call.progress)
        self.advanced(new_runs * (call.step - start))
        records, unroll = self.plan.measured_steps, placed.device_map.unroll
        stride, due = placed.first_stride, time.monotonic() + _SNAPSHOT_SECONDS
        while call.step < stop:
            until = min(_aligned(call.step + stride, records, unroll), stop)
            taken, started = until - call.step, time.monotonic()
            call.progress = call.program.advance(call.blocks, call.progress, until)
            call.step, now = until, time.monotonic()
            self.show_best(call.progress.curves)
            self.advanced(new_runs * taken)
            growth = min(
                _STRIDE_SECONDS / max(now - started, 1e-6), _MOST_STRIDE_GROWTH
            )
            stride = min(max(int(taken * growth), 1), stop)
            # All hosts must take the same strides, and save at the same steps.
            agreed = hosts.from_first(np.array([stride, now > due], np.int32))
            stride, is_due = agreed.tolist()
            if folder and is_due and until < stop:
                leaves = jax.tree.leaves(snapshots.on_host(call.progress))
                folder.save_snapshot(self.pair, tag, until, leaves)
                cost = time.monotonic() - now
                due = now + max(_SNAPSHOT_SECONDS, cost / _SNAPSHOT_SHARE)

    def _blocks(
        self, variant: Variant, runs: np.ndarray, seed: np.ndarray, wanted: np.ndarray
    ) -> Block:
        plan, settings = self.plan, jax.tree.map(lambda a: a[runs], variant.settings)
        shape = plan.own_space(*self.pair).shape
        first = np.broadcast_to(
            plan.first_loss[self.problem], (*shape, len(plan.run_seeds))
        )
        first = first[*np.unravel_index(runs, shape), seed[:, None]]
        return Block(
            runs=settings,
            seed=plan.run_seeds[seed],
            first_loss=first.astype(settings.step_size.dtype),
            wanted=wanted,
        )

    def _compile(self, variant: Variant, active: int) -> tuple[Placement, Program]:
        plan, options = self.plan, self.plan.options
        # The kernel need only know the best record to keep its parameters.
        keeps_best = options.keep_params and options.early_stopping
        shared = Shared(
            work=variant.problem.work,
            stepper=variant.stepper,
            records=Records.of(plan.measured_steps, plan.steps),
            criterion=self._criterion() if keeps_best else None,
        )

        def compile_for(placed: Placement) -> Program:
            runs = np.zeros((placed.blocks_per_host, placed.runs_per_block), int)
            seed, wanted = runs[:, 0], np.zeros(len(runs), bool)
            blocks = self._blocks(variant, runs, seed, wanted)
            return program.compiled(placed.device_map, blocks, shared)

        return placement.fit(plan, variant, active, compile_for)

    def _criterion(self) -> Criterion:
        name, sign = self.plan.options.ranked_by
        metrics = self.plan.problems[self.problem].metric_names
        return Criterion(["gap", "energy", "loss", *metrics].index(name), sign)


def _aligned(step: int, records: np.ndarray, unroll: int) -> int:
    """The next step at which a stop splits no unrolled group, which could round anew."""
    if step >= records[-1]:
        return int(records[-1])
    after = np.searchsorted(records, step, side="right")
    before = int(records[after - 1]) if after else 0
    return min(step + (before - step) % unroll, int(records[after]))
