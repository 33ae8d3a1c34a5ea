"""The loss at each run's start, which its progress is judged against."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import tracing
from optax_lydia._results.status import rounding_floor
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.kernel.workload import Workload
from optax_lydia._sweep.planning.traced_problem import TracedProblem

# The rows of a sample. Several values of the hyperparameters share them, down to the least.
_ROWS, _LEAST_ROWS = 8192, 1024


def first_loss(
    problem: TracedProblem, varied: Mapping[str, np.ndarray], seeds: np.ndarray
) -> np.ndarray:
    """Over the axes that `varied` broadcasts to, and then over the seeds.

    It refuses a start that no run can leave.
    """
    work, label, f_min = problem.work, problem.label, problem.f_min
    hyper = problem.hyperparameters(varied)
    shape = np.broadcast_shapes(*(values.shape for values in hyper.values()))
    hyper = {name: np.broadcast_to(v, shape).ravel() for name, v in hyper.items()}
    distinct = seeds if work.init is not None or work.takes_key else seeds[:1]
    values = np.stack(
        [
            np.array(tracing.compiled(_at_start, work, s, hyper), float)
            for s in distinct
        ],
        axis=-1,
    )
    is_finite = np.isfinite(values)
    if not is_finite.all(axis=-1).any():
        raise ValueError(
            f"The loss of {label!r} is not finite at the start: it is "
            f"{values[~is_finite][0]}. Choose a start inside the function's domain, and "
            "check the data for NaN."
        )
    lowest = values[is_finite].min()
    if f_min is not None and f_min - lowest > rounding_floor(f_min, problem.dtype):
        raise ValueError(
            f"f_min = {f_min:g} of {label!r} is above its first loss, {lowest:g}. "
            "Set f_min to the minimum or a lower bound, or to None if you know neither."
        )
    values = np.where(is_finite, values, np.nan).reshape(*shape, -1)
    return np.broadcast_to(values, (*shape, len(seeds)))


def _at_start(work: Workload, seed: Array, hyper: dict[str, Array]) -> Array:
    x0, riders, state = work.start(seed)
    count = max(map(len, hyper.values()), default=1)

    def under(hyper: Any) -> Array:
        if not (work.averaged and work.batch_size):
            return work.whole_moment(seed, 0, riders).of(state, hyper).value(x0)

        # Such a problem is never evaluated on all rows at once, which may not fit.
        def on_batch(rows: Array, step: Array) -> Array:
            moment = work.moment(seed, step, riders, batches.take(work.data, rows))
            return moment.of(state, hyper).value(x0)

        rows = max(_ROWS // count, _LEAST_ROWS)
        sample = batches.sample(work.data, work.batch_size, rows)
        values = jax.lax.map(lambda a: on_batch(*a), (sample, jnp.arange(len(sample))))
        return jnp.mean(values, dtype=jnp.promote_types(values.dtype, jnp.float32))

    return jax.lax.map(under, hyper) if hyper else under({})[None]
