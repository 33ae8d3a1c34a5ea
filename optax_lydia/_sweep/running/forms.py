"""Choosing the form of the loop of steps.

The limits for a CPU were found by timing the cases of benchmarks/sweeps/speed.py.
"""

import jax
import numpy as np

from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.running import costs
from optax_lydia._sweep.running.blocks import Shape
from optax_lydia._sweep.running.hazards import Hazards
from optax_lydia._sweep.running.steps import LoopForm

# What is left of 32 steps takes at most five chunks of six, and five single steps.
_ACCELERATOR_CHUNKS = (32, 6)
# Up to so many bytes in a batch's step, one core is enough for each of its operations.
_SERIAL_BYTES = 2**23
# Up to so many multiplications, plain loops are faster than a library's matrix products.
_PLAIN_MULTIPLICATIONS = 2**13
# Under so many bytes in a step, of one run and of a batch, the loop's own overhead shows.
_TINY_RUN_BYTES, _TINY_BATCH_BYTES = 2**9, 2**13
# A longer step gets slower if it is unrolled, unless the loop is one kernel.
_SHORT_STEP_OPERATIONS = 100
# LLVM vectorizes across the runs for fewer numbers in a run, and within a run for more.
_BADLY_VECTORIZED = range(8, 33)
_LEAST_VECTOR_RUNS = 8


def for_an_accelerator(measured_steps: np.ndarray) -> LoopForm:
    """Chunks of a fixed length, as far as they fit between the records."""
    longest = np.diff(measured_steps, prepend=0).max()
    return LoopForm(chunks=tuple(n for n in _ACCELERATOR_CHUNKS if n < longest))


def for_a_cpu(
    variant: Variant, hazards: Hazards, shape: Shape, fills_cores: bool
) -> LoopForm:
    """`fills_cores` says that every core has a batch of its own."""
    problem, step = variant.problem, variant.stepper.following.program.jaxpr
    run_bytes = costs.Traffic.of(problem).total
    if run_bytes * shape.size > _SERIAL_BYTES:
        return LoopForm()
    multiplications = costs.multiplications(step) * shape.size
    is_one_kernel = (
        xla_options.needs_one_kernel()
        and multiplications <= _PLAIN_MULTIPLICATIONS
        and hazards.step_fits_one_kernel
    )
    if multiplications:
        return LoopForm(
            is_one_kernel=is_one_kernel,
            is_serial=fills_cores,
            has_runs_last=is_one_kernel and shape.runs >= _LEAST_VECTOR_RUNS,
        )

    # In pairs of steps, x_k and x_{k-1} swap their buffers, and need no copy.
    if variant.specialized is not None:
        chunks: tuple[int, ...] = (4,) if run_bytes < _TINY_RUN_BYTES else (2,)
    else:
        is_short = is_one_kernel or costs.operations(step) <= _SHORT_STEP_OPERATIONS
        is_tiny = run_bytes * shape.size < _TINY_BATCH_BYTES
        chunks = (2,) if is_short and is_tiny else ()
    # The loss's own sum is not computed in a step that only needs its gradient.
    sums = costs.reductions(step) - costs.reductions(problem.work.loss.program.jaxpr)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.x))
    return LoopForm(
        chunks=chunks,
        is_unrolled=True,
        is_one_kernel=is_one_kernel,
        is_serial=fills_cores,
        has_runs_last=(
            sums <= 0
            and numbers in _BADLY_VECTORIZED
            and shape.runs >= _LEAST_VECTOR_RUNS
        ),
    )
