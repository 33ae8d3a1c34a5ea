"""The speed and scaling of `sweep`: python -m benchmarks.sweeps.speed"""

import dataclasses
import functools
import resource
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.common import in_a_new_process, print_table, start
from benchmarks.sweeps import families, peers
from optax_lydia import Problem, lydia, lydia_free, problems, sweep
from optax_lydia._bench.timing import race

REPEATS = 9
# A user's own function, which the package knows nothing about.
FLAT = Problem(lambda x: jnp.sum(x**24), np.ones(1))


def ours(problem: Problem, step_sizes: np.ndarray, steps: int) -> Callable[[], Any]:
    """The public call, with its checks, statuses and 200 records."""
    return lambda: sweep(problem, step_sizes, num_steps=steps).last_gap[0, 0]


def compare(
    name: str, problem: Problem, step_sizes: np.ndarray, steps: int, **others: Any
) -> list[str]:
    """Races `sweep` against the hand-written loop, and checks that they agree."""
    jobs: dict[str, Any] = {
        "sweep": ours(problem, step_sizes, steps),
        "jax": peers.jax_loop(problem, step_sizes, steps),
        **{
            key: functools.partial(loop, step_sizes, steps)
            for key, loop in others.items()
        },
    }
    timings = race(jobs, REPEATS)
    mine, first_gap = timings["sweep"], float(problem.fn(problem.x0, *problem.args))
    for timing in timings.values():
        np.testing.assert_allclose(
            np.where(np.isfinite(timing.result), timing.result, np.nan),
            mine.result,
            rtol=1e-4,
            atol=1e-12 * first_gap,
        )
    return [
        name,
        f"{len(step_sizes):,} × {steps:,}",
        f"{mine.median / len(step_sizes) / steps * 1e9:,.2f} ± {mine.spread:.0%}",
        *(
            f"{timings[key].median / mine.median:.2f}" if key in timings else "-"
            for key in ("jax", "c", "numpy")
        ),
        f"{mine.compile:.2f} / {timings['jax'].compile:.2f}",
    ]


def speed_rows() -> Iterator[list[str]]:
    """Cheap functions at three batch sizes, then real data."""
    loops = {"numpy": peers.numpy_loop}
    if peers.c_library():
        loops["c"] = peers.c_loop
    for runs, steps in ((16, 1_000_000), (256, 100_000), (4096, 20_000)):
        yield compare("x^24", FLAT, np.geomspace(1e-5, 1e-3, runs), steps, **loops)
    quartic = problems.get("quartic")
    yield compare("quartic", quartic, np.geomspace(1e-4, 5e-2, 4096), 5_000)

    logistic = problems.get("breast_cancer_logistic")
    assert logistic.smoothness is not None
    sizes = np.geomspace(1e-2, 1, 256) / logistic.smoothness
    yield compare("logistic regression", logistic, sizes, 1_000)

    squares = problems.get("breast_cancer_least_squares")
    assert squares.smoothness is not None
    sizes = (
        np.r_[np.geomspace(1e-2, 1, 128), np.geomspace(3, 300, 128)]
        / squares.smoothness
    )
    yield compare("least squares, half diverging", squares, sizes, 4_000)


def kernel_rows() -> Iterator[list[str]]:
    """By name, LYDIA gets a stepper of its own. As a factory it gets the general one."""
    for name, steps in (
        ("flat", 20_000),
        ("ill_conditioned", 500),
        ("log_sum_exp", 200),
    ):
        run = functools.partial(
            sweep,
            problems.get(name),
            np.geomspace(1e-4, 1e-3, 256),
            num_steps=steps,
            record=2,
        )
        cells = []
        for factory in (lydia, lydia_free):
            ways: list[Any] = [factory.__name__, factory]
            jobs = {way: functools.partial(run, methods=[way]) for way in ways}
            tuned, general = race(jobs, REPEATS).values()
            cells.append(f"{general.median / tuned.median:.2f}")
        yield [name, *cells]


def scaling_rows() -> Iterator[list[str]]:
    """Ten times the runs, the steps or the parameters, against the usual size."""

    def job(runs: int, steps: int, size: int) -> Callable[[], Any]:
        problem = dataclasses.replace(FLAT, x0=np.linspace(1, 0.5, size))
        return ours(problem, np.geomspace(1e-5, 1e-3, runs), steps)

    cases = {
        "runs: 4,096 to 40,960": ((4096, 20_000, 1), (40_960, 20_000, 1)),
        "steps: 20,000 to 200,000": ((4096, 20_000, 1), (4096, 200_000, 1)),
        "parameters: 100 to 1,000": ((256, 2_000, 100), (256, 2_000, 1_000)),
    }
    for name, (usual, large) in cases.items():
        timings = race({"usual": job(*usual), "large": job(*large)}, REPEATS)
        yield [name, f"{timings['large'].median / timings['usual'].median:.1f}"]
    yield ["steps: peak memory", f"{peak_memory(200_000) / peak_memory(20_000):.2f}"]


def peak_memory(steps: int) -> int:
    """The peak resident memory of a new process that sweeps 4,096 runs."""
    return int(in_a_new_process("benchmarks.sweeps.speed", str(steps)).split()[-1])


if __name__ == "__main__":
    start()
    if sys.argv[1:]:
        ours(FLAT, np.geomspace(1e-5, 1e-3, 4096), int(sys.argv[1]))()
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    else:
        header = [
            "work",
            "runs × steps",
            "ns per run and step",
            "× JAX",
            "× C",
            "× NumPy",
        ]
        print_table([*header, "compile s, ours / JAX"], speed_rows())
        print_table(["general to tuned", "lydia", "lydia_free"], kernel_rows())
        print_table(["ten times the", "ratio"], scaling_rows())
        header = ["300 problems", "first call, s", "later call, s", "memory added, MiB"]
        print_table(header, families.rows())
