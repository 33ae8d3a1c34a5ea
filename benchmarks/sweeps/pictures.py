"""The time to print, plot and rescore many problems: python -m benchmarks.sweeps.pictures"""

import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from benchmarks.common import print_table, start
from optax_lydia import Problem, sweep

# The most that get a row each, and two families.
COUNTS = (12, 40, 300)
COLUMNS = ("sweep", "print", "summary", "plot", "rescore", "select", "merge")


def quadratic(x: jnp.ndarray, curvatures: jnp.ndarray) -> jnp.ndarray:
    """The problems differ in their data alone, and so share their programs."""
    return jnp.sum(curvatures * x**2) / 2


def seconds(count: int) -> list[float]:
    """The time of the sweep, and then of each way to read it, as in `COLUMNS`."""
    problems = {
        f"condition {condition:.1f}": Problem(
            quadratic, np.ones(20), args=(np.geomspace(1, condition, 20),)
        )
        for condition in np.geomspace(10, 1e4, count)
    }
    methods, sizes = ["lydia", "nag", "gd"], np.geomspace(1e-5, 1, 16)
    times = [time.perf_counter()]
    result = sweep(problems, sizes, methods=methods, num_steps=1000)
    times.append(time.perf_counter())
    str(result)
    times.append(time.perf_counter())
    result.summary()
    times.append(time.perf_counter())
    with tempfile.TemporaryDirectory() as folder:
        result.plot(Path(folder, "sweep.png"))
    times.append(time.perf_counter())
    result.rescore(tol=1e-3, f_min=None)
    times.append(time.perf_counter())
    parts = result.select(methods=methods[:1]), result.select(methods=methods[1:])
    times.append(time.perf_counter())
    parts[0].merge(parts[1])
    times.append(time.perf_counter())
    return np.diff(times).tolist()


if __name__ == "__main__":
    start()
    print_table(
        ["seconds, for problems", *COLUMNS],
        [[count, *(f"{s:.2f}" for s in seconds(count))] for count in COUNTS],
    )
