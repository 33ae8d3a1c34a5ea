"""The time of a warm `sweep` over that of a hand-written jit(vmap(scan)).

Run python -m benchmarks.sweeps.speed. Both sides have JAX's default settings, so one CPU
device. The loop keeps only its last loss, and the sweep its 200 records and its statuses.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.sweeps import cases
from optax_lydia import Problem, sweep
from optax_lydia._bench import by_hand, timing

RUNS = (16, 1024)
# The hand-written loop takes about so long, and at least the command's default of steps.
SECONDS, LEAST_STEPS = 0.3, 2000
REPEATS = 3


def ratio(problem: Problem, method: Any, runs: int) -> float:
    """The least times of calls in turns. The step sizes are so small that no run diverges."""
    sizes = np.geomspace(1e-7, 3e-6, runs)
    arguments = jax.device_put((sizes, problem.x0, problem.args))

    def loop(steps: int) -> Any:
        return jax.jit(by_hand.over_step_sizes(problem.fn, method, steps))

    trial = functools.partial(loop(trial_steps := 2**17 // runs), *arguments)
    timing.warm_up(trial)
    step_seconds = timing.seconds_per_call(trial, 1) / trial_steps
    steps = max(math.ceil(SECONDS / step_seconds), LEAST_STEPS)
    jobs: dict[str, Any] = {
        "sweep": lambda: (
            sweep(problem, sizes, methods=[method], num_steps=steps).last_loss
        ),
        "loop": functools.partial(loop(steps), *arguments),
    }
    is_long = steps * step_seconds > 3 * SECONDS
    ours, theirs = timing.race(jobs, 1 if is_long else REPEATS).values()
    first = float(problem.fn(problem.x0, *problem.args))
    np.testing.assert_allclose(ours.result[0, 0], theirs.result, 0.05, 0.01 * first)
    return min(ours.repeats) / min(theirs.repeats)


def rows(problems: dict[str, Problem], methods: dict[str, Any]) -> Iterator[list[str]]:
    """Along each row and each column, float32 and float64 take turns."""
    found = []
    for (i, (name, problem)), (k, runs) in itertools.product(
        enumerate(problems.items()), enumerate(RUNS)
    ):
        cells = []
        for j, method in enumerate(methods.values()):
            with jax.enable_x64(is_wide := (i + j + k) % 2 == 1):
                found.append(ratio(problem, method, runs))
            cells.append(f"{found[-1]:.2f}{'†' * is_wide}")
        jax.clear_caches()
        yield [name, f"{runs:,}", *cells]
    mean = f"**{geometric_mean(np.array(found)):.2f}**, at worst {max(found):.2f}"
    yield ["geometric mean", "", mean, *[""] * (len(methods) - 1)]


if __name__ == "__main__":
    start(float32=True)
    for problems, methods in (
        (cases.PROBLEMS, cases.METHODS),
        (cases.OTHER_PROBLEMS, cases.OTHER_METHODS),
    ):
        print_table(["† in float64", "runs", *methods], rows(problems, methods))
