"""How many runs go into a batch, and how many batches into one call."""

import math
from typing import Any, NamedTuple

import jax

from optax_lydia._base import meshes, platform
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.running import costs, forms
from optax_lydia._sweep.running.blocks import Shape
from optax_lydia._sweep.running.compiled import Target
from optax_lydia._sweep.running.costs import Traffic
from optax_lydia._sweep.running.hazards import Hazards
from optax_lydia._sweep.running.steps import LoopForm

# A batch on a CPU is not split further if its step would touch fewer bytes than this, since
# the overhead of each operation would then dominate. That of a matrix product is larger.
_LEAST_BATCH_BYTES, _LEAST_PRODUCT_BYTES = 2**16, 2**20
# From so many bytes a step, two cores are faster than one.
_SPLIT_BYTES = 2**13
# Up to so many, a batch stays near the cache.
_MOST_BATCH_BYTES = 2**22
# Matrix products need this many runs to be worth batching.
_LEAST_BATCH_RUNS = 8
# With a few numbers for each run, this many stay in the nearest caches.
_MOST_BATCH_RUNS = 1024
# Several batches for each core, so that one whose runs have all diverged can stop early.
# Up to this many cores get the same batches, and so the same rounding.
_CPU_BATCHES = 16
# The arrays of the members in one call of a CPU, which are copied to be stacked.
_MOST_STACK_BYTES = 2**26
# The records of one call of a CPU. The allocator reuses buffers up to that size, where it
# would get fresh pages from the system for more.
_MOST_RECORD_BYTES = 2**24
# Bytes that a CPU core gets through in some seconds, and an accelerator's lead on it.
_CALL_BYTES = 2**37
_ACCELERATOR_SPEEDUP = 50
_FIRST_STRIDE_BYTES = 2**33
# A step that touches so many bytes takes an accelerator longer than its kernels' launches.
# This is an estimate from a bandwidth of some terabytes a second, and was not measured.
_ACCELERATOR_BATCH_BYTES = 2**30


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
    """How the runs of one program are laid out."""

    shape: Shape
    target: Target
    threads: int  # batches that run at once
    batches: int  # the most in one call, where they take their steps in turns
    first_stride: int  # steps that one batch takes in well under a second

    @property
    def members_per_host(self) -> int:
        """The length of the first axis of what this host's program takes."""
        return self.shape.members * max(len(self.target.devices), 1)


