"""Running one method on one problem, in pieces that can be watched and saved."""

import dataclasses
import hashlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import hosts
from optax_lydia._sweep.kernel.block import Block, Progress, Shared
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.traced_method import Variant
from optax_lydia._sweep.resuming.partial_folder import Piece, Shelf
from optax_lydia._sweep.running import placement, program
from optax_lydia._sweep.running.placement import Layout
from optax_lydia._sweep.running.program import Program

# A call returns about this often, for the progress bar and for Ctrl-C.
_STRIDE_SECONDS = 1.0
# Unfinished runs are saved at most this often, and in at most this share of the time.
_SNAPSHOT_SECONDS, _SNAPSHOT_SHARE = 2.0, 0.05


@dataclasses.dataclass(frozen=True)
class Pair:
    """One problem and one method of a plan, by their indices."""

    plan: Plan
    problem: int
    method: int
    moved: Callable[[int], Any] = lambda steps: None  # hears of steps, over all runs
    shelf: Shelf | None = None

    def pieces(self, done: np.ndarray) -> Iterator[tuple[Piece, Callable[[], Any]]]:
        """Runs the blocks that hold a run x seed which is not done.

        With each piece comes a function that fetches the last iterates of its blocks.
        """
        for variant in self.plan.variants[self.problem][self.method]:
            if not done[variant.runs].all():
                yield from self._pieces_of(variant, done)

    def _pieces_of(
        self, variant: Variant, done: np.ndarray
    ) -> Iterator[tuple[Piece, Callable[[], Any]]]:
        layout, code = self._compile(variant)
        hosts.check_agreement(f"{layout.runs_per_block} {layout.blocks_per_host}")
        sizes = variant.settings.step_size[variant.runs]
        order = variant.runs[np.argsort(sizes, kind="stable")]
        for runs, seed, wanted in layout.deal(order, done):
            blocks = self._blocks(variant, runs, seed, wanted)
            fresh = np.zeros_like(done)
            fresh[runs, seed[:, None]] = True
            count = int((fresh & ~done).sum())
            own = jax.tree.map(hosts.own_share, blocks)
            progress = self._finish(layout, code, own, count, (runs, seed))
            keep = slice(None) if wanted.all() else wanted

            def iterates(
                own: Block = own, at: Progress = progress, keep: Any = keep
            ) -> Any:
                found = code.iterates(own, at)
                return jax.tree.map(lambda leaf: hosts.gather(leaf)[keep], found)

            curves = list(
                itertools.compress(hosts.gather_blocks(progress.curves), wanted)
            )
            yield Piece(runs[keep], seed[keep], curves), iterates
            del progress, curves, iterates  # The next blocks need the memory.

    def _blocks(
        self, variant: Variant, runs: np.ndarray, seed: np.ndarray, wanted: np.ndarray
    ) -> Block:
        settings = jax.tree.map(lambda column: column[runs], variant.settings)
        first = self.plan.first_loss[self.problem, seed].astype(
            settings.step_size.dtype
        )
        return Block(settings, self.plan.run_seeds[seed], first, wanted)

    def _compile(self, variant: Variant) -> tuple[Layout, Program]:
        plan, problem = self.plan, self.plan.problems[self.problem]
        shared = Shared(problem.work, variant.stepper, plan.measured_steps)

        def compile_for(layout: Layout) -> Program:
            runs = np.zeros((layout.blocks_per_host, layout.runs_per_block), int)
            blocks = self._blocks(variant, runs, runs[:, 0], runs[:, 0] > 0)
            return program.compiled(layout.spread, blocks, layout.spread.place(shared))

        job = placement.Job(
            problem,
            runs=len(variant.runs),
            seeds=len(plan.run_seeds),
            num_steps=plan.settings["num_steps"],
            unrolls=variant.stepper.unrolls,
        )
        return placement.fit(job, plan.max_memory, compile_for)

    def _finish(
        self, layout: Layout, code: Program, blocks: Block, count: int, identity: Any
    ) -> Progress:
        """Takes all steps, from the last snapshot if there is one."""
        steps, stride = self.plan.measured_steps, layout.first_stride
        step, progress, tag = 0, code.begin(blocks), ""
        if self.shelf:
            tag = _tag(identity, progress)
            step, progress = _restored(self.shelf.snapshot(tag), progress)
            self.moved(count * step)
        due = time.monotonic() + _SNAPSHOT_SECONDS
        while step < steps[-1]:
            until = _aligned(step + stride, steps, layout.spread.unroll)
            started = time.monotonic()
            progress = code.advance(blocks, progress, until)
            now = time.monotonic()
            self.moved(count * (until - step))
            growth = min(_STRIDE_SECONDS / max(now - started, 1e-6), 16)
            stride = min(max(int((until - step) * growth), 1), int(steps[-1]))
            stride, is_due = map(
                int, hosts.from_first(np.array([stride, now > due], np.int32))
            )
            step = until
            if self.shelf and is_due and step < steps[-1]:
                self.shelf.save_snapshot(
                    tag, step, list(map(hosts.gather, _raw(progress)))
                )
                cost = time.monotonic() - now
                due = now + max(_SNAPSHOT_SECONDS, cost / _SNAPSHOT_SHARE)
        return progress


def _aligned(step: int, records: np.ndarray, unroll: int) -> int:
    """The next step at which a stop splits no unrolled group, which could round anew."""
    if step >= records[-1]:
        return int(records[-1])
    after = np.searchsorted(records, step, side="right")
    before = int(records[after - 1]) if after else 0
    return min(step + (before - step) % unroll, int(records[after]))


def _raw(progress: Progress) -> list[Any]:
    return jax.tree.leaves(optax.tree.unwrap_random_key_data(progress))


def _tag(identity: Any, progress: Progress) -> str:
    """A snapshot fits only the same blocks, in the same places, with the same state."""
    types = [(leaf.shape, leaf.dtype.name) for leaf in _raw(progress)]
    text = repr([[array.tolist() for array in identity], types])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _restored(
    saved: tuple[int, list[np.ndarray]] | None, progress: Progress
) -> tuple[int, Progress]:
    """The step and the progress in a snapshot, which the first host has read."""
    step = int(hosts.from_first(np.int32(saved[0] if saved else 0)))
    if step == 0:
        return step, progress
    leaves, structure = jax.tree.flatten(progress)
    for i, raw in enumerate(_raw(progress)):
        blank = np.zeros(raw.nbytes * jax.process_count(), np.uint8)
        content = hosts.own_share(hosts.from_first(saved[1][i] if saved else blank))
        array: Any = content.view(raw.dtype).reshape(raw.shape)
        if raw.dtype != leaves[i].dtype:
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaves[i]))
        leaves[i] = jax.device_put(array, leaves[i].sharding, may_alias=False)
    return step, jax.tree.unflatten(structure, leaves)
