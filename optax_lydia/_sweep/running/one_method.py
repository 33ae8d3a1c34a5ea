"""Running one method on one problem, in pieces that can be watched and saved."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import hosts
from optax_lydia._sweep.kernel.block import Block, Judge, Progress, Records, Shared
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.traced_method import Variant
from optax_lydia._sweep.resuming.partial_folder import Piece, Shelf
from optax_lydia._sweep.running import placement, program, snapshots
from optax_lydia._sweep.running.placement import Layout
from optax_lydia._sweep.running.program import Program
from optax_lydia._sweep.running.snapshots import Parking

# A call returns about this often, for the progress bar and for Ctrl-C.
_STRIDE_SECONDS = 1.0
# Unfinished runs are saved at most this often, and in at most this share of the time.
_SNAPSHOT_SECONDS, _SNAPSHOT_SHARE = 2.0, 0.05


class Stage(NamedTuple):
    """The steps between two prunings, or all of them."""

    start: int
    stop: int
    living: np.ndarray  # for each run
    parking: Parking  # has the runs at `start`


class Finished(NamedTuple):
    """A piece at the end of a stage, and functions that fetch more of it."""

    piece: Piece
    points: Callable[[], Any]  # x, the riders and the state, from the judged record
    rows: Callable[[], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Pair:
    """One problem and one method of a plan, by their indices."""

    plan: Plan
    problem: int
    method: int
    keep_params: bool
    moved: Callable[[int], Any] = lambda steps: None  # hears of steps, over all runs
    shelf: Shelf | None = None

    def pieces(self, stage: Stage, done: np.ndarray) -> Iterator[Finished]:
        """Runs the blocks that hold a living run x seed which is not done."""
        for variant in self.plan.variants[self.problem][self.method]:
            living = variant.runs[stage.living[variant.runs]]
            if done[living].all():
                continue
            layout, code = self._compile(variant, len(living))
            hosts.check_agreement(f"{layout.runs_per_block} {layout.blocks_per_host}")
            order = living[
                np.argsort(variant.settings.step_size[living], kind="stable")
            ]
            for dealt in layout.deal(order, done):
                yield self._piece(variant, stage, layout, code, done, *dealt)

    def _piece(
        self,
        variant: Variant,
        stage: Stage,
        layout: Layout,
        code: Program,
        done: np.ndarray,
        runs: np.ndarray,
        seed: np.ndarray,
        wanted: np.ndarray,
    ) -> Finished:
        fresh = np.zeros_like(done)
        fresh[runs, seed[:, None]] = True
        count = int((fresh & ~done).sum())
        blocks = jax.tree.map(
            hosts.own_share, self._blocks(variant, runs, seed, wanted)
        )
        step, progress = 0, code.begin(blocks)
        if stage.start and (
            own := stage.parking.packed(stage.start, runs, seed, progress)
        ):
            record = np.searchsorted(
                self.plan.measured_steps, stage.start, side="right"
            )
            step, progress = (
                stage.start,
                progress.with_runs(own, stage.start, int(record)),
            )
        identity = (runs, seed, *[np.array(stage.start)] * bool(stage.start))
        tag = snapshots.tag(identity, progress) if self.shelf else ""
        if self.shelf:
            saved, progress = snapshots.restored(self.shelf.snapshot(tag), progress)
            step = saved or step

        def moved(steps: int) -> None:
            self.moved(count * steps)

        moved(step - stage.start)
        for step, progress, is_due in self._strides(  # noqa: B020
            layout, code, blocks, progress, step, stage.stop, moved
        ):
            if self.shelf and is_due and step < stage.stop:
                self.shelf.save_snapshot(tag, step, snapshots.leaves(progress))

        keep = slice(None) if wanted.all() else wanted
        curves = itertools.compress(hosts.gather_blocks(progress.curves), wanted)
        return Finished(
            Piece(runs[keep], seed[keep], list(curves)),
            lambda: jax.tree.map(
                lambda leaf: hosts.gather(leaf)[keep], code.points(blocks, progress)
            ),
            lambda: snapshots.rows(progress)[keep],
        )

    def _strides(
        self,
        layout: Layout,
        code: Program,
        blocks: Block,
        progress: Progress,
        step: int,
        stop: int,
        moved: Callable[[int], None],
    ) -> Iterator[tuple[int, Progress, bool]]:
        """The step and the progress after each call, and whether to save them."""
        steps, stride = self.plan.measured_steps, layout.first_stride
        due = time.monotonic() + _SNAPSHOT_SECONDS
        while step < stop:
            until = min(_aligned(step + stride, steps, layout.spread.unroll), stop)
            started = time.monotonic()
            progress = code.advance(blocks, progress, until)
            now = time.monotonic()
            moved(until - step)
            growth = min(_STRIDE_SECONDS / max(now - started, 1e-6), 16)
            stride = min(max(int((until - step) * growth), 1), stop)
            stride, is_due = map(
                int, hosts.from_first(np.array([stride, now > due], np.int32))
            )
            step = until
            yield step, progress, bool(is_due)
            if is_due:
                cost = time.monotonic() - now
                due = now + max(_SNAPSHOT_SECONDS, cost / _SNAPSHOT_SHARE)

    def _blocks(
        self, variant: Variant, runs: np.ndarray, seed: np.ndarray, wanted: np.ndarray
    ) -> Block:
        plan, settings = self.plan, jax.tree.map(lambda a: a[runs], variant.settings)
        shape = plan.own_space(self.problem, self.method).shape
        first = np.broadcast_to(
            plan.first_loss[self.problem], (*shape, len(plan.run_seeds))
        )
        first = first[*np.unravel_index(runs, shape), seed[:, None]]
        return Block(
            settings,
            plan.run_seeds[seed],
            first.astype(settings.step_size.dtype),
            wanted,
        )

    def _compile(self, variant: Variant, living: int) -> tuple[Layout, Program]:
        plan, problem = self.plan, self.plan.problems[self.problem]
        records = Records.of(plan.measured_steps, plan.steps)
        shared = Shared(problem.work, variant.stepper, records, self._judge())

        def compile_for(layout: Layout) -> Program:
            runs = np.zeros((layout.blocks_per_host, layout.runs_per_block), int)
            blocks = self._blocks(variant, runs, runs[:, 0], runs[:, 0] > 0)
            return program.compiled(layout.spread, blocks, layout.spread.place(shared))

        job = placement.Job(
            problem,
            variant.stepper,
            runs=len(variant.runs),
            living=living,
            halvings=len(plan.rungs),
            seeds=len(plan.run_seeds),
            num_steps=plan.settings["num_steps"],
        )
        return placement.fit(job, plan.max_memory, compile_for)

    def _judge(self) -> Judge | None:
        """The kernel need only know the best record to keep its parameters."""
        settings = self.plan.settings
        if not (self.keep_params and settings["early_stopping"]):
            return None
        names = self.plan.problems[self.problem].curve_names
        name = settings["highest"] or settings["lowest"] or "loss"
        return Judge(names.index(name), -1 if settings["highest"] else 1)


def _aligned(step: int, records: np.ndarray, unroll: int) -> int:
    """The next step at which a stop splits no unrolled group, which could round anew."""
    if step >= records[-1]:
        return int(records[-1])
    after = np.searchsorted(records, step, side="right")
    before = int(records[after - 1]) if after else 0
    return min(step + (before - step) % unroll, int(records[after]))
