"""The kernel, compiled for a stack of blocks that is spread over the local devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_lydia._base import tracing, trees
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.running.blocks import Block, Progress, RunState, Shared
from optax_lydia._sweep.running.kernel import advance, begin, points

# Over all its calls, `begin` writes about this many points for each run of one call.
_BEGIN_COST = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DeviceMap:
    """What a program is compiled for, besides its inputs."""

    devices: tuple[Any, ...]  # none under a mesh of the user's, which then places all
    unroll: int
    width: int = 1  # how many blocks are vmapped

    def place(self, shared: Any) -> Any:
        """Copies the user's arrays to each device, once for all pieces."""
        if len(self.devices) <= 1:
            return jax.device_put(shared, *self.devices)
        return jax.device_put(shared, NamedSharding(self._mesh(), PartitionSpec()))

    def map(
        self,
        fn: Callable[..., Any],
        stacked: tuple[Any, ...],
        shared: Shared,
        *common: Any,
    ) -> Any:
        """`fn(block, *its other parts, shared, *common)` for each block.

        A device takes its own in turn, `width` at a time.
        """

        def in_turn(stacked: tuple[Any, ...], common: tuple[Any, ...]) -> Any:
            def of_block(block: Block, *parts: Any) -> Any:
                return fn(block, *parts, common[0].of_member(block.member), *common[1:])

            if self.width == 1:
                return jax.lax.map(lambda parts: of_block(*parts), stacked)
            groups = jax.tree.map(self._grouped, stacked)
            results = jax.lax.map(lambda parts: _side_by_side(of_block, *parts), groups)
            return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), results)

        common = (shared, *common)
        if len(self.devices) <= 1:
            return in_turn(stacked, common)
        # Each device leaves its loops when its own runs are done, so none communicates.
        return jax.shard_map(
            in_turn,
            mesh=self._mesh(),
            in_specs=(PartitionSpec("blocks"), PartitionSpec()),
            out_specs=PartitionSpec("blocks"),
            check_vma=False,
        )(stacked, common)

    def _grouped(self, blocks: Array) -> Array:
        return blocks.reshape(len(blocks) // self.width, self.width, *blocks.shape[1:])

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("blocks",))


def _side_by_side(fn: Callable[..., Any], blocks: Block, other: Any) -> Any:
    """`fn` vmapped over blocks. If they are under way, all stand at the same step."""
    if not isinstance(other, Progress):
        return jax.vmap(fn)(blocks, other)
    step, record = other.step[0], other.record[0]
    return jax.vmap(
        lambda block, own: fn(block, own._replace(step=step, record=record))
    )(blocks, other)


class MemoryUse(NamedTuple):
    """The bytes that a call needs on one device."""

    shared: int  # the data
    held: int  # the states and curves of all its blocks
    scratch: int  # the running block's activations and other temporaries


class Program(NamedTuple):
    """The compiled code for stacks of one shape."""

    device_map: DeviceMap
    shared: Shared
    first: Any
    following: Any

    def begin(self, blocks: Block, starts: Any) -> Progress:
        """The blocks before their first step. `starts` has their results of `init`."""
        return self.first(*jax.tree.leaves((blocks, starts, self.shared)))

    def resume(
        self,
        blocks: Block,
        frozen: Any,
        step: int,
        record: int,
        runs: RunState,
    ) -> Progress:
        """The blocks at `step`, from their runs' states on the host."""
        types: Progress = self.first.out_info
        on_host: Any = {
            "step": np.full(len(blocks.seed), step, np.int32),
            "record": np.full(len(blocks.seed), record, np.int32),
            "frozen": frozen,
            "curves": np.full(types.curves.shape, np.nan, types.curves.dtype),
        }
        on_host |= runs._replace(alive=runs.alive & blocks.wanted)._asdict()
        arrays = jax.tree.map(trees.with_keys, Progress(**on_host), types)
        shardings = jax.tree.map(lambda leaf: leaf.sharding, types)
        return jax.device_put(arrays, shardings, may_alias=False)

    def advance(self, blocks: Block, progress: Progress, until: int) -> Progress:
        """The blocks at step `until`. It uses up `progress`."""
        arguments = (progress, blocks, self.shared, np.int32(until))
        return jax.block_until_ready(self.following(*jax.tree.leaves(arguments)))

    def points(self, blocks: Block, progress: Progress) -> tuple[Any, Any, Any]:
        """`points` for all blocks."""
        return tracing.compiled(
            _read_blocks, self.device_map, blocks, progress, self.shared
        )

    def memory(self) -> MemoryUse | None:
        """What the compiler says that the steps need, if it does say."""
        analysis = self.following.memory_analysis()
        if analysis is None:
            return None
        held = analysis.output_size_in_bytes
        shared = analysis.argument_size_in_bytes - analysis.alias_size_in_bytes
        return MemoryUse(shared, held, analysis.temp_size_in_bytes)


def compiled(device_map: DeviceMap, blocks: Block, shared: Shared) -> Program:
    """Compiles for blocks like these, or finds the code of an earlier sweep.

    `shared` must be on the devices already.
    """
    starts = _start_types(blocks, shared)
    work = jax.eval_shape(Shared.of_member, shared, 0).work
    point = work.x0 if work.init is None else work.init.returns
    cost = _BEGIN_COST * blocks.first_loss.size * trees.nbytes(point)
    first = xla_options.for_few_calls(
        begin_blocks, cost, device_map, blocks._replace(order=None), starts, shared
    )
    following = xla_options.for_the_steps(
        run_blocks,
        first.out_info,
        device_map,
        blocks,
        shared,
        np.int32(0),
        is_family=device_map.width > 1,
    )
    return Program(
        device_map=device_map, shared=shared, first=first, following=following
    )


def progress_types(blocks: Block, shared: Shared) -> Progress:
    """The shapes and dtypes that such blocks have on the host. It compiles nothing."""

    def begun(blocks: Block, starts: Any, shared: Shared) -> Progress:
        progress = begin_blocks(DeviceMap((), 1), blocks, starts, shared)
        return optax.tree.unwrap_random_key_data(progress)

    return jax.eval_shape(begun, blocks, _start_types(blocks, shared), shared)


def begin_blocks(
    device_map: DeviceMap, blocks: Block, starts: Any, shared: Shared
) -> Progress:
    """`begin` for all blocks. `starts` has each one's result of `init`, if there is one."""

    def each(block: Block, start: Any, shared: Shared) -> Progress:
        work = shared.work
        if work.init is None:
            return begin(block, work.x0, shared)
        return begin(
            block, jax.tree.map(trees.with_keys, start, work.init.returns), shared
        )

    return device_map.map(each, (blocks, starts), shared)


def run_blocks(
    progress: Progress,
    device_map: DeviceMap,
    blocks: Block,
    shared: Shared,
    until: Array,
) -> Progress:
    """`advance` for all blocks."""

    def each(*arguments: Any) -> Progress:
        return advance(*arguments, unroll=device_map.unroll)  # type: ignore[misc]

    return device_map.map(each, (blocks, progress), shared, until)


def _read_blocks(
    device_map: DeviceMap, blocks: Block, progress: Progress, shared: Shared
) -> Any:
    return device_map.map(points, (blocks, progress), shared)


def _start_types(blocks: Block, shared: Shared) -> Any:
    if shared.work.init is None:
        return None
    point = jax.eval_shape(optax.tree.unwrap_random_key_data, shared.work.init.returns)
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((len(blocks.seed), *leaf.shape), leaf.dtype),
        point,
    )
