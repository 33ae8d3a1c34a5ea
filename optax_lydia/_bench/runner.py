"""Going through the cases: checking each kind, timing it, and saving after every case."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from optax_lydia._base import failures, limits, platform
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
# For each method and kernel, the relative distance of the device's result from the host's.
_Differences = dict[tuple[str, str], float]


def measure(
    settings: Settings, kinds: Iterable[str], path: Path, earlier: Report | None
) -> Report:
    """Runs the cases that an earlier report lacks, and keeps the report at `path`."""
    for dtype in settings.dtypes:
        if jax.dtypes.canonicalize_dtype(dtype) != jnp.dtype(dtype):
            raise ValueError(f"This run has no {dtype}. Drop it from --dtypes.")
    host = _host()
    found = Report(
        device=platform.device(),
        versions=dict(platform.versions()),
        repeats=settings.repeats,
        rows=[],
        cases={},
        processor=f"{platform.processor()} ({limits.cores()} cores)",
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
        check = functools.partial(differences, kind, case.dtype)
        rows, problem = _attempt(case, settings.repeats, check)
        ended = {**(found.cases or {}), case.name: problem}
        found = found._replace(rows=found.rows + rows, cases=ended)
        report.save(found, path)
    return found


def _attempt(
    case: Case, repeats: int, differences: Callable[[], _Differences]
) -> tuple[list[Row], str | None]:
    """The timed and checked rows, or else why there are none."""
    # On a CPU, the system would end the process rather than refuse the memory.
    memory = limits.known_device_memory()
    if memory is not None and case.least_bytes > memory:
        needed, there = case.least_bytes / 2**30, memory / 2**30
        return [], f"It needs about {needed:,.1f} GiB, and the device has {there:,.1f}."
    try:
        rows = list(case.measure(repeats))
        return [_checked(row, differences()) for row in rows], None
    except Exception as error:
        if failures.is_out_of_memory(error):
            return [], "The device ran out of memory."
        if failures.is_unsupported(error):
            return [], f"The device cannot run it: {failures.first_line(error)}"
        raise


def _differences(host: Any, kind: str, dtype: str) -> _Differences:
    found = KINDS[kind].on_device(dtype)
    with jax.default_device(host):
        expected = KINDS[kind].on_host(dtype)
    return {
        key: float(np.linalg.norm(found[key] - right) / np.linalg.norm(right))
        for key, right in expected.items()
    }


def _checked(row: Row, differences: _Differences) -> Row:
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
    if earlier.processor is None:
        raise ValueError(
            "Cannot resume: an older release wrote this report, and measured differently. "
            "Choose another --out, or start anew with --overwrite."
        )
    for name in ("device", "processor", "versions", "repeats"):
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
