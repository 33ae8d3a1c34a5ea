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
from optax_lydia._sweep.problem.arrays import DeviceCopies
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.settings import space
from optax_lydia._sweep.settings.space import Settings

# The rows of a sample. Several values of the hyperparameters share them, down to the least.
_ROWS, _LEAST_ROWS = 8192, 1024


class FirstLosses:
    """Each is computed once, for all methods and trials. A family compiles once."""

    def __init__(self, seeds: np.ndarray, counts: dict[str, int]) -> None:
        """`counts` has the number of each problem's settings of its hyperparameters."""
        self._seeds, self._counts = seeds, counts
        self._known: dict[Any, np.ndarray] = {}
        self._programs: dict[Any, Any] = {}
        self._copies = DeviceCopies()

    def release(self) -> None:
        """Takes the last problem's data off the device."""
        self._copies.keep_only(())

    def of(self, problem: Architecture, settings: Settings) -> np.ndarray:
        """Settings x seeds, with NaN for what is not finite."""
        columns = problem.hyperparameters(settings)
        groups = space.groups(len(settings), list(columns.values()))
        distinct = [{n: column[g[0]] for n, column in columns.items()} for g in groups]
        keys = [(problem.label, problem.key, *own.values()) for own in distinct]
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
        sample, rows = None, max(_ROWS // self._counts[problem.label], _LEAST_ROWS)
        if work.averaged and work.batch_size:
            sample = batches.sample(work.data, work.batch_size, rows)
        if not work.is_on_mesh() and not meshes.active():
            self._copies.keep_only(work)
            work = self._copies.of(work)
        family, losses = problem.family, np.empty((len(each), len(seeds)))
        evaluations = losses.size * (1 if sample is None else len(sample))
        for j, seed in enumerate(seeds):
            start = work.x0 or family.start(problem.member, seed)
            common = (work, start, seed, sample)
            if (key := (family, evaluations, rows)) not in self._programs:
                cost = evaluations * (work.full_loss or work.loss).bytes_written
                self._programs[key] = xla_options.for_few_calls(
                    _at_start, cost * len(family.members), *common, each[0]
                )
            program, leaves = self._programs[key], jax.tree.leaves(common)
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
