"""The time that the picture of many problems takes: python -m benchmarks.sweeps.pictures"""

import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from benchmarks.common import print_table, start
from optax_lydia import Problem, sweep

PROBLEMS = 40


def quadratic(x: jnp.ndarray, curvatures: jnp.ndarray) -> jnp.ndarray:
    """The problems differ in their data alone, and so share their programs."""
    return jnp.sum(curvatures * x**2) / 2


if __name__ == "__main__":
    start()
    problems = {
        f"condition {condition:.0f}": Problem(
            quadratic, np.ones(20), args=(np.geomspace(1, condition, 20),)
        )
        for condition in np.geomspace(10, 1e4, PROBLEMS)
    }
    methods, sizes = ["lydia", "nag", "gd"], np.geomspace(1e-5, 1, 16)
    started = time.perf_counter()
    result = sweep(problems, sizes, methods=methods, num_steps=1000)
    swept = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result.plot(Path(folder, "sweep.png"))
    seconds = (swept - started, time.perf_counter() - swept)
    print_table(
        ["problems", "sweep s", "plot s"], [[PROBLEMS, *(f"{s:.1f}" for s in seconds)]]
    )
