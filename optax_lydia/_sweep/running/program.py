"""The kernel, compiled for a stack of blocks that is spread over the local devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_lydia._base import tracing
from optax_lydia._sweep.kernel.block import (
    Block,
    Progress,
    Shared,
    advance,
    begin,
    points,
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Spread:
    """What a program is compiled for, besides its inputs."""

    devices: tuple[Any, ...]  # none under a mesh of the user's, which then places all
    unroll: int

    def place(self, shared: Any) -> Any:
        """Copies the user's arrays to each device, once for all pieces."""
        if len(self.devices) <= 1:
            return jax.device_put(shared, *self.devices)
        return jax.device_put(shared, NamedSharding(self._mesh(), PartitionSpec()))

    def map(
        self, fn: Callable[..., Any], stacked: tuple[Any, ...], *common: Any
    ) -> Any:
        """`fn(*block's part, *common)` for each block. A device takes its own in turn."""

        def in_turn(stacked: tuple[Any, ...], common: tuple[Any, ...]) -> Any:
            return jax.lax.map(lambda part: fn(*part, *common), stacked)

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

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("blocks",))


class Memory(NamedTuple):
    """The bytes that a call needs on one device."""

    shared: int  # the data
    held: int  # the states and curves of all its blocks
    scratch: int  # the running block's activations and other temporaries


class Program(NamedTuple):
    """The compiled code for stacks of one shape."""

    spread: Spread
    shared: Shared
    first: Any
    following: Any

    def begin(self, blocks: Block) -> Progress:
        """The blocks before their first step."""
        return self.first(*jax.tree.leaves((blocks, self.shared)))

    def advance(self, blocks: Block, progress: Progress, until: int) -> Progress:
        """The blocks at step `until`. It uses up `progress`."""
        arguments = (progress, blocks, self.shared, np.int32(until))
        return jax.block_until_ready(self.following(*jax.tree.leaves(arguments)))

    def points(self, blocks: Block, progress: Progress) -> tuple[Any, Any, Any]:
        """`points` for all blocks."""
        return tracing.compiled(
            _read_blocks, self.spread, blocks, progress, self.shared
        )

    def memory(self) -> Memory | None:
        """What the compiler says that the steps need, if it does say."""
        analysis = self.following.memory_analysis()
        if analysis is None:
            return None
        held = analysis.output_size_in_bytes
        shared = analysis.argument_size_in_bytes - analysis.alias_size_in_bytes
        return Memory(shared, held, analysis.temp_size_in_bytes)


def compiled(spread: Spread, blocks: Block, shared: Shared) -> Program:
    """Compiles for blocks like these, or finds the code of an earlier sweep."""
    # XLA stops at 256-bit vectors by default. CPUs without wider ones ignore this.
    on_cpu = jax.default_backend() == "cpu"
    options = {"xla_cpu_prefer_vector_width": 512} if on_cpu else {}
    first = tracing.executable(begin_blocks, spread, blocks, shared)
    following = tracing.executable(
        run_blocks,
        *(first.out_info, spread, blocks, shared, np.int32(0)),
        donate_argnums=tuple(range(len(jax.tree.leaves(first.out_info)))),
        compiler_options=options,
    )
    return Program(spread, shared, first, following)


def begin_blocks(spread: Spread, blocks: Block, shared: Shared) -> Progress:
    """`begin` for all blocks."""
    return spread.map(begin, (blocks,), shared)


def run_blocks(
    progress: Progress, spread: Spread, blocks: Block, shared: Shared, until: Array
) -> Progress:
    """`advance` for all blocks."""

    def each(*arguments: Any) -> Progress:
        return advance(*arguments, unroll=spread.unroll)  # type: ignore[misc]

    return spread.map(each, (blocks, progress), shared, until)


def _read_blocks(
    spread: Spread, blocks: Block, progress: Progress, shared: Shared
) -> Any:
    return spread.map(points, (blocks, progress), shared)
