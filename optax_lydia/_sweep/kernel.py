"""The compiled program: blocks of vmapped runs, spread over the local devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optax_lydia._base import trees
from optax_lydia._optimizers import formulas
from optax_lydia._sweep import batches, steppers
from optax_lydia._sweep.methods import Method


class Recipe(NamedTuple):
    """What a program is compiled for. Everything else is traced."""

    fn: Callable[..., Any]
    method: Method
    tuned: bool
    batch_size: int | None
    unroll: int = 1


class Blocks(NamedTuple):
    """The settings of the runs. A block is vmapped, and shares a seed and so its data."""

    step_size: Any  # block x run
    grid: dict[str, Any]  # block x run
    seed: Any  # block
    wanted: Any  # block; false for padding, which takes no steps


class Shared(NamedTuple):
    """The inputs that all runs have in common."""

    x0: Any
    args: Any
    f_min: Any
    steps: Any  # the recorded ones, in order


def program(
    recipe: Recipe, devices: tuple[Any, ...]
) -> Callable[[Blocks, Shared], Array]:
    """The uncompiled program. It returns block x (gap, energy) x run x record."""

    def run_blocks(blocks: Blocks, shared: Shared) -> Array:
        curves = jax.lax.map(lambda block: _run_block(recipe, block, shared), blocks)
        (count, runs), records = blocks.step_size.shape, len(shared.steps)
        dims = chex.Dimensions(B=count, K=records, Q=2, R=runs)
        chex.assert_shape(curves, dims["BQRK"])
        return curves

    if len(devices) == 1:
        return run_blocks
    # Each device leaves its loops when its own runs are done, so none communicates.
    return jax.shard_map(
        run_blocks,
        mesh=_mesh(devices),
        in_specs=(PartitionSpec("blocks"), PartitionSpec()),
        out_specs=PartitionSpec("blocks"),
        check_vma=False,
    )


@functools.lru_cache(maxsize=256)
def compiled(
    recipe: Recipe, devices: tuple[Any, ...]
) -> Callable[[Blocks, Shared], Array]:
    """`program` under jit, kept for the next sweep of the same function and method."""
    # XLA stops at 256-bit vectors by default. CPUs without wider ones ignore this.
    options = (
        {"xla_cpu_prefer_vector_width": 512} if devices[0].platform == "cpu" else {}
    )
    return jax.jit(program(recipe, devices), compiler_options=options)


def place(shared: Shared, devices: tuple[Any, ...]) -> Shared:
    """Copies the user's arrays to each device, once for all pieces."""
    everywhere = NamedSharding(_mesh(devices), PartitionSpec())
    x0, args = jax.device_put((shared.x0, shared.args), everywhere)
    return shared._replace(x0=x0, args=args)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("blocks",))


def _run_block(recipe: Recipe, block: Blocks, shared: Shared) -> Array:
    make = steppers.tuned if recipe.tuned else steppers.general

    def each(action: Callable[..., Any], *carry: Any) -> Any:
        def one(step_size: Array, grid: dict[str, Array], *carry: Any) -> Any:
            return action(make(recipe.method, step_size, shared.f_min, grid), *carry)

        return jax.vmap(one)(block.step_size, block.grid, *carry)

    def loss_on(args: Any) -> steppers.Loss:
        return lambda x: recipe.fn(x, *args)

    def step(k: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        (carry, order), args = state, shared.args
        if recipe.batch_size:
            args, order = batches.draw(args, recipe.batch_size, block.seed, k, order)
        return each(lambda run, carry: run.step(carry, loss_on(args)), carry), order

    def measure(carry: Any) -> Array:
        x, previous = each(lambda run, carry: run.read(carry), carry)
        velocity = trees.add_scaled(trees.widen(x), -1.0, previous)
        value = jax.vmap(loss_on(shared.args))(x)
        gap = formulas.gap(value, shared.f_min).astype(block.step_size.dtype)
        squared_step = jax.vmap(trees.squared_norm)(velocity)
        energy = formulas.energy(gap, squared_step, formulas.mass(block.step_size))
        finite = jnp.isfinite(value) & jnp.isfinite(energy)
        return jnp.where(finite, jnp.stack([gap, energy]), jnp.nan)

    # Writing the history at every step is slow, so the inner loop runs between records.
    def advance(progress: tuple[Any, ...]) -> tuple[Any, ...]:
        index, alive, state, curves = progress
        start = jnp.where(index == 0, 0, shared.steps[index - 1])
        state = _loop(start, shared.steps[index], step, state, recipe.unroll)
        point = jnp.where(alive, measure(state[0]), jnp.nan)
        return index + 1, ~jnp.isnan(point[0]), state, curves.at[index].set(point)

    def unfinished(progress: tuple[Any, ...]) -> Array:
        index, alive, *_ = progress
        return (index < len(shared.steps)) & jnp.any(alive)

    runs = len(block.step_size)
    progress = (
        jnp.zeros((), jnp.int32),
        jnp.broadcast_to(block.wanted, runs),
        (
            each(lambda run: run.init(shared.x0, loss_on(shared.args))),
            batches.first_order(shared.args) if recipe.batch_size else None,
        ),
        jnp.full((len(shared.steps), 2, runs), jnp.nan, block.step_size.dtype),
    )
    return jnp.moveaxis(jax.lax.while_loop(unfinished, advance, progress)[-1], 0, -1)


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
