"""The loss at each seed's start, which a run's progress is judged against."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import tracing
from optax_lydia._results.status import rounding_floor
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.kernel.workload import Workload
from optax_lydia._sweep.planning.traced_problem import TracedProblem


def first_loss(problem: TracedProblem, seeds: np.ndarray) -> np.ndarray:
    """One loss for each seed. It refuses a start that no run can leave."""
    work, label, f_min = problem.work, problem.label, problem.f_min
    distinct = seeds if work.init is not None or work.takes_key else seeds[:1]
    values = np.array(
        [float(tracing.compiled(_at_start, work, seed)) for seed in distinct]
    )
    if not np.isfinite(values).all():
        raise ValueError(
            f"The loss of {label!r} is not finite at the start: it is "
            f"{values[~np.isfinite(values)][0]}. Choose a start inside the function's "
            "domain, and check the data for NaN."
        )
    if f_min is not None and f_min - values.min() > rounding_floor(
        f_min, problem.dtype
    ):
        raise ValueError(
            f"f_min = {f_min:g} of {label!r} is above its first loss, {values.min():g}. "
            "Set f_min to the minimum or a lower bound, or to None if you know neither."
        )
    return np.broadcast_to(values, seeds.shape)


def _at_start(work: Workload, seed: Array) -> Array:
    x0, riders = work.start(seed)
    if not (work.averaged and work.batch_size):
        return work.whole_moment(seed, 0, riders).value(x0)

    # Such a problem is never evaluated on all rows at once, which may not fit.
    def on_batch(rows: Array, step: Array) -> Array:
        return work.moment(seed, step, riders, batches.take(work.data, rows)).value(x0)

    sample = batches.sample(work.data, work.batch_size)
    values = jax.lax.map(lambda a: on_batch(*a), (sample, jnp.arange(len(sample))))
    return jnp.mean(values, dtype=jnp.promote_types(values.dtype, jnp.float32))
