"""Algorithm 1 as one would write it by hand: in JAX, in NumPy and in C.

Each returns the last gaps. None has guards, statuses or a history.
"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia import Problem


def jax_loop(problem: Problem, step_sizes: np.ndarray, steps: int) -> Callable[[], Any]:
    """jit(vmap(scan))."""

    def run(s: jax.Array, x0: jax.Array, args: Any) -> jax.Array:
        def gap(x: jax.Array) -> jax.Array:
            return problem.fn(x, *args) - problem.f_min

        first_energy = gap(x0)

        def step(carry: Any, _: None) -> tuple[Any, None]:
            x, previous = carry
            energy = gap(x) + jnp.sum((x - previous) ** 2) / (2 * s)
            y = x + (1 - jnp.sqrt(energy / first_energy)) * (x - previous)
            return (y - s * jax.grad(gap)(y), x), None

        return gap(jax.lax.scan(step, (x0, x0), length=steps)[0][0])

    compiled = jax.jit(jax.vmap(run, in_axes=(0, None, None)))
    return functools.partial(
        compiled, *jax.device_put((step_sizes, problem.x0, problem.args))
    )


def numpy_loop(step_sizes: np.ndarray, steps: int) -> np.ndarray:
    """x^24 from 1: a Python loop over the steps, vectorized over the runs."""
    x = previous = np.ones_like(step_sizes)
    for _ in range(steps):
        energy = np.abs(x) ** 24 + (x - previous) ** 2 / (2 * step_sizes)
        y = x + (1 - np.sqrt(energy)) * (x - previous)
        x, previous = y - step_sizes * 24 * y * np.abs(y) ** 22, x
    return x**24


@functools.cache
def c_library() -> ctypes.CDLL | None:
    """flat.c, built for this machine, or None without a compiler that has OpenMP."""
    flags = ["-O3", "-march=native", "-fno-math-errno", "-fopenmp", "-shared", "-fPIC"]
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("flat.c"), f"{folder}/flat.so"
        for wide in (["-mavx512f", "-mprefer-vector-width=512"] * _has_avx512(), []):
            command = ["cc", *flags, *wide, str(source), "-o", target, "-lm"]
            if subprocess.run(command, check=False).returncode == 0:
                return ctypes.CDLL(target)
    return None


def _has_avx512() -> bool:
    info = Path("/proc/cpuinfo")
    return info.exists() and "avx512f" in info.read_text()


def c_loop(step_sizes: np.ndarray, steps: int) -> np.ndarray:
    """x^24 from 1, by flat.c."""
    library, gaps = c_library(), np.empty_like(step_sizes)
    assert library is not None
    library.last_gaps(step_sizes.ctypes, gaps.ctypes, len(step_sizes), steps)
    return gaps
