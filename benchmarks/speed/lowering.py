"""What an update compiles to, and how long that takes: python -m benchmarks.speed.lowering

The time is tracing, lowering and compiling together, on trees of shapes alone.
"""

import collections
import functools
import math
import re
import time
from collections.abc import Iterator
from typing import Any

import jax
import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia_auto

Shapes = list[tuple[int, ...]]
OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "Muon": optax.contrib.muon(1e-3),
    "lydia_auto": lydia_auto(),
}


def gpt(width: int, depth: int) -> Shapes:
    """The leaves of a model like GPT-2."""
    kernels = [(1, 3), (1, 1), (1, 4), (4, 1)]
    block: Shapes = [(rows * width, columns * width) for rows, columns in kernels]
    block += [(columns * width,) for _, columns in kernels] + 4 * [(width,)]
    return [(50257, width), (1024, width), (width,), (width,), *depth * block]


def traced(optimizer: Any, shapes: Shapes) -> Any:
    """An update and its application, with donated arguments."""

    def step(params: Any, state: Any, grads: Any, value: Any) -> Any:
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    state = jax.eval_shape(optimizer.init, params)
    return jax.jit(step, donate_argnums=(0, 1)).trace(params, state, params, 1.0)


def operations(optimizer: Any, shapes: Shapes) -> collections.Counter[str]:
    """Those of the update for CUDA, with all calls inlined, but no constant or return."""
    text = traced(optimizer, shapes).lower(lowering_platforms=("cuda",)).as_text()
    name = r'@("[^"]+"|[\w.]+)'
    bodies = {
        re.findall(name, body)[0]: body for body in text.split("\n  func.func ")[1:]
    }

    @functools.cache
    def count(function: str) -> collections.Counter[str]:
        body = re.sub(r"(applies |#)stablehlo\.\w+", "", bodies[function])
        own = re.findall(r"(?:stablehlo|chlo)\.(?!constant|return)(\w+)", body)
        calls = map(count, re.findall(f"call {name}", body))
        return sum(calls, collections.Counter(own))

    return count("main")


def operation_rows() -> Iterator[list[str]]:
    """For GPT-2 small."""
    for name, optimizer in OPTIMIZERS.items():
        counts = operations(optimizer, gpt(768, 12))
        yield [name, f"{counts.total():,}", str(counts["dot_general"])]


def compile_rows() -> Iterator[list[str]]:
    """For this machine."""
    for width, depth in ((256, 2), (768, 12)):
        shapes, seconds = gpt(width, depth), []
        for optimizer in OPTIMIZERS.values():
            jax.clear_caches()
            started = time.perf_counter()
            program = traced(optimizer, shapes).lower().compile()
            seconds.append(time.perf_counter() - started)
        scratch = program.memory_analysis().temp_size_in_bytes
        yield [
            f"{depth} blocks of width {width}",
            *(f"{each:.1f}" for each in seconds),
            f"{seconds[2] / seconds[1]:.1f}",
            f"{scratch / (4 * sum(map(math.prod, shapes))):.1f}",
        ]


if __name__ == "__main__":
    start(float32=True)
    print_table(["GPT-2 small, for CUDA", "operations", "products"], operation_rows())
    header = ["seconds to compile", *OPTIMIZERS, "to Muon", "temporaries"]
    print_table(header, compile_rows())
