"""What a batch of vmapped runs is given, and what it holds.

A **block** is some runs that share a problem and a seed, and so their start and their
minibatches. A **batch** is member x block x run, where a member is a problem of a family.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._sweep.methods.steppers import Run, Stepper
from optax_lydia._sweep.problem.workload import Workload


class Shape(NamedTuple):
    """The axes of one device's batch."""

    members: int
    blocks: int  # of each member
    runs: int  # in each block

    @property
    def size(self) -> int:
        """How many runs are vmapped."""
        return math.prod(self)


class Blocks(NamedTuple):
    """The settings of a batch."""

    runs: Run  # member x block x run
    first_loss: Any  # likewise
    wanted: Any  # likewise; false for padding, which repeats a run
    seed: Any  # member x block
    shuffle: Any  # likewise; the place of that seed in `Shared.orders`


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

    def score(self, record: Array) -> Array:
        """Lower is better, and NaN is worst."""
        score = self.sign * record[self.curve]
        return jnp.where(jnp.isnan(score), jnp.inf, score)


class Shared(NamedTuple):
    """The inputs that all members have in common."""

    work: Workload  # with None for the arrays in which the members differ
    stepper: Stepper
    records: Records
    criterion: Criterion | None  # only if the best record's point is to be kept
    orders: Any = None  # seed x row of the data, for the next minibatches


class Loop(NamedTuple):
    """What every step of a run changes."""

    carry: Any  # the stepper's
    total: Array | None  # of the losses since the last record
    state: Any  # the problem's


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
    """Where a batch stands."""

    frozen: Any  # member x block
    runs: RunState  # member x block x run
    # member x block x run x (gap, energy, loss, *metrics, *the stepper's scalars) x record
    curves: Array
