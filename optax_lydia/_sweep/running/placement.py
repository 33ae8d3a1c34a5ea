"""How many runs go into a block, and how many blocks into one call of the program."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from optax_lydia._base import checks, jaxprs, limits, meshes, trees
from optax_lydia._sweep.kernel.steppers import General
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.traced_method import Variant
from optax_lydia._sweep.planning.traced_problem import TracedProblem
from optax_lydia._sweep.running.program import DeviceMap, MemoryUse, Program

# A CPU block should touch at least this many bytes a step, or the loop's own overhead
# dominates, and at most this many, so that it stays near the cache.
_LEAST_BLOCK_BYTES = 2**13
_MOST_BLOCK_BYTES = 2**22
_CHEAP_STEP_BYTES = 2**12
# Matrix products need this many runs to be worth batching.
_LEAST_BLOCK_RUNS = 8
# Several blocks a device, so that one whose runs have all diverged can stop early.
# Up to this many devices get the same blocks, and so the same rounding.
_CPU_BLOCKS = 16
# Bytes that a CPU core gets through in some seconds, and an accelerator's lead on it.
_PIECE_BYTES = 2**37
_ACCELERATOR_SPEEDUP = 50
# How often a step passes over the parameters. It guides speed, and not memory.
_PASSES = 8


class Placement(NamedTuple):
    """The shape of one call: each device takes `depth` blocks in turn."""

    runs_per_block: int
    depth: int
    device_map: DeviceMap
    first_stride: int  # steps that should take well under a second

    @property
    def blocks_per_host(self) -> int:
        """The length of the stack that this host's program takes."""
        return self.depth * max(len(self.device_map.devices), 1)

    def assign(
        self, order: np.ndarray, done: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each call: the runs of each block, its seed, and whether it is wanted.

        `order` sorts the runs by step size, so that those that diverge share blocks.
        The blocks go round the devices, so that each gets as many of those. `done`
        (run x seed) marks what can be left out.
        """
        padded = np.pad(order, (0, -len(order) % self.runs_per_block), mode="edge")
        runs = padded.reshape(-1, self.runs_per_block)
        block, seed = np.nonzero(~done[runs].all(axis=1))
        count = self.blocks_per_host * jax.process_count()
        slots = np.arange(count).reshape(self.depth, -1).T.ravel()
        for start in range(0, len(block), len(slots)):
            chosen = np.minimum(start + slots, len(block) - 1)
            yield runs[block[chosen]], seed[chosen], start + slots < len(block)


def fit(
    plan: Plan,
    variant: Variant,
    active: int,
    compile_for: Callable[[Placement], Program],
) -> tuple[Placement, Program]:
    """The fastest placement for so many active runs, whose program stays within the memory."""
    budget = plan.options.max_memory or limits.memory_per_device() // 2
    place = functools.partial(_placement, plan, variant, active)
    chosen = place()
    while True:
        size, depth = chosen.runs_per_block, chosen.depth
        try:
            program = compile_for(chosen)
        except jax.errors.JaxRuntimeError as error:
            # An accelerator's compiler refuses what is over the device's memory.
            if "RESOURCE_EXHAUSTED" not in str(error) or size == 1:
                raise
            chosen = place(size // 2, 1)
            continue
        memory = program.memory()
        if memory is None or sum(memory) <= budget:
            return chosen, program
        if size == depth == 1:
            checks.warn(
                f"One run of {variant.problem.label!r} needs {sum(memory):,} bytes, which is "
                f"over the limit of {budget:,}. The runs go one at a time. Raise "
                "max_memory, or lower batch_size or record."
            )
            return chosen, program
        chosen = place(*_within(budget, memory, size, depth))


def _placement(
    plan: Plan,
    variant: Variant,
    active: int,
    most_runs: float = math.inf,
    most_depth: float = math.inf,
) -> Placement:
    """Splits runs x seeds by the size of their work."""
    run_bytes, data_bytes = _traffic(variant.problem)
    # Every run reads all the data, but a matrix product does so cheaply.
    step_bytes = run_bytes + data_bytes // 4
    seeds, on_cpu = len(plan.run_seeds), jax.default_backend() == "cpu"
    if on_cpu:
        # Calls that suit the fewest runs serve all stages and waves, and compile once.
        runs = plan.wave_size or len(variant.runs)
        fewest = math.ceil(runs / 2 ** len(plan.rungs))
        if plan.wave_size and variant.problem.combination:
            fewest = 1  # A wave may have only one trial of this architecture.
        size = _runs_in_cpu_block(fewest * seeds, run_bytes, step_bytes)
        size = 1 if _could_hang(variant) else size
    else:
        # Those would leave an accelerator idle, so there each stage has its own.
        runs = fewest = plan.wave_size or active
        size = math.ceil(runs * seeds / jax.device_count())
    size = math.ceil(runs / math.ceil(runs / min(size, most_runs)))

    def blocks_per_host(runs: int) -> int:
        return math.ceil(math.ceil(runs / size) * seeds / jax.process_count())

    leaves = jax.tree.leaves(variant.problem.work)
    is_bound = meshes.active() or any(map(meshes.is_on_mesh, leaves))
    devices = () if is_bound else tuple(jax.local_devices()[: blocks_per_host(runs)])
    work = _PIECE_BYTES * (1 if on_cpu else _ACCELERATOR_SPEEDUP)
    deepest = min(work // (size * step_bytes * plan.options.num_steps), most_depth)
    depth = math.ceil(blocks_per_host(fewest) / max(len(devices), 1))
    depth = math.ceil(depth / math.ceil(depth / max(1, deepest)))
    # In pairs of steps, x_k and x_{k-1} swap buffers and need no copy. More steps at
    # once also spread the loop's overhead, which only a cheap function notices.
    unroll = 1
    if variant.stepper.unrolls:
        unroll = 4 if step_bytes < _CHEAP_STEP_BYTES else 2
    block_bytes = max(size * step_bytes, _LEAST_BLOCK_BYTES)
    stride = max(work // 16 // (depth * block_bytes), 1)
    return Placement(
        runs_per_block=size,
        depth=depth,
        device_map=DeviceMap(devices, unroll),
        first_stride=stride,
    )


def _runs_in_cpu_block(total: int, run_bytes: int, step_bytes: int) -> int:
    parts = _CPU_BLOCKS * math.ceil(jax.device_count() / _CPU_BLOCKS)
    least = max(_LEAST_BLOCK_BYTES // step_bytes, min(_LEAST_BLOCK_RUNS, total // 2), 1)
    # By halves, so that the blocks go evenly round the usual counts of devices.
    while parts > 1 and total < parts * least:
        parts //= 2
    most = max(_MOST_BLOCK_BYTES // run_bytes, _LEAST_BLOCK_RUNS)
    return min(math.ceil(total / parts), most)


def _could_hang(variant: Variant) -> bool:
    """Before JAX 0.12, a batch of LAPACK calls can hang a CPU: see docs/scaling.md.

    Those under a batching rule are left to it, as are those of our own optimizers.
    """
    work, stepper = variant.problem.work, variant.stepper
    steps = (stepper.first, stepper.following) if isinstance(stepper, General) else ()
    return jax.__version_info__ < (0, 12) and any(
        jaxprs.uses(function.program.jaxpr, jaxprs.LAPACK, jaxprs.BATCHING_RULES)
        for function in filter(None, (work.loss, work.metrics, *steps))
    )


def _within(budget: int, memory: MemoryUse, size: int, depth: int) -> tuple[int, int]:
    """A smaller size and depth, which should fit."""
    room = budget - memory.shared
    held, scratch = memory.held / (size * depth), memory.scratch / size
    if depth > 1 and size * (held + scratch) <= room:
        return size, min(int((room / size - scratch) / held), depth - 1)
    return max(min(int(room / (held + scratch)), size - 1), 1), 1


def _traffic(problem: TracedProblem) -> tuple[int, int]:
    """Rough counts of the bytes that one run's step writes, and of the data it reads."""
    loss = problem.work.loss
    first = len(loss.captured)
    parameters = slice(first, first + len(jax.tree.leaves(problem.x)))
    forward = jaxprs.written_from(loss.program.jaxpr, parameters)
    held, read = trees.nbytes(problem.x), jaxprs.bytes_read(loss.program.jaxpr)
    return max(_PASSES * held + 2 * forward, 1), read - held
