"""What a block of vmapped runs computes: its start, and its way on to some step."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching, trees
from optax_lydia._optimizers import formulas
from optax_lydia._sweep.methods.steppers import Run
from optax_lydia._sweep.problem import batches
from optax_lydia._sweep.problem.workload import Context
from optax_lydia._sweep.running.blocks import (
    Best,
    Block,
    Loop,
    Progress,
    Records,
    Shared,
)


def begin(block: Block, start: Any, shared: Shared) -> Progress:
    """The block before its first step."""
    work, sizes = shared.work, block.runs.step_size
    x0, frozen, state = start
    context = work.full_context(block.seed, 0, frozen)

    def of_run(run: Run) -> Any:
        carry = shared.stepper.init(run, x0, context.of(state, run.hyperparameters))
        worst = jnp.full_like(run.step_size, jnp.inf)
        best = Best(score=worst, loss=worst, x=x0, state=state)
        return carry, state, best if shared.criterion else None

    carry, states, best = jax.vmap(of_run)(block.runs)
    loop = Loop(
        carry=carry,
        total=jnp.zeros_like(sizes) if work.averaged else None,
        state=states,
    )
    count = 3 + (len(work.metrics.returns) if work.metrics else 0)
    count += len(jax.vmap(shared.stepper.scalars)(carry))
    shape = (count, len(sizes), len(shared.records.steps))
    zero = jnp.zeros((), jnp.int32)
    curves = jnp.full(shape, jnp.nan, sizes.dtype)
    return Progress(
        step=zero,
        record=zero,
        alive=jnp.asarray(block.wanted),
        frozen=frozen,
        loop=loop,
        curves=curves,
        best=best,
    )


def advance(
    block: Block, progress: Progress, shared: Shared, until: Array, unroll: int
) -> Progress:
    """The block at step `until`, or where its last run stopped being finite."""
    work, stepper, records = shared.work, shared.stepper, shared.records

    def step(k: Array, loop: Loop) -> Loop:
        batch = work.data
        if work.batch_size:
            batch = batches.draw(batch, work.batch_size, block.order, k)
        context = work.context(block.seed, k, progress.frozen, batch)

        def of_run(run: Run, carry: Any, state: Any) -> Any:
            return stepper.step(run, carry, context.of(state, run.hyperparameters))

        carry, (value, state) = jax.vmap(of_run)(block.runs, loop.carry, loop.state)
        total = jax.tree.map(
            lambda total: total + value.astype(total.dtype), loop.total
        )
        return Loop(carry=carry, total=total, state=state)

    # Writing the history at every step is slow, so the inner loop runs between records.
    def segment(old: Progress) -> Progress:
        due = records.steps[old.record]
        stop, before = jnp.minimum(due, until), None
        if not stepper.knows_previous:
            # The step before a record is a segment of its own, which starts at x_{k-1}.
            stop = jnp.where(old.step < due - 1, jnp.minimum(stop, due - 1), stop)
            before = jax.vmap(stepper.read)(old.loop.carry)[0]
        new = old._replace(
            step=stop, loop=_loop(old.step, stop, step, old.loop, unroll)
        )
        is_due = stop == due
        point = jax.lax.cond(
            is_due,
            lambda: jnp.where(old.alive, _measure(block, new, shared, before), jnp.nan),
            lambda: jnp.full_like(old.curves[..., 0], jnp.nan),
        )
        counts = is_due & records.counts[old.record]
        total = jax.tree.map(lambda total: jnp.where(counts, 0, total), new.loop.total)
        return new._replace(
            record=old.record + is_due.astype(jnp.int32),
            alive=jnp.where(is_due, ~jnp.isnan(point[0]), old.alive),
            loop=new.loop._replace(total=total),
            curves=old.curves.at[..., old.record].set(point),
            best=_best(new, shared, jnp.where(counts, point, jnp.nan)),
        )

    def unfinished(progress: Progress) -> Array:
        # Blocks that are vmapped go on together, or each branch would become a select.
        return (progress.step < until) & branching.anywhere(jnp.any(progress.alive))

    return jax.lax.while_loop(unfinished, segment, progress)


def points(block: Block, progress: Progress, shared: Shared) -> tuple[Any, Any, Any]:
    """x_k of each run, the frozen leaves, and each run's state: the best, or else the last."""
    if progress.best is not None:
        return progress.best.x, progress.frozen, progress.best.state
    x = jax.vmap(shared.stepper.read)(progress.loop.carry)[0]
    return x, progress.frozen, progress.loop.state


