"""What updates and sweeps compile to for an H100. `make benchmarks` runs it.

These are counts from compiling. None of them is a time on a GPU.
"""

import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.common import print_table, start
from benchmarks.speed import compiling, h100
from benchmarks.sweeps import cases
from optax_lydia import Problem
from optax_lydia._bench import by_hand

STEPS, SIZES = 10_000, np.geomspace(1e-5, 1e-3, 256, dtype=np.float32)


def of_update(optimizer: Any, shapes: compiling.Shapes) -> tuple[float, float]:
    """The kernels for each leaf, and the peak memory in multiples of the model."""
    step, arguments = compiling.update(optimizer, shapes)
    program = h100.Program(step, *arguments, donate_argnums=(0, 1))
    model_bytes = 4 * sum(map(math.prod, shapes))
    return program.kernels / len(shapes), program.peak_bytes / model_bytes


def step_kernels(program: h100.Program, trip_count: int) -> int:
    """The kernels in the body of the loop that has this trip count."""
    (loop,) = (loop for loop in program.loops if loop.trip_count == trip_count)
    assert loop.is_innermost, "The host waits inside a step."
    return loop.kernels


def of_sweep(problem: Problem, method: Any) -> tuple[int, int]:
    """The kernels in a step of a sweep, and in one of the hand-written loop."""
    swept = h100.of_sweep(problem, SIZES, methods=[method], num_steps=STEPS).program
    loop = by_hand.over_step_sizes(problem.fn, method, STEPS)
    looped = h100.Program(loop, SIZES, problem.x0, problem.args)
    return step_kernels(swept, 32), step_kernels(looped, STEPS)


def update_rows() -> Iterator[list[str]]:
    """For GPT-2 small."""
    for name, optimizer in compiling.OPTIMIZERS.items():
        jax.clear_caches()
        started = time.perf_counter()
        figures = of_update(optimizer, compiling.gpt(768, 12))
        yield [name, *(f"{x:.1f}" for x in (*figures, time.perf_counter() - started))]


def sweep_rows() -> Iterator[list[str]]:
    """For the problems of the table of speeds."""
    for name, problem in cases.PROBLEMS.items():
        counts = (of_sweep(problem, method) for method in cases.METHODS.values())
        yield [name, *(f"{ours} / {theirs}" for ours, theirs in counts)]


if __name__ == "__main__":
    start(float32=True)
    header = ["kernels for each leaf", "peak memory, in models", "seconds to compile"]
    print_table(["one update", *header], update_rows())
    print_table(["kernels in a step, sweep / by hand", *cases.METHODS], sweep_rows())
