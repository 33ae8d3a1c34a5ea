"""Families, first calls and large sweeps: python -m benchmarks.sweeps.families"""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.common import in_a_new_process, print_table, start
from benchmarks.sweeps import cases
from optax_lydia import Problem, sweep
from optax_lydia._bench import by_hand
from optax_lydia._bench.timing import race

Job = Callable[[], Any]
REPEATS = 5
METHODS: dict[str, Any] = {
    name: cases.METHODS[name] for name in ("lydia", "momentum")
} | {"adam": optax.adam}


def squares(x: Any, matrix: Any, targets: Any) -> Any:
    """The loss of a least-squares problem."""
    return jnp.mean((matrix @ x - targets) ** 2) / 2


def family(
    loss: Any,
    shape: tuple[int, int, int],
    sizes: int,
    steps: int,
    closures: bool = False,
) -> tuple[Job, Job]:
    """A sweep of problems x rows x columns, and the same by hand. Both give last losses."""
    random = np.random.default_rng(0)
    data = random.normal(size=shape), np.sign(random.normal(size=shape[:2]))
    x0, step_sizes = np.zeros(shape[2]), np.geomspace(1e-3, 0.1, sizes)
    problems = [Problem(loss, x0, args=pair) for pair in zip(*data, strict=True)]
    if closures:
        problems = [Problem(lambda x, p=p: loss(x, *p.args), x0) for p in problems]
    loops = [jax.jit(by_hand.over_a_family(loss, m, steps)) for m in METHODS.values()]
    return (
        lambda: sweep(problems, step_sizes, methods=METHODS, num_steps=steps).last_loss,
        lambda: np.stack([loop(step_sizes, x0, data) for loop in loops], axis=1),
    )


def five_methods(name: str) -> tuple[Job, Job]:
    """A short sweep of one of `speed`'s problems, and five hand-written loops."""
    problem, sizes, steps = cases.PROBLEMS[name], np.geomspace(1e-5, 1e-4, 32), 1000
    methods = cases.METHODS.values()
    loops = [jax.jit(by_hand.over_step_sizes(problem.fn, m, steps)) for m in methods]
    return (
        lambda: sweep(problem, sizes, methods=cases.METHODS, num_steps=steps).last_loss,
        lambda: np.stack([loop(sizes, problem.x0, problem.args) for loop in loops])[
            None
        ],
    )


FAMILIES = {
    "200 logistic regressions of 40 × 6, 6 step sizes, 600 steps": functools.partial(
        family, cases.logistic, (200, 40, 6), 6, 600
    ),
    "2,000 of them": functools.partial(family, cases.logistic, (2000, 40, 6), 6, 600),
    "300 least squares of 30 × 10, 8 step sizes, 2,000 steps": functools.partial(
        family, squares, (300, 30, 10), 8, 2000
    ),
    "the same as closures": functools.partial(
        family, squares, (300, 30, 10), 8, 2000, True
    ),
}
FIRST_CALLS = FAMILIES | {
    f"five methods on {name}": functools.partial(five_methods, name)
    for name in ("Rosenbrock, 2", "logistic, 40 × 6", "network, 64 × 8 × 16")
}


def first_seconds(name: str, side: int) -> float:
    """The least of two new processes, compiling included."""
    argument = f"{side}{name}"
    outputs = (
        in_a_new_process("benchmarks.sweeps.families", argument) for _ in range(2)
    )
    return min(float(output.split()[-1]) for output in outputs)


def rows() -> Iterator[list[str]]:
    """Seconds and ratios. Later calls take turns in this process."""
    for name, make in FIRST_CALLS.items():
        ours, theirs = (first_seconds(name, side) for side in (0, 1))
        cells = [name, f"{ours:.1f} / {theirs:.1f} = {ours / theirs:.2f}", "-"]
        if name in FAMILIES:
            swept, looped = race(dict(enumerate(make())), REPEATS).values()
            np.testing.assert_allclose(swept.result, looped.result, rtol=0.02)
            ours, theirs = min(swept.repeats), min(looped.repeats)
            cells[2] = f"{ours:.2f} / {theirs:.2f} = {ours / theirs:.2f}"
        yield cells


if __name__ == "__main__":
    start(float32=True)
    if sys.argv[1:]:
        job = FIRST_CALLS[sys.argv[1][1:]]()[int(sys.argv[1][0])]
        jax.block_until_ready(jnp.zeros(1))
        began = time.perf_counter()
        job()
        print(time.perf_counter() - began)
    else:
        print_table(["seconds, sweep / by hand", "first call", "later calls"], rows())