def _best(at: Progress, shared: Shared, point: Array) -> Best | None:
    """`at.best` after a new record. Ties go by the loss."""
    if shared.criterion is None or at.best is None:
        return None
    score, loss = shared.criterion.scores(point), point[2]
    is_better = (score < at.best.score) | (
        (score == at.best.score) & (loss < at.best.loss)
    )
    x = jax.vmap(shared.stepper.read)(at.loop.carry)[0]
    new = Best(score=score, loss=loss, x=x, state=at.loop.state)

    def of_run(is_better: Array, new: Best, old: Best) -> Best:
        return jax.tree.map(lambda a, b: jax.lax.select(is_better, a, b), new, old)

    return jax.vmap(of_run)(is_better, new, at.best)


def _measure(block: Block, at: Progress, shared: Shared, before: Any) -> Array:
    """One record of all curves x run. It is NaN for a run that has diverged."""
    work, sizes = shared.work, block.runs.step_size
    x, previous = jax.vmap(shared.stepper.read)(at.loop.carry)
    context = work.full_context(block.seed, at.step, at.frozen)
    value = _loss(block, at, shared.records, context, x)
    gap = formulas.gap(value, work.f_min).astype(sizes.dtype)
    velocity = trees.add_scaled(
        trees.widen(x), -1.0, previous if before is None else before
    )
    mass = formulas.mass(context.scheduled(sizes, jnp.maximum(at.step - 1, 0)))
    energy = formulas.energy(gap, jax.vmap(trees.squared_norm)(velocity), mass)
    metrics = _metrics(at, shared, x)
    scalars = jax.vmap(shared.stepper.scalars)(at.loop.carry)
    rows = [gap, energy, value, *metrics, *scalars]
    point = jnp.stack([row.astype(sizes.dtype) for row in rows])
    dims = chex.Dimensions(Q=len(at.curves), R=len(sizes))
    chex.assert_shape(point, dims["QR"])
    return jnp.where(jnp.isfinite(point[2]) & jnp.isfinite(energy), point, jnp.nan)


def _metrics(at: Progress, shared: Shared, x: Any) -> list[Array]:
    """Each metric of each run. They are NaN at a step that only measures the gap."""
    metrics, has_metrics = shared.work.metrics, shared.records.has_metrics
    if metrics is None:
        return []

    def measured() -> list[Array]:
        return jax.vmap(metrics.__call__, (0, None, 0))(x, at.frozen, at.loop.state)

    def skipped() -> list[Array]:
        return [jnp.full(at.alive.shape, jnp.nan, own.dtype) for own in metrics.returns]

    if has_metrics is None:
        return measured()
    return jax.lax.cond(has_metrics[at.record], measured, skipped)


def _loss(
    block: Block, at: Progress, records: Records, context: Context, x: Any
) -> Array:
    if at.loop.total is None:
        each = jax.vmap(lambda x, *own: context.of(*own).value(x))
        return each(x, at.loop.state, block.runs.hyperparameters)
    taken = at.step - records.since[at.record]
    mean = at.loop.total / jnp.maximum(taken, 1).astype(at.loop.total.dtype)
    return jnp.where(taken == 0, block.first_loss, mean)


def _loop(
    start: Array, stop: Array, step: Callable[..., Any], state: Any, unroll: int
) -> Any:
    """`fori_loop`, which cannot unroll between traced bounds by itself."""
    if unroll > 1:

        def several(k: Array, state: Any) -> Any:
            for offset in range(unroll):
                state = step(start + k * unroll + offset, state)
            return state

        count = (stop - start) // unroll
        state = jax.lax.fori_loop(jnp.zeros_like(count), count, several, state)
        start += count * unroll
    return jax.lax.fori_loop(start, stop, step, state)
