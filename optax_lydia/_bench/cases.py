"""The measurements of `optax-lydia bench`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

from optax_lydia._base import limits, platform
from optax_lydia._bench import jobs, timing
from optax_lydia._bench.report import Report, Row
from optax_lydia._bench.transformer import Transformer
from optax_lydia._optimizers.auto.optimizer import lydia_auto
from optax_lydia._optimizers.lydia import lydia
from optax_lydia._optimizers.lydia_adam import lydia_adam
from optax_lydia._optimizers.lydia_free import lydia_free
from optax_lydia._sweep.sweep import sweep

# The first of each is the baseline.
_OPTIMIZERS: dict[str, Any] = {
    "sgd": functools.partial(optax.sgd, momentum=0.9, nesterov=True),
    "adam": optax.adam,
    "lydia": lydia,
    "lydia_free": lydia_free,
    "lydia_adam": lydia_adam,
}
_TRAINERS: dict[str, Any] = {
    "adamw": functools.partial(optax.adamw, 1e-4),
    "lydia_adam": functools.partial(lydia_adam, 1e-4),
    "lydia_auto": lydia_auto,
}
_TUNED = ("lydia", "lydia_free")

# Its gradient is a matrix product, which outweighs an update as it does in real work.
_SWEEP_PROBLEM, _SWEEP_WORK = "log_sum_exp", 2**16
_DEFAULT_SIZES = (2**16, 2**20, 2**24)
# Parameters, gradients, state and temporaries of all the optimizers at once, in models.
_COPIES = 40
_STREAM_BYTES = 2**28


def measure(
    runs: Sequence[int],
    sizes: Sequence[int] | None,
    dtypes: Sequence[str],
    repeats: int,
    batch_size: int,
) -> Report:
    """Times sweeps of each width, and updates and training steps of each size and dtype."""
    sizes = _checked_sizes(sizes, dtypes)
    _check_batch_size(batch_size, sizes)
    cases = [functools.partial(_sweeps, count) for count in runs]
    for measurement in (_updates, functools.partial(_training, batch_size)):
        cases += [
            functools.partial(measurement, size, name)
            for name in dtypes
            for size in sizes
        ]
    rows = [
        row for case in tqdm(cases, desc="bench", unit="case") for row in case(repeats)
    ]
    versions = dict(platform.versions())
    return Report(
        device=platform.device(),
        versions=versions,
        repeats=repeats,
        rows=rows,
        bandwidth=_bandwidth(repeats),
    )


def _checked_sizes(sizes: Sequence[int] | None, dtypes: Sequence[str]) -> Sequence[int]:
    """The sizes that were asked for, or else those of the defaults that fit."""
    for name in dtypes:
        if jax.dtypes.canonicalize_dtype(name) != jnp.dtype(name):
            raise ValueError(f"This run has no {name}. Drop it from --dtypes.")
    widest = max(dtypes, key=lambda name: jnp.dtype(name).itemsize)
    limit = limits.device_memory() // (_COPIES * jnp.dtype(widest).itemsize)
    if sizes is None:
        return [size for size in _DEFAULT_SIZES if size <= limit // 2]
    if max(sizes, default=0) > limit:
        raise ValueError(
            f"The device's memory limits a {widest} model to {limit:,} parameters "
            "here. Lower --sizes."
        )
    return sizes


def _check_batch_size(batch_size: int, sizes: Sequence[int]) -> None:
    """Refuses a batch whose activations would take over half of the device's memory."""
    model = Transformer.of_size(max(sizes, default=1))
    limit = limits.device_memory() // 2 // model.activation_bytes
    if batch_size > limit:
        raise ValueError(
            f"The device's memory limits a batch to {limit:,} rows here. Lower "
            "--batch-size or --sizes."
        )


def _bandwidth(repeats: int) -> float:
    """The best rate, in bytes a second, of adding one large array to another in place."""
    size = min(_STREAM_BYTES, limits.device_memory() // 16)
    times = timing.race({"add": jobs.Stream(size // 4)}, repeats)["add"]
    return 3 * size / min(times.repeats)


def _sweeps(runs: int, repeats: int) -> Iterator[Row]:
    steps = max(_SWEEP_WORK // runs, 32)
    # A factory gets the general kernel, and one of these names the tuned one.
    methods = {("general", name): factory for name, factory in _OPTIMIZERS.items()}
    methods |= {("tuned", name): name for name in _TUNED}

    def job(method: Any) -> Any:
        sizes = np.geomspace(1e-4, 1e-2, runs)
        options: Any = {
            "methods": [method],
            "num_steps": steps,
            "record": 2,
            "tol": 0.0,
        }
        return functools.partial(sweep, _SWEEP_PROBLEM, sizes, **options)

    timings = timing.race(
        {key: job(method) for key, method in methods.items()}, repeats
    )
    for (kernel, name), times in timings.items():
        case = ("sweep", runs, times.result.dtype, name, kernel, _SWEEP_PROBLEM)
        yield _row(case, times, runs * steps)


def _updates(size: int, dtype: str, repeats: int) -> Iterator[Row]:
    updates = {
        name: jobs.Update(make(1e-3), [(size,)], dtype)
        for name, make in _OPTIMIZERS.items()
    }
    for name, times in timing.race(updates, repeats).items():
        row = _row(("update", size, dtype, name, "jit", "one leaf"), times, 1)
        yield row._replace(bytes_per_second=updates[name].bytes_moved / times.median)


def _training(batch_size: int, size: int, dtype: str, repeats: int) -> Iterator[Row]:
    model, contenders = Transformer.of_size(size), dict[tuple[str, str], Any]()
    for name, make in _TRAINERS.items():
        optimizer = make(weight_decay=0.01)
        step = jobs.TrainingStep(optimizer, model, batch_size, dtype)
        contenders[name, "step"] = step
        contenders[name, "update"] = jobs.Update(optimizer, step.shapes, dtype)
    timings = timing.race(contenders, repeats)
    work = f"transformer, {batch_size} x {model.length} tokens"
    for name in _TRAINERS:
        times = timings[name, "step"]
        case = ("train", step.parameters, dtype, name, "jit", work)
        yield _row(case, times, 1)._replace(
            tokens_per_second=batch_size * model.length / times.median,
            optimizer_share=timings[name, "update"].median / times.median,
        )


def _row(case: tuple[Any, ...], times: timing.Timing, steps: int) -> Row:
    kind, size, dtype, method, kernel, workload = case
    return Row(
        kind=kind,
        size=size,
        dtype=dtype,
        method=method,
        kernel=kernel,
        workload=workload,
        compile_seconds=times.compile,
        seconds=times.repeats,
        steps_per_second=steps / times.median,
        spread=times.spread,
    )
