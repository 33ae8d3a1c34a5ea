"""The kind `update`: one optimizer step on one large leaf, which is bound by memory."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._bench import timing
from optax_lydia._bench.jobs import Learner
from optax_lydia._bench.kinds import Case, Kind, Results, as_vector
from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import Row
from optax_lydia._optimizers.lydia import lydia
from optax_lydia._optimizers.lydia_adam import lydia_adam
from optax_lydia._optimizers.lydia_free import lydia_free

# The first is the baseline.
FACTORIES: dict[str, Any] = {
    "sgd": functools.partial(optax.sgd, momentum=0.9, nesterov=True),
    "adam": optax.adam,
    "lydia": lydia,
    "lydia_free": lydia_free,
    "lydia_adam": lydia_adam,
}
_COPIES = 20  # of the leaf: all methods' parameters and states, and temporaries
_CHECKED_SIZE, _CHECKED_STEPS = 4096, 5


def _cases(settings: Settings) -> Iterator[Case]:
    for dtype in settings.dtypes:
        for size in settings.sizes:
            yield Case(
                name=f"update: {size:,} parameters in {dtype}",
                dtype=dtype,
                least_bytes=_COPIES * size * jnp.dtype(dtype).itemsize,
                measure=functools.partial(_measure, size, dtype),
            )


def _start(size: int, dtype: str) -> tuple[Any, Any]:
    """A leaf, and a loss that is as large as its sums."""
    leaf = np.random.default_rng(0).standard_normal(size, np.float32)
    return jnp.asarray(leaf, dtype), jnp.float32(size)


def _measure(size: int, dtype: str, repeats: int) -> Iterator[Row]:
    params, value = _start(size, dtype)
    learners = {name: Learner(make(1e-3), params) for name, make in FACTORIES.items()}
    jobs = {
        name: functools.partial(learner.update, value, params)
        for name, learner in learners.items()
    }
    for name, times in timing.race_steadily(jobs, repeats).items():
        row = Row.timed(times, "update", size, dtype, name, "jit", "one leaf")
        yield row._replace(
            bytes_per_second=learners[name].least_traffic / times.median,
            peak_bytes=learners[name].peak_bytes(value, params),
        )


def _moves(dtype: str) -> Results:
    """How far each method moves the leaf on a quadratic."""
    start, value = _start(_CHECKED_SIZE, dtype)
    results = {}
    for name, make in FACTORIES.items():
        learner = Learner(make(0.1), start)
        for _ in range(_CHECKED_STEPS):
            learner.update(value, jnp.copy(learner.params))
        results[name, "jit"] = as_vector(learner.params) - as_vector(start)
    return results


KIND = Kind(_cases, on_device=_moves, on_host=_moves)
