"""What a batch of runs computes: its start, and its way on to some step, with records."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers import formulas
from optax_lydia._sweep.methods.steppers import Stepper
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.running.batching import Batch, RunInputs
from optax_lydia._sweep.running.blocks import (
    Best,
    Blocks,
    Loop,
    Progress,
    RunState,
    Shared,
)
from optax_lydia._sweep.running.steps import LoopForm, take_steps


class Position(NamedTuple):
    """Where all runs of a batch stand."""

    step: Any
    record: Any  # the index of the next one


def begin(
    blocks: Blocks, of_members: Workload, starts: Any, shared: Shared
) -> Progress:
    """The batch before its first step. `starts` has each block's result of `init`."""
    batch = Batch(blocks, of_members, None, shared)

    def of_run(inputs: RunInputs, wanted: Array, start: Any) -> Any:
        work, size = inputs.work, inputs.run.step_size
        if work.init is not None:
            start = jax.tree.map(trees.with_keys, start, work.init.returns)
        x0, frozen, state = work.x0 or start
        context = inputs._replace(frozen=frozen).full_context(0, state)
        carry = shared.stepper.init(inputs.run, x0, context)
        total = jnp.zeros_like(size) if work.averaged else None
        worst = jnp.full_like(size, jnp.inf)
        best = Best(score=worst, loss=worst, x=x0, state=state)
        run = RunState(
            alive=wanted,
            loop=Loop(carry=carry, total=total, state=state),
            best=best if shared.criterion else None,
        )
        count = 3 + (len(work.metrics.returns) if work.metrics else 0)
        count += len(shared.stepper.scalars(carry))
        curves = jnp.full((count, len(shared.records.steps)), jnp.nan, size.dtype)
        return Progress(frozen=frozen, runs=run, curves=curves)

    wanted, starts = batch.squeezed((blocks.wanted, starts))
    begun = batch.expanded(batch.map(of_run, wanted, of_blocks=(starts,)))
    return begun._replace(frozen=jax.tree.map(lambda a: a[:, :, 0], begun.frozen))


def advance(
    blocks: Blocks,
    of_members: Workload,
    progress: Progress,
    shared: Shared,
    span: tuple[Position, Array],
    form: LoopForm,
) -> Progress:
    """The batch at the step that ends `span`, or where its last run stopped being finite."""
    batch, (start, until) = Batch(blocks, of_members, progress.frozen, shared), span
    stepper = shared.stepper

    # Writing the history at every step is slow, so an inner loop runs between records.
    def segment(carried: tuple[Position, RunState, Array]) -> Any:
        at, runs, curves = carried
        due = shared.records.steps[at.record]
        stop, before = jnp.minimum(due, until), None
        if not stepper.knows_previous:
            # The step before a record is a segment of its own, which starts at x_{k-1}.
            stop = jnp.where(at.step < due - 1, jnp.minimum(stop, due - 1), stop)
            before = batch.map(lambda _, carry: stepper.read(carry)[0], runs.loop.carry)
        loop = take_steps(batch, form, runs.loop, runs.alive, at.step, stop)
        at, runs = at._replace(step=stop), runs._replace(loop=loop)

        def measured() -> Array:
            return batch.map(
                lambda *of_run: _measure(shared, at, *of_run), runs, before
            )

        is_due = stop == due
        skipped = jnp.full(curves.shape[:-1], jnp.nan, curves.dtype)
        record = jax.lax.cond(is_due, measured, lambda: skipped)
        chex.assert_shape(record, (*runs.alive.shape, curves.shape[-2]))
        curves = jax.lax.dynamic_update_index_in_dim(curves, record, at.record, -1)
        counts = is_due & shared.records.counts[at.record]
        runs = batch.map(
            lambda _, *of_run: _after(shared, is_due, counts, *of_run), runs, record
        )
        return at._replace(record=at.record + is_due.astype(jnp.int32)), runs, curves

    def is_unfinished(carried: tuple[Position, RunState, Array]) -> Array:
        at, runs, _ = carried
        return (at.step < until) & jnp.any(runs.alive)

    first: Any = (start, *batch.squeezed((progress.runs, progress.curves)))
    _, runs, curves = jax.lax.while_loop(is_unfinished, segment, first)
    return Progress(progress.frozen, *batch.expanded((runs, curves)))


def point(stepper: Stepper, run: RunState) -> tuple[Any, Any]:
    """A run's x_k and the problem's state: at its best record, or else at its last."""
    if run.best is not None:
        return run.best.x, run.best.state
    return stepper.read(run.loop.carry)[0], run.loop.state


def _measure(
    shared: Shared, at: Position, inputs: RunInputs, run: RunState, before: Any
) -> Array:
    """One run's record of all curves. It is NaN if the run has diverged."""
    size, loop = inputs.run.step_size, run.loop
    x, previous = shared.stepper.read(loop.carry)
    context = inputs.full_context(at.step, loop.state)
    if loop.total is None:
        value = context.value(x)
    else:
        taken = at.step - shared.records.since[at.record]
        mean = loop.total / jnp.maximum(taken, 1).astype(loop.total.dtype)
        value = jnp.where(taken == 0, inputs.first_loss, mean)
    gap = formulas.gap(value, inputs.work.f_min).astype(size.dtype)
    velocity = trees.add_scaled(
        trees.widen(x), -1.0, previous if before is None else before
    )
    mass = formulas.mass(context.scheduled(size, jnp.maximum(at.step - 1, 0)))
    energy = formulas.energy(gap, trees.squared_norm(velocity), mass)
    metrics = _metrics(shared, at, inputs, x, loop.state)
    values = [gap, energy, value, *metrics, *shared.stepper.scalars(loop.carry)]
    record = jnp.stack([jnp.asarray(value).astype(size.dtype) for value in values])
    is_finite = run.alive & jnp.isfinite(record[2]) & jnp.isfinite(energy)
    return jnp.where(is_finite, record, jnp.nan)


def _metrics(
    shared: Shared, at: Position, inputs: RunInputs, x: Any, state: Any
) -> list[Array]:
    """One run's metrics. They are NaN at a step that only measures the gap."""
    metrics, has_metrics = inputs.work.metrics, shared.records.has_metrics
    if metrics is None:
        return []

    def measured() -> list[Array]:
        return metrics(x, inputs.frozen, state)

    def skipped() -> list[Array]:
        return [jnp.full((), jnp.nan, like.dtype) for like in metrics.returns]

    if has_metrics is None:
        return measured()
    return jax.lax.cond(has_metrics[at.record], measured, skipped)


def _after(
    shared: Shared, is_due: Array, counts: Array, run: RunState, record: Array
) -> RunState:
    """A run after a segment. `counts` says whether the result shows the record."""
    loop, best = run.loop, run.best
    if loop.total is not None:
        loop = loop._replace(total=jnp.where(counts, 0, loop.total))
    if shared.criterion is not None and best is not None:
        score, loss = shared.criterion.score(record), record[2]
        wins_tie = (score == best.score) & (loss < best.loss)
        is_better = counts & ((score < best.score) | wins_tie)
        x = shared.stepper.read(loop.carry)[0]
        new = Best(score=score, loss=loss, x=x, state=loop.state)
        best = jax.tree.map(lambda a, b: jax.lax.select(is_better, a, b), new, best)
    alive = jnp.where(is_due, ~jnp.isnan(record[0]), run.alive)
    return RunState(alive=alive, loop=loop, best=best)
