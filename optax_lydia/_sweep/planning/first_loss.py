"""The loss at each run's start, which its progress is judged against."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._results.status import rounding_floor
from optax_lydia._sweep.kernel import batches, compiling
from optax_lydia._sweep.kernel.workload import Workload
from optax_lydia._sweep.planning.memo import Memo, once
from optax_lydia._sweep.planning.space import SearchSpace
from optax_lydia._sweep.planning.traced_problem import TracedProblem

# The rows of a sample. Several values of the hyperparameters share them, down to the least.
_ROWS, _LEAST_ROWS = 8192, 1024


def first_loss(
    architectures: list[TracedProblem],
    space: SearchSpace,
    seeds: np.ndarray,
    memo: Memo,
) -> np.ndarray:
    """An array that broadcasts to the settings x seeds, with NaN for what is not finite."""
    hyperparameters = architectures[0].hyperparameters(space.labels())
    masks = [space.where(problem.combination) for problem in architectures]
    varied = np.broadcast_shapes(*(values.shape for values in hyperparameters.values()))
    shape = np.broadcast_shapes(varied, masks[0].shape)
    columns = {name: np.broadcast_to(v, shape) for name, v in hyperparameters.items()}
    rows = max(_ROWS // math.prod(varied), _LEAST_ROWS)
    losses = np.empty((*shape, len(seeds)))
    for problem, mask in zip(architectures, masks, strict=True):
        mask = np.broadcast_to(mask, shape)
        own = {name: column[mask] for name, column in columns.items()}
        values = tuple(column.tobytes() for column in own.values())
        key = (problem.label, space.key(problem.combination), values, rows)
        losses[mask] = once(memo, key, _of_architecture, problem.work, own, seeds, rows)
    return np.where(np.isfinite(losses), losses, np.nan)


def check_start(problem: TracedProblem, losses: np.ndarray) -> None:
    """Refuses a start that no run can leave, and one that is under `f_min`."""
    label, f_min = problem.label, problem.f_min
    if np.isnan(losses).any(axis=-1).all():
        raise ValueError(
            f"The loss of {label!r} is not finite at the start. Choose a start inside "
            "the function's domain, and check the data for NaN."
        )
    lowest = np.nanmin(losses)
    if f_min is not None and f_min - lowest > rounding_floor(f_min, problem.dtype):
        raise ValueError(
            f"f_min = {f_min:g} of {label!r} is above its first loss, {lowest:g}. "
            "Set f_min to the minimum or a lower bound, or to None if you know neither."
        )


def _of_architecture(
    work: Workload, columns: dict[str, np.ndarray], seeds: np.ndarray, rows: int
) -> np.ndarray:
    """Hyperparameters x seeds. An axis on which nothing depends has one entry."""
    settings = [
        dict(zip(columns, values, strict=True))
        for values in zip(*columns.values(), strict=True)
    ] or [{}]
    if work.init is None and not work.takes_key:
        seeds = seeds[:1]
    # A problem with averaged losses is never evaluated on all rows, which may not fit.
    sample = None
    if work.averaged and work.batch_size:
        sample = batches.sample(work.data, work.batch_size, rows)
    evaluations = len(settings) * len(seeds) * (1 if sample is None else len(sample))
    cost = evaluations * (work.full_loss or work.loss).bytes_written
    losses = np.empty((len(settings), len(seeds)))
    for j, seed in enumerate(seeds):
        common = (work, work.start(seed), seed, sample)
        program = compiling.for_few_calls(_at_start, cost, *common, settings[0])
        leaves = jax.tree.leaves(common)
        losses[:, j] = [program(*leaves, *jax.tree.leaves(own)) for own in settings]
    return losses


def _at_start(
    work: Workload, start: Any, seed: Array, sample: Array | None, hyperparameters: Any
) -> Array:
    x0, frozen, state = start
    if sample is None:
        return work.full_context(seed, 0, frozen).of(state, hyperparameters).value(x0)

    def on_batch(rows_and_step: tuple[Array, Array]) -> Array:
        rows, step = rows_and_step
        context = work.context(seed, step, frozen, batches.take(work.data, rows))
        return context.of(state, hyperparameters).value(x0)

    values = jax.lax.map(on_batch, (sample, jnp.arange(len(sample))))
    return jnp.mean(values, dtype=jnp.promote_types(values.dtype, jnp.float32))
