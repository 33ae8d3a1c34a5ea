"""Timing that `optax-lydia bench` and the scripts in benchmarks/ share."""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

K = TypeVar("K")

# A sample lasts this long, so that the one wait at its end does not show.
_SAMPLE_SECONDS = 0.05
_COMPILE_EVENTS = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)


class Timing(NamedTuple):
    """The times of one job, in seconds."""

    compile: float  # lowering and compiling, as JAX reports them during the warm-up
    repeats: list[float]
    result: Any
    calls: int = 1  # behind each of the repeats, which are seconds for one call

    @property
    def median(self) -> float:
        """The typical time of a call."""
        return statistics.median(self.repeats)

    @property
    def spread(self) -> float:
        """The interquartile range of the repeats, as a share of their median."""
        low, _, high = statistics.quantiles(self.repeats, method="inclusive")
        return (high - low) / self.median


def race(jobs: Mapping[K, Callable[[], Any]], repeats: int) -> dict[K, Timing]:
    """Warms each job up, then times them in turns, so that noise hits all alike."""
    return _in_turns(jobs, {name: warm_up(job) for name, job in jobs.items()}, repeats)


def race_steadily(
    jobs: Mapping[K, Callable[[], Any]],
    repeats: int,
    periods: Mapping[K, int] | None = None,
) -> dict[K, Timing]:
    """`race`, in which a sample spans many calls, and whole periods of a job's work."""
    timings = {}
    for name, job in jobs.items():
        first, period = warm_up(job), periods[name] if periods else 1
        wanted = _SAMPLE_SECONDS / seconds_per_call(job, 1)
        timings[name] = first._replace(calls=period * math.ceil(wanted / period))
    return _in_turns(jobs, timings, repeats)


def seconds_per_call(job: Callable[[], Any], calls: int) -> float:
    """Over calls in a row, of which only the last is waited for."""
    start = time.perf_counter()
    for _ in range(calls - 1):
        job()
    jax.block_until_ready(job())
    return (time.perf_counter() - start) / calls


def _in_turns(
    jobs: Mapping[K, Callable[[], Any]], timings: dict[K, Timing], repeats: int
) -> dict[K, Timing]:
    for _ in range(repeats):
        for name, job in jobs.items():
            timings[name].repeats.append(seconds_per_call(job, timings[name].calls))
    return timings


def warm_up(job: Callable[[], Any]) -> Timing:
    """One call, and the time that it spends compiling."""
    durations = []

    def listen(event: str, duration_secs: float, **kwargs: Any) -> None:
        if event in _COMPILE_EVENTS:
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = jax.block_until_ready(job())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return Timing(sum(durations), [], result)
