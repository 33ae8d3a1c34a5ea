"""The kernel, compiled for one batch on each of some devices."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_lydia._base import tracing, trees
from optax_lydia._sweep.methods.steppers import Stepper
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.running import kernel
from optax_lydia._sweep.running.blocks import Blocks, Progress, RunState, Shared
from optax_lydia._sweep.running.kernel import Position
from optax_lydia._sweep.running.steps import LoopForm

# Over all its calls, `begin` writes about this many points for each run of one call.
_BEGIN_COST = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Target:
    """What a program is compiled for, besides its inputs."""

    devices: tuple[Any, ...]  # none under a mesh of the user's, which then places all
    form: LoopForm = LoopForm()  # noqa: RUF009

    def replicate(self, tree: Any) -> Any:
        """Copies the arrays to each device."""
        return jax.device_put(tree, self._sharding(PartitionSpec()))

    def spread(self, tree: Any) -> Any:
        """Gives each device its share of the arrays' first axis."""
        return jax.device_put(tree, self._sharding(PartitionSpec("members")))

    def map(self, fn: Callable[..., Any], stacked: Any, common: Any) -> Any:
        """`fn(*stacked, *common)` on each device, for its share of `stacked`."""
        if len(self.devices) <= 1:
            return fn(*stacked, *common)
        # Each device leaves its loops when its own runs are done, so none communicates.
        return jax.shard_map(
            lambda stacked, common: fn(*stacked, *common),
            mesh=self._mesh(),
            in_specs=(PartitionSpec("members"), PartitionSpec()),
            out_specs=PartitionSpec("members"),
            check_vma=False,
        )(stacked, common)

    def _sharding(self, spec: PartitionSpec) -> Any:
        if len(self.devices) > 1:
            return NamedSharding(self._mesh(), spec)
        return self.devices[0] if self.devices else None

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("members",))


class Inputs(NamedTuple):
    """The arguments that stay the same from a batch's first step to its last."""

    blocks: Blocks
    of_members: Workload  # the arrays in which the members differ, stacked
    shared: Shared


class MemoryUse(NamedTuple):
    """The bytes that a batch needs on one device."""

    shared: int  # the data that all batches read
    held: int  # its members' data, and its runs' states and curves
    scratch: int  # activations and other temporaries, while it runs


class Program(NamedTuple):
    """The compiled code for batches of one shape."""

    target: Target
    first: Any
    following: Any
    memory: MemoryUse | None  # if the compiler says

    def begin(self, inputs: Inputs, starts: Any) -> Progress:
        """The batch before its first step. `starts` has its results of `init`."""
        return self.first(*jax.tree.leaves((inputs, starts)))

    def resume(self, inputs: Inputs, frozen: Any, runs: RunState) -> Progress:
        """The batch at a later step, from its runs' states on the host."""
        types: Progress = self.first.out_info
        on_host = Progress(
            frozen=frozen,
            runs=runs._replace(alive=runs.alive & inputs.blocks.wanted),
            curves=np.full(types.curves.shape, np.nan, types.curves.dtype),  # type: ignore[arg-type]
        )
        arrays = jax.tree.map(trees.with_keys, on_host, types)
        shardings = jax.tree.map(lambda leaf: leaf.sharding, types)
        return jax.device_put(arrays, shardings, may_alias=False)

    def advance(
        self, inputs: Inputs, progress: Progress, start: Position, until: int
    ) -> Progress:
        """The batch at step `until`. It uses up `progress`."""
        arguments = (progress, inputs, start, np.int32(until))
        return jax.block_until_ready(self.following(*jax.tree.leaves(arguments)))


def start_compiling(
    target: Target, inputs: Inputs, pool: Executor
) -> Callable[[], Program]:
    """Lowers for inputs like these, and returns a function that waits for the compiler.

    The code of an earlier sweep is found again. The user's arrays in `inputs` must be on
    the devices already.
    """
    blocks, of_members, shared = inputs
    starts = start_types(blocks, shared.work)
    run_bytes = trees.nbytes(shared.stepper.first.types[0])
    cost = _BEGIN_COST * blocks.wanted.size * run_bytes
    without_orders = inputs._replace(shared=shared._replace(orders=None))
    first = xla_options.for_few_calls(
        begin_blocks, cost, without_orders, starts, target, pool=pool
    )

    # Over several devices, only the compiler can say how the progress is sharded.
    progress = (first if len(target.devices) == 1 else first.result()).out_info
    zero = np.int32(0)
    arguments = (progress, inputs, Position(zero, zero), zero)
    donated = {"donate_argnums": tuple(range(len(jax.tree.leaves(progress))))}
    options = xla_options.for_the_steps(
        target.form.is_one_kernel, target.form.is_serial
    )
    plain_form = dataclasses.replace(target.form, is_one_kernel=False)
    plain = dataclasses.replace(target, form=plain_form)
    following = xla_options.Compilation(
        tracing.jitted(
            run_blocks, *arguments, target, compiler_options=options, **donated
        ),
        tracing.jitted(run_blocks, *arguments, plain, **donated),
        arguments,
        pool,
    )
    member_bytes = trees.nbytes(of_members) // max(len(target.devices), 1)

    def wait() -> Program:
        steps = following.result()
        memory = _memory(steps.memory_analysis(), member_bytes)
        return Program(
            target=target, first=first.result(), following=steps, memory=memory
        )

    return wait


def points(stepper: Stepper, progress: Progress) -> tuple[Any, Any]:
    """`kernel.point` of each run."""
    return tracing.compiled(_points, stepper, progress.runs)


def progress_types(inputs: Inputs) -> Progress:
    """The shapes and dtypes that such a batch has on the host. It compiles nothing."""

    def begun(inputs: Inputs, starts: Any) -> Progress:
        return optax.tree.unwrap_random_key_data(
            begin_blocks(inputs, starts, Target(()))
        )

    return jax.eval_shape(begun, inputs, start_types(inputs.blocks, inputs.shared.work))


def begin_blocks(inputs: Inputs, starts: Any, target: Target) -> Progress:
    """`kernel.begin` on each device."""
    blocks, of_members, shared = inputs
    with shared.work.precision():
        return target.map(kernel.begin, (blocks, of_members, starts), (shared,))


def run_blocks(
    progress: Progress, inputs: Inputs, start: Position, until: Array, target: Target
) -> Progress:
    """`kernel.advance` on each device."""
    blocks, of_members, shared = inputs

    def advance(*arguments: Any) -> Progress:
        return kernel.advance(*arguments, form=target.form)  # type: ignore[misc]

    with shared.work.precision():
        return target.map(
            advance, (blocks, of_members, progress), (shared, (start, until))
        )


def _points(stepper: Stepper, runs: RunState) -> tuple[Any, Any]:
    of_run = functools.partial(kernel.point, stepper)
    return jax.vmap(jax.vmap(jax.vmap(of_run)))(runs)


def _memory(analysis: Any, member_bytes: int) -> MemoryUse | None:
    if analysis is None:
        return None
    inputs = analysis.argument_size_in_bytes - analysis.alias_size_in_bytes
    return MemoryUse(
        shared=max(inputs - member_bytes, 0),
        held=analysis.output_size_in_bytes + member_bytes,
        scratch=analysis.temp_size_in_bytes,
    )


def start_types(blocks: Blocks, work: Workload) -> Any:
    """The types of the blocks' results of `init` on the host, or None without one."""
    if work.init is None:
        return None
    point = jax.eval_shape(optax.tree.unwrap_random_key_data, work.init.returns)
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            (*blocks.seed.shape, *leaf.shape), leaf.dtype
        ),
        point,
    )
