"""The loss at each run's start, which its progress is judged against."""

import collections
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._results import status
from optax_lydia._sweep.problem import batches, xla_options
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.family import Family
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.settings import space
from optax_lydia._sweep.settings.space import Settings

# The rows of a sample. Several values of the hyperparameters share them, down to the least.
_ROWS, _LEAST_ROWS = 8192, 1024
# One launch takes starts and members' arrays up to about so many bytes.
_LAUNCH_BYTES = 2**22


class _Start(NamedTuple):
    """A problem with one setting of its hyperparameters."""

    problem: Architecture
    hyperparameters: dict[str, Any]

    @property
    def key(self) -> tuple[Any, ...]:
        return self.problem.label, self.problem.key, *self.hyperparameters.values()


class FirstLosses:
    """Each is computed once, for all methods and trials. A family compiles once."""

    def __init__(self, seeds: np.ndarray, counts: dict[str, int]) -> None:
        """`counts` has the number of each problem's settings of its hyperparameters."""
        self._seeds, self._counts = seeds, counts
        self._known: dict[Any, np.ndarray] = {}

    def of(self, requests: Iterable[tuple[Architecture, Settings]]) -> list[np.ndarray]:
        """For each request, settings x seeds, with NaN for what is not finite."""
        split = [_starts(problem, settings) for problem, settings in requests]
        new = collections.defaultdict[Family, dict[Any, _Start]](dict)
        for start, _ in (pair for pairs in split for pair in pairs):
            if start.key not in self._known:
                new[start.problem.family][start.key] = start
        for starts in new.values():
            losses = self._evaluate(list(starts.values()))
            self._known.update(zip(starts, losses, strict=True))

        found = []
        for pairs in split:
            count = sum(len(places) for _, places in pairs)
            found.append(np.empty((count, len(self._seeds))))
            for start, places in pairs:
                found[-1][places] = self._known[start.key]
        return found

    @meshes.unsharded()
    def _evaluate(self, starts: list[_Start]) -> np.ndarray:
        """Starts of one family x seeds, or x 1 where nothing depends on the seed."""
        problem = starts[0].problem
        family, work, seeds = problem.family, problem.work, self._seeds
        if work.init is None and not work.takes_key:
            seeds = seeds[:1]
        # A problem with averaged losses is never evaluated on all rows, which may not fit.
        sample = None
        if work.averaged and work.batch_size:
            rows = max(_ROWS // self._counts[problem.label], _LEAST_ROWS)
            sample = batches.sample(work.data, work.batch_size, rows)
        common = family.common
        if not (work.is_on_mesh() or meshes.active()):
            common = jax.device_put(common, jax.local_devices()[0])

        count = len(seeds) * len(starts)
        members = np.array([start.problem.member for start in starts])
        hyperparameters = jax.tree.map(
            lambda *values: np.array(values), *(s.hyperparameters for s in starts)
        )

        def arguments(items: np.ndarray) -> tuple[Any, ...]:
            seed, start = np.divmod(items, len(starts))
            points = family.starts(members[start], seeds[seed]) if work.init else None
            values = jax.tree.map(lambda column: column[start], hyperparameters)
            stack = family.stacked(members[start].tolist())
            return common, sample, (stack, points, seeds[seed], values)

        item_bytes = family.member_bytes + (trees.nbytes(problem.x) if work.init else 0)
        launches = min(math.ceil(count * max(item_bytes, 1) / _LAUNCH_BYTES), count)
        size = math.ceil(count / launches)
        cost = count * (work.full_loss or work.loss).bytes_written
        cost *= 1 if sample is None else len(sample)
        program, parts = None, []
        for first in range(0, count, size):
            given = arguments(np.minimum(first + np.arange(size), count - 1))
            program = (
                program or xla_options.for_few_calls(_at_starts, cost, *given).result()
            )
            parts.append(np.asarray(program(*jax.tree.leaves(given)), float))
        losses = np.concatenate(parts)[:count].reshape(len(seeds), -1).T
        return np.where(np.isfinite(losses), losses, np.nan)


def check_start(problem: Architecture, losses: np.ndarray) -> None:
    """Refuses a start that no run can leave, and one that is under `f_min`."""
    label, f_min = problem.label, problem.f_min
    if np.isnan(losses).any(axis=-1).all():
        raise ValueError(
            f"The loss of {label!r} is not finite at the start. Choose a start inside "
            "the function's domain, and check the data for NaN."
        )
    if f_min is not None:
        status.check_f_min(label, f_min, losses, problem.dtype)


def _starts(
    problem: Architecture, settings: Settings
) -> list[tuple[_Start, np.ndarray]]:
    """The distinct starts of some settings, each with the places of its settings."""
    columns = problem.hyperparameters(settings)
    return [
        (
            _Start(problem, {n: column[places[0]] for n, column in columns.items()}),
            places,
        )
        for places in space.groups(len(settings), list(columns.values()))
    ]


def _at_starts(common: Workload, sample: Array | None, stacked: Any) -> Array:
    """One start after another, so that the user's functions are not vmapped."""

    def at_start(item: Any) -> Array:
        arrays, point, seed, hyperparameters = item
        work = trees.merge(arrays, common)
        if work.init is not None:
            point = jax.tree.map(trees.with_keys, point, work.init.returns)
        x0, frozen, state = work.x0 or point
        if sample is None:
            return (
                work.full_context(seed, 0, frozen).of(state, hyperparameters).value(x0)
            )

        def on_batch(rows_and_step: tuple[Array, Array]) -> Array:
            rows, step = rows_and_step
            context = work.context(seed, step, frozen, batches.take(work.data, rows))
            return context.of(state, hyperparameters).value(x0)

        values = jax.lax.map(on_batch, (sample, jnp.arange(len(sample))))
        return jnp.mean(values, dtype=jnp.promote_types(values.dtype, jnp.float32))

    return jax.lax.map(at_start, stacked)
