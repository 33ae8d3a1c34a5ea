"""Compiling for an H100 on a machine that has no GPU, and reading the optimized program.

It needs the environment that `make test-gpu-compile` installs, and the variables that it
sets. It gives counts, and never a time on a GPU.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from optax_lydia import sweep
from optax_lydia._base import platform
from optax_lydia._sweep.running import compiled
from optax_lydia._sweep.running.kernel import Position

# NVIDIA's figures for an H100 SXM, under the names of XLA's GpuDeviceInfoProto.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_LAUNCH = re.compile(r"[\])}] (fusion|custom-call|copy|sort)\(")


class Loop(NamedTuple):
    """A `while` of the optimized program."""

    kernels: int  # that its own body launches in each iteration
    trip_count: int | None  # Without one, the host waits in each iteration.
    is_innermost: bool  # whether it holds no loop and no branch


class Program:
    """A function, compiled for arguments of these types."""

    def __init__(
        self,
        fn: Callable[..., Any],
        *args: Any,
        triton: bool = True,
        **jit_options: Any,
    ) -> None:
        """Without `triton`, all matrix products go to cuBLAS."""
        types = jax.tree.map(_on_the_gpu, args)
        lowered = jax.jit(fn, **jit_options).lower(*types)
        # Autotuning would have to run kernels.
        options: Any = {
            "xla_gpu_autotune_level": 0,
            "xla_gpu_enable_triton_gemm": triton,
        }
        executable: Any = lowered.compile(options)
        self.memory = executable.memory_analysis()
        self._bodies: dict[str, list[str]] = {}
        for line in executable.as_text().splitlines():
            if header := re.match(r"(ENTRY )?%([\w.-]+) \(.*\{$", line):
                body = self._bodies["ENTRY" if header[1] else header[2]] = []
            elif self._bodies and line.startswith(" "):
                body.append(line)

    @property
    def kernels(self) -> int:
        """How many it launches outside its loops and branches."""
        return _launches(self._bodies["ENTRY"])

    @property
    def peak_bytes(self) -> int:
        """Those of its arguments, results and temporaries together."""
        held = self.memory.argument_size_in_bytes + self.memory.output_size_in_bytes
        return held - self.memory.alias_size_in_bytes + self.memory.temp_size_in_bytes

    @property
    def loops(self) -> list[Loop]:
        """All its loops, at any depth."""
        found = []
        for line in (line for body in self._bodies.values() for line in body):
            if loop := re.search(r" while\(.*body=%([\w.-]+)", line):
                body = self._bodies[loop[1]]
                count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                is_outer = any(re.search(r" (while|conditional)\(", op) for op in body)
                trips = int(count[1]) if count else None
                found.append(Loop(_launches(body), trips, not is_outer))
        return found


class Sweep(NamedTuple):
    """The program that takes a sweep's steps."""

    program: Program
    shape: tuple[int, ...]  # member x block x run


def of_sweep(*args: Any, **options: Any) -> Sweep:
    """The first program of `sweep(*args, **options)`, with an accelerator's choices."""

    def stop(target: compiled.Target, inputs: compiled.Inputs, pool: Any) -> None:
        raise _Planned(target, inputs)

    try:
        with (
            as_on_an_accelerator(),
            mock.patch.object(compiled, "start_compiling", stop),
        ):
            sweep(*args, **options)
    except _Planned as planned:
        target, inputs = planned.args
    starts = compiled.start_types(inputs.blocks, inputs.shared.work)
    progress = jax.eval_shape(compiled.begin_blocks, inputs, starts, target)
    zero = np.int32(0)
    arguments = progress, inputs, Position(zero, zero), zero, target
    program = Program(compiled.run_blocks, *arguments, donate_argnums=0)
    return Sweep(program, inputs.blocks.wanted.shape)


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Makes the package plan as it would for one GPU."""
    first = jax.local_devices()[:1]
    with (
        mock.patch.object(platform, "is_accelerator", lambda: True),
        mock.patch.object(jax, "local_devices", lambda: first),
        mock.patch.object(jax, "device_count", lambda: 1),
    ):
        yield


class _Planned(BaseException):
    """Ends a sweep before it compiles. A sweep would try to recover from an `Exception`."""


def _launches(body: list[str]) -> int:
    return sum(_LAUNCH.search(line) is not None for line in body)


def _on_the_gpu(leaf: Any) -> jax.ShapeDtypeStruct:
    like = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(
        like.shape, like.dtype, sharding=_sharding(), weak_type=like.weak_type
    )


@functools.cache
def _sharding() -> jax.NamedSharding:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" device_description_str: "H100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    )
    jax.devices()  # This loads the plugin.
    gpu = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    )
    return jax.NamedSharding(jax.sharding.Mesh(gpu.devices, ("gpu",)), jax.P())
