"""What a block of vmapped runs is given, and what it holds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import trees
from optax_lydia._sweep.methods.steppers import Run, Stepper
from optax_lydia._sweep.problem.workload import Workload


class Block(NamedTuple):
    """Runs that are vmapped. They share a problem and a seed, and so start and batches."""

    runs: Run
    member: Any  # the place of its problem in `Shared.own`
    seed: Any
    order: Any  # of the data's rows in the next steps, or None without minibatches
    first_loss: Any  # of each run
    wanted: Any  # for each run; false for padding, which takes no steps


class Records(NamedTuple):
    """The steps at which runs are measured, in order."""

    steps: Any
    counts: Any  # false for one that the result does not show
    since: Any  # the last step before it that counts
    has_metrics: Any  # for each, or None if all have

    @classmethod
    def of(
        cls, measured: np.ndarray, shown: np.ndarray, scored: np.ndarray
    ) -> "Records":
        """The last step counts, whether it is shown or not."""
        counts = np.isin(measured, [*shown, measured[-1]])
        since = np.maximum.accumulate(np.r_[0, measured * counts])[:-1]
        has_metrics = np.isin(measured, scored)
        return cls(
            steps=measured,
            counts=counts,
            since=since.astype(np.int32),
            has_metrics=None if has_metrics.all() else has_metrics,
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Criterion:
    """Which curve tells a run's best record, and -1 if higher is better, or 1."""

    curve: int
    sign: int

    def scores(self, curves: Array) -> Array:
        """Lower is better, and NaN is worst."""
        scores = self.sign * curves[self.curve]
        return jnp.where(jnp.isnan(scores), jnp.inf, scores)


class Shared(NamedTuple):
    """The inputs that all blocks have in common."""

    work: Workload  # with None for the arrays in which the family's members differ
    own: Workload | None  # those arrays, stacked over the members of one call
    stepper: Stepper
    records: Records
    criterion: Criterion | None  # only if the best record's point is to be kept

    def of_member(self, member: Any) -> "Shared":
        """With the whole workload of one block's problem."""
        own = jax.tree.map(lambda stack: stack[member], self.own)
        return self._replace(work=trees.merge(own, self.work), own=None)


class Loop(NamedTuple):
    """What every step changes."""

    carry: Any  # the stepper's, for each run
    total: Array | None  # of each run's losses since the last record
    state: Any  # the problem's, for each run


class Best(NamedTuple):
    """A run's best record so far."""

    score: Array  # lower is better
    loss: Array
    x: Any
    state: Any


class RunState(NamedTuple):
    """All that a run needs to go on, in any block."""

    alive: Array
    loop: Loop
    best: Best | None  # under a criterion


class Progress(NamedTuple):
    """Where a block stands."""

    step: Array
    record: Array  # the index of the next one
    alive: Array  # for each run
    frozen: Any
    loop: Loop
    # (gap, energy, loss, *metrics, *the stepper's scalars) x run x record
    curves: Array
    best: Best | None  # for each run, under a criterion

    def of_runs(self) -> RunState:
        """The part that differs between its runs, without their records."""
        return RunState(self.alive, self.loop, self.best)
