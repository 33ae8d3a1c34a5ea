"""The loop of steps between two records, in the form that suits the device."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import trees
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.running.batching import Batch, RunInputs
from optax_lydia._sweep.running.blocks import Loop


@dataclasses.dataclass(frozen=True)
class LoopForm:
    """How the loop is compiled. It changes no result but for rounding."""

    # The steps are taken in chunks of these lengths, the longest first, and then singly.
    # A GPU waits for the host after each iteration of a loop whose length is traced, but
    # not inside a chunk.
    chunks: tuple[int, ...] = ()
    is_unrolled: bool = False  # whether a chunk is written out, and no loop of its own
    is_one_kernel: bool = False  # see `xla_options.as_one_kernel`
    is_serial: bool = False  # whether each batch keeps to one core
    has_runs_last: bool = False  # whether a CPU's vectors go along the runs


def take_steps(
    batch: Batch, form: LoopForm, loop: Loop, alive: Array, start: Array, stop: Array
) -> Loop:
    """All runs of a batch, from step `start` to step `stop`."""
    stepper, run_axis = batch.shared.stepper, batch.run_axis

    def split(loop: Loop) -> tuple[Any, Loop]:
        common, carry = trees.split(loop.carry, list(stepper.is_common))
        return common, loop._replace(carry=carry)

    def step(k: Array, carried: tuple[Loop, Any]) -> tuple[Loop, Any]:
        loop, common = carried

        def of_run(inputs: RunInputs, loop: Loop) -> tuple[Loop, Any]:
            context = inputs.training_context(k, loop.state, batch.shared.orders)
            carry = trees.merge(common, loop.carry)
            carry, (value, state) = stepper.step(inputs.run, carry, context)
            total = loop.total
            if total is not None:
                total += value.astype(total.dtype)
            new_common, loop = split(Loop(carry=carry, total=total, state=state))
            return loop, new_common

        axis = -1 if form.has_runs_last else 0
        return batch.map_with_common(of_run, (loop,), axis=axis)

    def all_steps(carried: tuple[Loop, Any]) -> tuple[Loop, Any]:
        return _in_chunks(form, start, stop, step, carried)

    # A run that has diverged may come from a batch that stopped early, with an older count.
    first_alive = jnp.unravel_index(jnp.argmax(alive), alive.shape)
    stacked, loop = split(loop)
    common = jax.tree.map(lambda leaf: leaf[first_alive], stacked)
    if form.has_runs_last:
        loop = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, run_axis, -1), loop)
    if form.is_one_kernel:
        loop, common = xla_options.as_one_kernel(all_steps, (loop, common))
    else:
        loop, common = all_steps((loop, common))
    if form.has_runs_last:
        loop = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, run_axis), loop)
    stacked = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, alive.shape), common)
    return loop._replace(carry=trees.merge(stacked, loop.carry))


def _in_chunks(
    form: LoopForm, start: Array, stop: Array, step: Callable[..., Any], carry: Any
) -> Any:
    """`fori_loop(start, stop, step, carry)`."""
    if form.chunks:
        step = jax.jit(step)  # so that it is traced once for all its copies
    for length in form.chunks:
        count = (stop - start) // length
        chunk = functools.partial(_chunk, step, length, form.is_unrolled)
        counter = (jnp.zeros_like(count), count)
        start, carry = jax.lax.fori_loop(*counter, chunk, (start, carry))
    return jax.lax.fori_loop(start, stop, step, carry)


def _chunk(
    step: Callable[..., Any], length: int, unroll: bool, _: Array, at: tuple[Array, Any]
) -> tuple[Array, Any]:
    """The step and the carry after `length` more steps."""

    def following(at: tuple[Array, Any], _: None) -> tuple[Any, None]:
        k, carry = at
        return (k + 1, step(k, carry)), None

    return jax.lax.scan(following, at, length=length, unroll=unroll)[0]
