"""The loss at each run's start, which its progress is judged against."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import meshes
from optax_lydia._results.status import rounding_floor
from optax_lydia._sweep.problem import batches, xla_options
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.settings import space
from optax_lydia._sweep.settings.space import Settings

# The rows of a sample. Several values of the hyperparameters share them, down to the least.
_ROWS, _LEAST_ROWS = 8192, 1024


class FirstLosses:
    """Those of one problem. Each is computed once, for all methods and trials."""

    def __init__(self, seeds: np.ndarray, count: int) -> None:
        """`count` is the number of the hyperparameters' settings."""
        self._seeds, self._rows = seeds, max(_ROWS // count, _LEAST_ROWS)
        self._known: dict[Any, np.ndarray] = {}

    def of(self, problem: Architecture, settings: Settings) -> np.ndarray:
        """Settings x seeds, with NaN for what is not finite."""
        columns = problem.hyperparameters(settings)
        groups = space.groups(len(settings), list(columns.values()))
        distinct = [{n: column[g[0]] for n, column in columns.items()} for g in groups]
        keys = [(problem.key, *own.values()) for own in distinct]
        pairs = zip(keys, distinct, strict=True)
        if new := {key: own for key, own in pairs if key not in self._known}:
            found = self._evaluate(problem, list(new.values()))
            self._known.update(zip(new, found, strict=True))
        losses = np.empty((len(settings), len(self._seeds)))
        for key, places in zip(keys, groups, strict=True):
            losses[places] = self._known[key]
        return losses

    @meshes.unsharded()
    def _evaluate(
        self, problem: Architecture, each: list[dict[str, Any]]
    ) -> np.ndarray:
        """Hyperparameters x seeds, or x 1 where nothing depends on the seed."""
        work, seeds = problem.work, self._seeds
        if work.init is None and not work.takes_key:
            seeds = seeds[:1]
        # A problem with averaged losses is never evaluated on all rows, which may not fit.
        sample = None
        if work.averaged and work.batch_size:
            sample = batches.sample(work.data, work.batch_size, self._rows)
        evaluations = len(each) * len(seeds) * (1 if sample is None else len(sample))
        cost = evaluations * (work.full_loss or work.loss).bytes_written
        losses = np.empty((len(each), len(seeds)))
        for j, seed in enumerate(seeds):
            common = (work, problem.start(seed), seed, sample)
            program = xla_options.for_few_calls(_at_start, cost, *common, each[0])
            leaves = jax.tree.leaves(common)
            losses[:, j] = [program(*leaves, *jax.tree.leaves(own)) for own in each]
        return np.where(np.isfinite(losses), losses, np.nan)


def check_start(problem: Architecture, losses: np.ndarray) -> None:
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
