"""What a block of vmapped runs computes: its start, and its way on to some step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers import formulas
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.kernel.steppers import Run, Stepper
from optax_lydia._sweep.kernel.workload import Moment, Workload


class Block(NamedTuple):
    """Runs that are vmapped. They share a seed, and so their start and their batches."""

    runs: Run
    seed: Any
    first_loss: Any
    wanted: Any  # false for padding, which takes no steps


class Shared(NamedTuple):
    """The inputs that all blocks have in common."""

    work: Workload
    stepper: Stepper
    steps: Any  # the recorded ones, in order


class Loop(NamedTuple):
    """What every step changes."""

    carry: Any  # the stepper's, for each run
    order: Array | None  # of the rows in this epoch
    total: Array | None  # of each run's losses since the last record


class Progress(NamedTuple):
    """Where a block stands. It is all that the block needs to go on."""

    step: Array
    record: Array  # the index of the next one
    alive: Array  # for each run
    riders: Any
    loop: Loop
    curves: Array  # (gap, energy, loss, *metrics) x run x record


def begin(block: Block, shared: Shared) -> Progress:
    """The block before its first step."""
    work, sizes = shared.work, block.runs.step_size
    x0, riders = work.start(block.seed)
    moment = work.whole_moment(block.seed, 0, riders)
    loop = Loop(
        jax.vmap(lambda run: shared.stepper.init(run, x0, moment))(block.runs),
        batches.first_order(work.data) if work.batch_size else None,
        jnp.zeros_like(sizes) if work.averaged else None,
    )
    count = 3 + (len(work.metrics.returns) if work.metrics else 0)
    curves = jnp.full((count, len(sizes), len(shared.steps)), jnp.nan, sizes.dtype)
    zero = jnp.zeros((), jnp.int32)
    alive = jnp.broadcast_to(block.wanted, sizes.shape)
    return Progress(zero, zero, alive, riders, loop, curves)


def advance(
    block: Block, progress: Progress, shared: Shared, until: Array, unroll: int
) -> Progress:
    """The block at step `until`, or where its last run stopped being finite."""
    work, stepper, steps = shared

    def step(k: Array, loop: Loop) -> Loop:
        batch, order = work.data, loop.order
        if order is not None and work.batch_size:
            batch, order = batches.draw(batch, work.batch_size, block.seed, k, order)
        moment = work.moment(block.seed, k, progress.riders, batch)
        each = jax.vmap(stepper.step, in_axes=(0, 0, None))
        carry, value = each(block.runs, loop.carry, moment)
        if loop.total is None:
            return Loop(carry, order, None)
        return Loop(carry, order, loop.total + value.astype(loop.total.dtype))

    # Writing the history at every step is slow, so the inner loop runs between records.
    def stretch(old: Progress) -> Progress:
        due = steps[old.record]
        stop, before = jnp.minimum(due, until), None
        if not stepper.remembers:
            # The step before a record is a stretch of its own, which starts at x_{k-1}.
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
        total = jax.tree.map(lambda total: jnp.where(is_due, 0, total), new.loop.total)
        return new._replace(
            record=old.record + is_due.astype(jnp.int32),
            alive=jnp.where(is_due, ~jnp.isnan(point[0]), old.alive),
            loop=new.loop._replace(total=total),
            curves=old.curves.at[..., old.record].set(point),
        )

    def unfinished(progress: Progress) -> Array:
        return (progress.step < until) & jnp.any(progress.alive)

    return jax.lax.while_loop(unfinished, stretch, progress)


def iterates(block: Block, progress: Progress, shared: Shared) -> tuple[Any, Any]:
    """x_k of each run, and the arrays that ride along."""
    return jax.vmap(shared.stepper.read)(progress.loop.carry)[0], progress.riders


def _measure(block: Block, at: Progress, shared: Shared, before: Any) -> Array:
    """One record: (gap, energy, loss, *metrics) x run, all NaN for a run that is lost."""
    work, sizes = shared.work, block.runs.step_size
    x, previous = jax.vmap(shared.stepper.read)(at.loop.carry)
    moment = work.whole_moment(block.seed, at.step, at.riders)
    value = _loss(block, at, shared.steps, moment, x)
    gap = formulas.gap(value, work.f_min).astype(sizes.dtype)
    velocity = trees.add_scaled(
        trees.widen(x), -1.0, previous if before is None else before
    )
    mass = formulas.mass(moment.scheduled(sizes, jnp.maximum(at.step - 1, 0)))
    energy = formulas.energy(gap, jax.vmap(trees.squared_norm)(velocity), mass)
    metrics = (
        jax.vmap(work.metrics.__call__, (0, None))(x, at.riders) if work.metrics else []
    )
    point = jnp.stack([gap, energy, value.astype(sizes.dtype), *metrics])
    dims = chex.Dimensions(Q=len(at.curves), R=len(sizes))
    chex.assert_shape(point, dims["QR"])
    return jnp.where(jnp.isfinite(point[2]) & jnp.isfinite(energy), point, jnp.nan)


def _loss(block: Block, at: Progress, steps: Array, moment: Moment, x: Any) -> Array:
    if at.loop.total is None:
        return jax.vmap(moment.value)(x)
    taken = at.step - jnp.where(at.record == 0, 0, steps[at.record - 1])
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
