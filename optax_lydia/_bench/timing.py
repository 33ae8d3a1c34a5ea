"""Timing that `optax-lydia bench` and the scripts in benchmarks/ share."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

K = TypeVar("K")

_COMPILE_EVENTS = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)


class Timing(NamedTuple):
    """The times of one job, in seconds."""

    compile: float  # lowering and compiling, as JAX reports them during the warm-up
    repeats: list[float]
    result: Any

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
    timings = {name: _warm_up(job) for name, job in jobs.items()}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = time.perf_counter()
            jax.block_until_ready(job())
            timings[name].repeats.append(time.perf_counter() - start)
    return timings


def _warm_up(job: Callable[[], Any]) -> Timing:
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
