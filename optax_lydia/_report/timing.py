"""Timing that `optax-lydia bench` and the scripts in benchmarks/ share."""

import functools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from optax_lydia._optimizers.lydia import lydia
from optax_lydia._optimizers.lydia_free import lydia_free

_COMPILE_EVENTS = (
    "/jax/core/compile/jaxpr_to_mlir_module_duration",
    "/jax/core/compile/backend_compile_duration",
)

Shapes = Sequence[tuple[int, ...]]

# Optax's optimizers that LYDIA is timed beside. SGD is the baseline.
RIVALS: dict[str, Any] = {
    "sgd": functools.partial(optax.sgd, momentum=0.9, nesterov=True),
    "adam": optax.adam,
}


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


def race(jobs: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, Timing]:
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


class UpdateJob:
    """One `update` and `apply_updates` for each call, with params and state donated."""

    def __init__(
        self, optimizer: optax.GradientTransformation, shapes: Shapes, dtype: DTypeLike
    ) -> None:
        update = optax.with_extra_args_support(optimizer).update

        def step(params: Any, state: Any, grads: Any, value: Any) -> tuple[Any, Any]:
            updates, state = update(grads, state, params, value=value)
            return optax.apply_updates(params, updates), state

        params = [
            jax.random.normal(jax.random.key(0), shape, dtype) for shape in shapes
        ]
        loss = jnp.asarray(sum(leaf.size for leaf in params), jnp.float32)
        self._step = jax.jit(step, donate_argnums=(0, 1))
        self._carry = (params, optimizer.init(params))
        self._inputs = ([leaf / 8 for leaf in params], loss)
        self._bytes = sum(leaf.nbytes for leaf in params)
        carried = sum(leaf.nbytes for leaf in jax.tree.leaves(self._carry))
        # The least traffic: read the gradient, and read and write everything else.
        self.bytes_moved = self._bytes + 2 * carried

    def __call__(self) -> Any:
        self._carry = self._step(*self._carry, *self._inputs)
        return self._carry

    def temporaries(self) -> float | None:
        """XLA's scratch memory as a share of the parameters, if the device says."""
        analysis = (
            self._step.lower(*self._carry, *self._inputs).compile().memory_analysis()
        )
        return analysis.temp_size_in_bytes / self._bytes if analysis else None


def update_jobs(shapes: Shapes, dtype: DTypeLike) -> dict[str, UpdateJob]:
    """One job for each rival, and for `lydia` with `value=` alone and `lydia_free`."""
    factories = {**RIVALS, "lydia": lydia, "lydia_free": lydia_free}
    return {
        name: UpdateJob(make(1e-3), shapes, dtype) for name, make in factories.items()
    }