def settings_that_fill(plan: Plan, problem: Architecture, cores: int) -> int:
    """How many settings keep all cores or devices busy. More at once would be no faster."""
    is_accelerator = platform.is_accelerator()
    least = _ACCELERATOR_BATCH_BYTES if is_accelerator else _SPLIT_BYTES
    runs = max(least // Traffic.of(problem).total, 1) * workers(cores)
    return math.ceil(runs / len(plan.seeds))


def workers(cores: int) -> int:
    """How many batches all hosts run at once."""
    if platform.is_accelerator():
        return jax.device_count()
    return cores * jax.process_count()


class Planner:
    """Chooses placements for one program, by the size of its work."""

    def __init__(
        self, plan: Plan, variant: Variant, demand: Demand, cores: int, budget: int
    ) -> None:
        """`budget` is the bytes that may be used on each device."""
        self._plan, self._variant, self._demand = plan, variant, demand
        self._cores, self.budget = cores, budget
        self._problem, self._seeds = variant.problem, len(plan.seeds)
        self._hazards, self._traffic = Hazards(variant), Traffic.of(variant.problem)
        self._is_accelerator = platform.is_accelerator()
        self._speed = _ACCELERATOR_SPEEDUP if self._is_accelerator else 1

    def placement(
        self, most_runs: float = math.inf, vmaps_blocks: bool = True
    ) -> Placement:
        """The fastest whose batches have at most so many runs."""
        most, fewest, members = self._demand
        vmaps_blocks &= members * self._seeds > 1
        shape = self._shape(most_runs, vmaps_blocks and self._hazards.can_vmap_blocks)
        devices, threads = self._devices_and_threads(self._count_batches(shape, most))
        if self._is_accelerator:
            form = forms.for_an_accelerator(self._plan.measured_steps)
        elif devices:
            fills_cores = 1 < threads <= self._count_batches(shape, fewest)
            form = forms.for_a_cpu(self._variant, self._hazards, shape, fills_cores)
        else:
            form = LoopForm()
        step_bytes = max(shape.size * self._traffic.total, _SPLIT_BYTES)
        return Placement(
            shape=shape,
            target=Target(devices, form),
            threads=threads,
            batches=max(self._most_batches(shape, threads), threads),
            first_stride=max(self._speed * _FIRST_STRIDE_BYTES // step_bytes, 1),
        )

    def _count_batches(self, shape: Shape, settings: int) -> int:
        """How many each host runs, for so many settings of each member."""
        blocks = math.ceil(settings / shape.runs) * self._seeds
        groups = math.ceil(self._demand.members / shape.members)
        return math.ceil(
            math.ceil(blocks / shape.blocks) * groups / jax.process_count()
        )

    def _shape(self, most_runs: float, vmaps_blocks: bool) -> Shape:
        """Batches that suit the fewest runs serve at every rung, and so compile once."""
        most, fewest, members = self._demand
        members = min(members, self._most_members()) if vmaps_blocks else 1
        if self._is_accelerator:
            # Unless those would leave the device idle. Then padding costs nothing.
            filling = settings_that_fill(self._plan, self._problem, self._cores)
            fewest = min(max(fewest, math.ceil(filling / members)), most)
            size = math.ceil(fewest * self._seeds * members / jax.device_count())
        elif self._hazards.batch_could_hang:
            size = 1
        else:
            size = self._size_on_a_cpu(fewest * self._seeds * self._demand.members)
        size = int(min(size, most_runs))
        runs = _even_share(most, min(size, fewest))
        if not vmaps_blocks:
            return Shape(members=1, blocks=1, runs=runs)
        blocks = _even_share(math.ceil(fewest / runs) * self._seeds, size // runs)
        members = min(members, size // (runs * blocks))
        return Shape(_even_share(self._demand.members, members), blocks, runs)

    def _size_on_a_cpu(self, total: int) -> int:
        written, data = self._traffic
        parts = _CPU_BATCHES * math.ceil(workers(self._cores) / _CPU_BATCHES)
        has_products = costs.multiplications(self._problem.work.loss.program.jaxpr) > 0
        least_bytes = _LEAST_PRODUCT_BYTES if has_products else _LEAST_BATCH_BYTES
        least = max(least_bytes // self._traffic.total, _LEAST_BATCH_RUNS)
        # By halves, so that the batches go evenly round the usual counts of cores.
        while parts > 2 and total < parts * least:
            parts //= 2
        if total * self._traffic.total < _SPLIT_BYTES:
            parts = 1
        # Runs that outgrow the cache are still worth batching if they share much data.
        sharing = min(max(data // written, 2), _LEAST_BATCH_RUNS)
        most = min(max(_MOST_BATCH_BYTES // written, sharing), _MOST_BATCH_RUNS)
        return min(math.ceil(total / parts), most)

    def _most_members(self) -> int:
        room = (
            _MOST_STACK_BYTES * self._speed
            if self._is_accelerator
            else _MOST_BATCH_BYTES
        )
        room = min(room, self.budget // 4)
        return max(room // max(self._problem.family.member_bytes, 1), 1)

    def _devices_and_threads(self, batches: int) -> tuple[tuple[Any, ...], int]:
        """The devices and the count of threads. A CPU has one thread for each core."""
        if meshes.active() or self._problem.work.is_on_mesh():
            return (), 1
        is_in_turn = self._hazards.runs_foreign_code
        if self._is_accelerator:
            return tuple(jax.local_devices()[: 1 if is_in_turn else batches]), 1
        return (jax.local_devices()[0],), 1 if is_in_turn else self._cores

    def _most_batches(self, shape: Shape, threads: int) -> int:
        """Few enough that a call ends, and frees its states, within some seconds."""
        work = shape.size * self._traffic.total * self._plan.options.num_steps
        stack = shape.members * self._problem.family.member_bytes
        most = min(
            self._speed * threads * _CALL_BYTES // work,
            self._speed * _MOST_STACK_BYTES // max(stack, 1),
        )
        if self._is_accelerator:
            return most
        curves = shape.size * (3 + len(self._problem.metric_names))
        records = curves * len(self._plan.measured_steps) * self._problem.dtype.itemsize
        most = min(most, _MOST_RECORD_BYTES // records)
        return most - most % threads


def _even_share(total: int, most: int) -> int:
    """The size of the parts, if `total` is split evenly into parts of at most `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))
