"""How many runs go into a block, and how many blocks into one call of the program."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import platform, trees
from optax_lydia.problems import Problem

# A CPU block should touch at least this many bytes a step, or the loop's own overhead
# dominates, and at most this many, so that it stays near the cache.
_LEAST_BLOCK_BYTES = 2**15
_MOST_BLOCK_BYTES = 2**22
_CHEAP_STEP_BYTES = 2**12
# Matrix products need this many runs to be worth batching.
_LEAST_BLOCK_RUNS = 8
# Several blocks a device, so that one whose runs have all diverged can stop early.
# Up to this many devices get the same blocks, and so the same rounding.
_CPU_BLOCKS = 16
# Bytes that a CPU core gets through in some seconds, and an accelerator's lead on it.
_PIECE_BYTES = 2**37
_ACCELERATOR_SPEEDUP = 50
# Copies of the parameters to allow for the state of an optimizer.
_STATE_COPIES = 8


class Layout(NamedTuple):
    """The shape of one call: each device takes `depth` blocks in turn."""

    runs_per_block: int
    depth: int
    devices: tuple[Any, ...]
    unroll: int

    def deal(
        self, order: np.ndarray, done: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each call: the runs of each block, its seed, and whether it is wanted.

        `order` sorts the runs by step size, so that those that diverge share blocks.
        The blocks go round the devices, so that each gets as many of those. `done`
        (run x seed) marks what can be left out.
        """
        padded = np.pad(order, (0, -len(order) % self.runs_per_block), mode="edge")
        runs = padded.reshape(-1, self.runs_per_block)
        block, seed = np.nonzero(~done[runs].all(axis=1))
        lanes = len(self.devices) * jax.process_count()
        slots = np.arange(self.depth * lanes).reshape(self.depth, lanes).T.ravel()
        for start in range(0, len(block), len(slots)):
            chosen = np.minimum(start + slots, len(block) - 1)
            yield runs[block[chosen]], seed[chosen], start + slots < len(block)


def layout(
    problem: Problem,
    *,
    runs: int,
    seeds: int,
    num_steps: int,
    record_bytes: int,
    max_memory: int | None,
) -> Layout:
    """Splits `runs` x `seeds` runs by the size of their work and by the memory."""
    leaves, structure = jax.tree.flatten((problem.x0, problem.args))
    run_bytes, data_bytes = _footprint(
        problem.fn, structure, tuple(map(jax.typeof, leaves))
    )
    # Every run reads all the data, but a matrix product does so cheaply.
    step_bytes = run_bytes + data_bytes // 4
    devices = tuple(jax.local_devices())
    on_cpu = devices[0].platform == "cpu"
    if on_cpu:
        parts = _CPU_BLOCKS * math.ceil(jax.device_count() / _CPU_BLOCKS)
        least = max(_LEAST_BLOCK_BYTES // step_bytes, min(_LEAST_BLOCK_RUNS, runs // 2))
        most = max(_MOST_BLOCK_BYTES // run_bytes, _LEAST_BLOCK_RUNS)
        size = min(max(math.ceil(runs * seeds / parts), least), most)
    else:
        size = math.ceil(runs * seeds / jax.device_count())

    # Half of the budget is for the running block, and half for the piece's curves.
    budget = ((max_memory or platform.device_memory() // 2) - data_bytes) // 2
    size = max(1, min(size, budget // max(run_bytes, record_bytes)))
    blocks = math.ceil(runs / size)
    size = math.ceil(runs / blocks)

    blocks_per_host = math.ceil(blocks * seeds / jax.process_count())
    devices = devices[:blocks_per_host]
    work = _PIECE_BYTES * (1 if on_cpu else _ACCELERATOR_SPEEDUP)
    deepest = min(
        work // (size * step_bytes * num_steps), budget // (size * record_bytes)
    )
    depth = math.ceil(blocks_per_host / len(devices))
    depth = math.ceil(depth / math.ceil(depth / max(1, deepest)))
    # In pairs of steps, x_k and x_{k-1} swap buffers and need no copy. More steps at
    # once also spread the loop's overhead, which only a cheap function notices.
    return Layout(size, depth, devices, 4 if step_bytes < _CHEAP_STEP_BYTES else 2)


@functools.lru_cache(maxsize=256)
def _footprint(
    fn: Callable[..., Any], structure: Any, types: tuple[Any, ...]
) -> tuple[int, int]:
    """Upper estimates of the bytes that one run needs, and of those that all share."""
    x0, args = jax.tree.unflatten(structure, types)
    gradient = functools.partial(trees.value_and_gradient, fn)
    jaxpr = jax.make_jaxpr(gradient)(x0, *args).jaxpr
    parameters = jaxpr.invars[: len(jax.tree.leaves(x0))]
    own = {id(variable) for variable in parameters}
    total = _STATE_COPIES * _bytes(parameters)
    for equation in jaxpr.eqns:
        if any(id(variable) in own for variable in equation.invars):
            own.update(map(id, equation.outvars))
            total += _written(equation)
    return max(total, 1), _bytes([*jaxpr.invars[len(parameters) :], *jaxpr.constvars])


def _written(equation: Any) -> int:
    """The bytes that an equation writes, those of its inner programs included."""
    inner = [value for value in equation.params.values() if hasattr(value, "eqns")]
    nested = sum(_written(part) for jaxpr in inner for part in jaxpr.eqns)
    return max(nested, _bytes(equation.outvars))


def _bytes(variables: Any) -> int:
    arrays = [variable.aval for variable in variables if hasattr(variable.aval, "size")]
    return sum(array.size * array.dtype.itemsize for array in arrays)
