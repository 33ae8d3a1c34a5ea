"""How many runs go into a block, and how many blocks into one call of the program."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import checks, failures, jaxprs, limits, meshes, platform, trees
from optax_lydia._sweep.methods.steppers import General
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.running.compiled import DeviceMap, MemoryUse, Program
from optax_lydia._sweep.settings import space

# A CPU block should touch at least this many bytes a step, or the loop's own overhead
# dominates, and at most this many, so that it stays near the cache.
_LEAST_BLOCK_BYTES = 2**13
_MOST_BLOCK_BYTES = 2**22
_CHEAP_STEP_BYTES = 2**12
# Matrix products need this many runs to be worth batching.
_LEAST_BLOCK_RUNS = 8
# With a few numbers for each run, this many stay in the nearest caches.
_MOST_BLOCK_RUNS = 1024
# A CPU's call writes at most so many bytes of records. The allocator reuses buffers of that
# size, where it would get fresh pages from the system for larger ones.
_MOST_RECORD_BYTES = 2**24
# The own arrays of the problems in one call of a CPU, which are copied to be stacked.
_MOST_STACK_BYTES = 2**26
# Several blocks a device, so that one whose runs have all diverged can stop early.
# Up to this many devices get the same blocks, and so the same rounding.
_CPU_BLOCKS = 16
# Bytes that a CPU core gets through in some seconds, and an accelerator's lead on it.
_PIECE_BYTES = 2**37
_ACCELERATOR_SPEEDUP = 50
_FIRST_STRIDE_BYTES = 2**33
# A step that touches so many bytes takes an accelerator longer than its kernels' launches.
# This is an estimate from a bandwidth of some terabytes a second, and was not measured.
_ACCELERATOR_BLOCK_BYTES = 2**30
# How often a step passes over the parameters. It guides speed, and not memory.
_PASSES = 8


class Demand(NamedTuple):
    """How many settings of a problem are run together, at the most and at the fewest."""

    most: int
    fewest: int
    members: int = 1  # the problems that share the program

    @classmethod
    def of_halving(cls, settings: int, rungs: int, members: int) -> "Demand":
        """For settings that start together, and are halved so many times."""
        return cls(int(settings), math.ceil(settings / 2**rungs), members)


class Placement(NamedTuple):
    """The shape of one call: each device takes `depth` groups of vmapped blocks in turn."""

    runs_per_block: int
    depth: int
    members: int  # the problems whose own arrays a call holds
    device_map: DeviceMap
    first_stride: int  # steps that should take well under a second

    @property
    def blocks_per_host(self) -> int:
        """The length of the stack that this host's program takes."""
        return self.depth * self.device_map.width * max(len(self.device_map.devices), 1)

    def assign(
        self, step_sizes: np.ndarray, seeds: np.ndarray, members: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each call, as block x run: which run goes there, and false for padding."""
        _, ranks = np.unique(members, return_inverse=True)
        sources = ranks * (seeds.max() + 1) + seeds
        for own in space.groups(len(members), [ranks // self.members]):
            for runs, wanted in self._in_blocks(step_sizes[own], sources[own]):
                yield own[runs], wanted

    def _in_blocks(
        self, step_sizes: np.ndarray, sources: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A block has one source, which is a problem with a seed.

        Its runs have neighbouring step sizes, so that those that diverge share blocks. The
        groups go round the devices, so that each gets as many of those.
        """
        order, size = np.lexsort([step_sizes, sources]), self.runs_per_block
        _, firsts, counts = np.unique(
            sources[order], return_index=True, return_counts=True
        )
        block, source = np.nonzero(np.arange(0, counts.max(), size)[:, None] < counts)
        places = block[:, None] * size + np.arange(size)
        wanted = places < counts[source, None]
        runs = order[
            firsts[source, None] + np.minimum(places, counts[source, None] - 1)
        ]
        count = self.blocks_per_host * jax.process_count()
        in_groups = np.arange(count).reshape(self.depth, -1, self.device_map.width)
        slots = in_groups.swapaxes(0, 1).ravel()
        for start in range(0, len(runs), count):
            chosen = np.minimum(start + slots, len(runs) - 1)
            yield runs[chosen], wanted[chosen] & (start + slots < len(runs))[:, None]


def settings_that_fill(plan: Plan, problem: Architecture) -> int:
    """How many settings keep all devices busy. More at once would be no faster."""
    least = (
        _ACCELERATOR_BLOCK_BYTES if platform.is_accelerator() else _LEAST_BLOCK_BYTES
    )
    runs = max(least // _step_bytes(problem), 1) * jax.device_count()
    return math.ceil(runs / len(plan.seeds))


def fit(
    plan: Plan,
    variant: Variant,
    demand: Demand,
    compile_for: Callable[[Placement], Program],
) -> tuple[Placement, Program]:
    """The fastest placement whose program stays within the memory."""
    budget = plan.options.max_memory or limits.memory_per_device() // 2
    demand = demand._replace(
        members=min(demand.members, _most_members(variant, budget))
    )
    chosen = _placement(plan, variant, demand)
    while True:
        size, depth = chosen.runs_per_block * chosen.device_map.width, chosen.depth
        try:
            program = compile_for(chosen)
        except NotImplementedError:
            # An operation on a member's own data may have no rule for a batch of members.
            if demand.members == 1:
                raise
            demand = demand._replace(members=1)
            chosen = _placement(plan, variant, demand)
            continue
        except (RuntimeError, ValueError) as error:
            # An accelerator's compiler refuses what is over the device's memory.
            if not failures.is_out_of_memory(error) or size == 1:
                raise
            chosen = _placement(plan, variant, demand, size // 2, 1)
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
        chosen = _placement(
            plan, variant, demand, *_within(budget, memory, size, depth)
        )


def _placement(
    plan: Plan,
    variant: Variant,
    demand: Demand,
    most_runs: float = math.inf,
    most_depth: float = math.inf,
) -> Placement:
    """Splits members x settings x seeds by the size of their work."""
    problem, seeds = variant.problem, len(plan.seeds)
    # Calls that suit the fewest runs serve at every rung, and so compile once.
    runs, fewest, members = demand
    if platform.is_accelerator():
        # Unless those would leave the device idle. Then padding costs nothing.
        filling = math.ceil(settings_that_fill(plan, problem) / members)
        fewest = min(max(fewest, filling), runs)
        vmapped = math.ceil(fewest * seeds * members / jax.device_count())
    elif _could_hang(variant):
        vmapped = 1
    else:
        vmapped = _runs_in_cpu_block(fewest * seeds * members, problem)
    vmapped = int(min(vmapped, most_runs))
    size = math.ceil(runs / math.ceil(runs / min(vmapped, fewest * seeds)))

    def blocks_per_member(runs: int) -> int:
        return math.ceil(runs / size) * seeds

    width = _width(
        problem, members, vmapped // size, blocks_per_member(fewest) * members
    )

    def groups_per_host(runs: int) -> int:
        return math.ceil(
            blocks_per_member(runs) * members / width / jax.process_count()
        )

    is_bound = meshes.active() or problem.work.is_on_mesh()
    devices = () if is_bound else tuple(jax.local_devices()[: groups_per_host(runs)])
    step_bytes = _step_bytes(problem)
    deepest = min(_deepest(plan, problem, size * width), most_depth)
    depth = math.ceil(groups_per_host(fewest) / max(len(devices), 1))
    depth = math.ceil(depth / math.ceil(depth / max(1, deepest)))
    blocks = depth * width * max(len(devices), 1) * jax.process_count()
    # In pairs of steps, x_k and x_{k-1} swap buffers and need no copy. More steps at
    # once also spread the loop's overhead, which only a cheap function notices.
    unroll = 1
    if variant.stepper.unrolls and width == 1:
        unroll = 4 if step_bytes < _CHEAP_STEP_BYTES else 2
    group_bytes = max(size * width * step_bytes, _LEAST_BLOCK_BYTES)
    return Placement(
        runs_per_block=size,
        depth=depth,
        members=min(max(blocks // blocks_per_member(fewest), 1), members),
        device_map=DeviceMap(devices, unroll, width),
        first_stride=max(_speed() * _FIRST_STRIDE_BYTES // (depth * group_bytes), 1),
    )


def _width(problem: Architecture, members: int, most: int, blocks: int) -> int:
    """How many of a family's blocks are vmapped, in groups of about one size."""
    if not platform.is_accelerator():
        most = min(most, _MOST_BLOCK_BYTES // max(problem.family.own_bytes, 1))
    if members == 1 or most <= 1:
        return 1
    return math.ceil(blocks / math.ceil(blocks / most))


def _deepest(plan: Plan, problem: Architecture, vmapped: int) -> int:
    """How many groups of so many runs a device may take in one call."""
    work = vmapped * _step_bytes(problem) * plan.options.num_steps
    deepest = _speed() * _PIECE_BYTES // work
    if platform.is_accelerator():
        return deepest
    numbers = vmapped * (3 + len(problem.metric_names)) * len(plan.measured_steps)
    return min(deepest, _MOST_RECORD_BYTES // (numbers * problem.dtype.itemsize))


def _speed() -> int:
    return _ACCELERATOR_SPEEDUP if platform.is_accelerator() else 1


def _runs_in_cpu_block(total: int, problem: Architecture) -> int:
    (run_bytes, data_bytes), step_bytes = _traffic(problem), _step_bytes(problem)
    parts = _CPU_BLOCKS * math.ceil(jax.device_count() / _CPU_BLOCKS)
    least = max(_LEAST_BLOCK_BYTES // step_bytes, min(_LEAST_BLOCK_RUNS, total // 2), 1)
    # By halves, so that the blocks go evenly round the usual counts of devices.
    while parts > 1 and total < parts * least:
        parts //= 2
    # Runs that outgrow the cache are still worth batching if they share much data.
    sharing = min(max(data_bytes // run_bytes, 2), _LEAST_BLOCK_RUNS)
    most = min(max(_MOST_BLOCK_BYTES // run_bytes, sharing), _MOST_BLOCK_RUNS)
    return min(math.ceil(total / parts), most)


def _could_hang(variant: Variant) -> bool:
    """Before JAX 0.12, a batch of LAPACK calls can hang a CPU.

    Such a call holds a thread of the pool that it waits for. Those under a batching
    rule are left to it, as are those of our own optimizers.
    """
    return jax.__version_info__ < (0, 12) and any(
        jaxprs.uses(jaxpr, jaxprs.LAPACK, jaxprs.BATCHING_RULES)
        for jaxpr in _jaxprs(variant)
    )


def _most_members(variant: Variant, budget: int) -> int:
    """How many problems of a family can share a call."""
    family = variant.problem.family
    if len(family.members) == 1 or any(
        map(jaxprs.changes_under_vmap, _jaxprs(variant))
    ):
        return 1
    room = min(budget // 4, _MOST_STACK_BYTES * _speed())
    return max(room // max(family.own_bytes, 1), 1)


def _jaxprs(variant: Variant) -> list[Any]:
    """Those of the user's functions that its steps and records run."""
    work, stepper = variant.problem.work, variant.stepper
    steps = (stepper.first, stepper.following) if isinstance(stepper, General) else ()
    return [own.program.jaxpr for own in (work.loss, work.metrics, *steps) if own]


def _within(budget: int, memory: MemoryUse, size: int, depth: int) -> tuple[int, int]:
    """A smaller size and depth, which should fit."""
    room = budget - memory.shared
    held, scratch = memory.held / (size * depth), memory.scratch / size
    if depth > 1 and size * (held + scratch) <= room:
        return size, min(int((room / size - scratch) / held), depth - 1)
    return max(min(int(room / (held + scratch)), size - 1), 1), 1


def _step_bytes(problem: Architecture) -> int:
    """Every run reads all the data, but a matrix product does so cheaply."""
    run_bytes, data_bytes = _traffic(problem)
    return run_bytes + data_bytes // 4


def _traffic(problem: Architecture) -> tuple[int, int]:
    """Rough counts of the bytes that one run's step writes, and of the data it reads."""
    loss = problem.work.loss
    first = len(loss.captured)
    parameters = slice(first, first + len(jax.tree.leaves(problem.x)))
    forward = jaxprs.written_from(loss.program.jaxpr, parameters)
    held, read = trees.nbytes(problem.x), jaxprs.bytes_read(loss.program.jaxpr)
    return max(_PASSES * held + 2 * forward, 1), read - held
