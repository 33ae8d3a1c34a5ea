"""The measurements of `optax-lydia bench`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from optax_lydia import problems
from optax_lydia._base import limits, platform
from optax_lydia._report import timing
from optax_lydia._report.bench_report import Report, Row
from optax_lydia._sweep.run import sweep

_SWEEP_STEPS = 20_000
# Parameters, gradients and state of all the optimizers at once, in models.
_COPIES = 20


def measure(
    runs: Sequence[int], sizes: Sequence[int], dtypes: Sequence[str], repeats: int
) -> Report:
    """Times sweeps of each batch size, and updates of each size and dtype."""
    _check_models(sizes, dtypes)
    cases = [functools.partial(_sweeps, count) for count in runs]
    cases += [
        functools.partial(_updates, size, name) for name in dtypes for size in sizes
    ]
    rows = [
        row for case in tqdm(cases, desc="bench", unit="case") for row in case(repeats)
    ]
    return Report(platform.device(), dict(platform.versions()), repeats, rows)


def _check_models(sizes: Sequence[int], dtypes: Sequence[str]) -> None:
    for name in dtypes:
        if jax.dtypes.canonicalize_dtype(name) != jnp.dtype(name):
            raise ValueError(f"This run has no {name}. Drop it from --dtypes.")
        limit = limits.device_memory() // (_COPIES * jnp.dtype(name).itemsize)
        if max(sizes, default=0) > limit:
            raise ValueError(
                f"The device's memory limits a {name} model to {limit:,} parameters "
                "here. Lower --sizes."
            )


def _sweeps(runs: int, repeats: int) -> Iterator[Row]:
    step_sizes = np.geomspace(1e-5, 1e-3, runs)
    methods: dict[str, Any] = {
        **timing.RIVALS,
        "lydia": "lydia",
        "lydia_free": "lydia_free",
    }
    jobs = {
        name: functools.partial(
            sweep,
            problems.get("flat"),
            step_sizes,
            methods={name: method},
            num_steps=_SWEEP_STEPS,
        )
        for name, method in methods.items()
    }
    for name, times in timing.race(jobs, repeats).items():
        yield _row(
            "sweep", runs, times.result.dtype, name, times, runs * _SWEEP_STEPS, None
        )


def _updates(size: int, dtype: str, repeats: int) -> Iterator[Row]:
    jobs = timing.update_jobs([(size,)], dtype)
    for name, times in timing.race(jobs, repeats).items():
        yield _row("update", size, dtype, name, times, 1, jobs[name].bytes_moved)


def _row(
    kind: str,
    size: int,
    dtype: str,
    method: str,
    times: timing.Timing,
    steps: int,
    bytes_moved: int | None,
) -> Row:
    return Row(
        kind=kind,
        size=size,
        dtype=dtype,
        method=method,
        compile_seconds=times.compile,
        seconds=times.repeats,
        steps_per_second=steps / times.median,
        bytes_per_second=None if bytes_moved is None else bytes_moved / times.median,
        spread=times.spread,
    )
