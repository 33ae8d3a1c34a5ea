"""Going through the cases: checking each kind, timing it, and saving after every case."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from optax_lydia._base import limits, platform
from optax_lydia._bench import fits, jobs, report, sweeps, timing, training, updates
from optax_lydia._bench.kinds import Case
from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import Report, Row

KINDS = {
    "sweep": sweeps.KIND,
    "update": updates.KIND,
    "fit": fits.KIND,
    "train": training.KIND,  # It takes longest, so a run that is cut short has the rest.
}
_STREAM_BYTES = 2**28


def measure(
    settings: Settings, kinds: Iterable[str], path: Path, earlier: Report | None
) -> Report:
    """Runs the cases that an earlier report lacks, and keeps the report at `path`."""
    for dtype in settings.dtypes:
        if jax.dtypes.canonicalize_dtype(dtype) != jnp.dtype(dtype):
            raise ValueError(f"This run has no {dtype}. Drop it from --dtypes.")
    host = _host()
    found = Report(
        platform.device(), dict(platform.versions()), settings.repeats, [], cases={}
    )
    if earlier is None:
        found = found._replace(bandwidth=_bandwidth(settings.repeats))
    else:
        _check_same_setup(earlier, found)
        found = earlier
    differences = functools.cache(functools.partial(_differences, host))

    cases = [(kind, case) for kind in kinds for case in KINDS[kind].cases(settings)]
    left = [
        (kind, case) for kind, case in cases if case.name not in (found.cases or {})
    ]
    for kind, case in tqdm(
        left, "bench", unit="case", initial=len(cases) - len(left), total=len(cases)
    ):
        rows, problem = _timed(case, settings.repeats)
        if rows:
            rows = [_checked(row, differences(kind, case.dtype)) for row in rows]
        ended = {**(found.cases or {}), case.name: problem}
        found = found._replace(rows=found.rows + rows, cases=ended)
        report.save(found, path)
    return found


def _timed(case: Case, repeats: int) -> tuple[list[Row], str | None]:
    """The rows, or else why there are none."""
    # On a CPU, the system would end the process rather than refuse the memory.
    if case.least_bytes > (memory := limits.device_memory()):
        needed, there = case.least_bytes / 2**30, memory / 2**30
        return [], f"It needs about {needed:,.1f} GiB, and the device has {there:,.1f}."
    try:
        return list(case.measure(repeats)), None
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            return [], "The device ran out of memory."
        raise


def _differences(host: Any, kind: str, dtype: str) -> dict[tuple[str, str], float]:
    """For each method, the distance of the device's result from the host's, relative."""
    found = KINDS[kind].on_device(dtype)
    with jax.default_device(host):
        expected = KINDS[kind].on_host(dtype)
    return {
        key: float(np.linalg.norm(found[key] - right) / np.linalg.norm(right))
        for key, right in expected.items()
    }


def _checked(row: Row, differences: dict[tuple[str, str], float]) -> Row:
    """A row agrees if half of the digits do, or as many as its kind can be held to."""
    difference = differences[row.method, row.kernel]
    half_the_digits = 2 * float(jnp.finfo(row.dtype).eps) ** 0.5
    tolerance = max(half_the_digits, KINDS[row.kind].least_tolerance)
    return row._replace(
        difference=difference if np.isfinite(difference) else None,
        agrees=difference <= tolerance and row.agrees is not False,
    )


def _host() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise ValueError(
            "bench checks the device against the host's CPU, which JAX was told not to "
            "use. Add cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
        ) from error


def _check_same_setup(earlier: Report, now: Report) -> None:
    if earlier.cases is None:
        raise ValueError(
            "Cannot resume: an older release wrote this report, and measured differently. "
            "Choose another --out, or start anew with --overwrite."
        )
    for name in ("device", "versions", "repeats"):
        if (old := getattr(earlier, name)) != (new := getattr(now, name)):
            raise ValueError(
                f"Cannot resume: the report has the {name} {old}, and this run {new}. "
                "Restore that, choose another --out, or start anew with --overwrite."
            )


def _bandwidth(repeats: int) -> float:
    """The best rate, in bytes a second, of adding one large array to another in place."""
    size = min(_STREAM_BYTES, limits.device_memory() // 16)
    times = timing.race_steadily({"add": jobs.Stream(size // 4)}, repeats)["add"]
    return 3 * size / min(times.repeats)
