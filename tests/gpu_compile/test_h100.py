"""What XLA's compiler for an H100 makes of our programs. `make test-gpu-compile` runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.speed import compiling, h100, kernels
from benchmarks.sweeps import cases
from optax_lydia import Problem, lydia, lydia_auto, lydia_free
from optax_lydia._bench import by_hand, fits, jobs, presets, sweeps, training, updates
from tests.helpers import OPTIMIZERS

pytestmark = pytest.mark.usefixtures("float32")
BLOCKS = compiling.gpt(256, 4)[4:]
RANDOM = np.random.default_rng(0)


# A program for a device that is absent cannot be loaded from the disk.
jax.config.update("jax_enable_compilation_cache", False)


def assert_rarely_waits(program):
    """Only four loops lack a trip count: over records, two kinds of chunks, and steps.

    The chunks, of 32 and of 6 steps, are loops with a trip count.
    """
    fixed = [loop for loop in program.loops if loop.trip_count in (32, 6)]
    assert len(fixed) == 2 and all(loop.is_innermost for loop in fixed)
    assert sum(loop.trip_count is None for loop in program.loops) == 4


@pytest.mark.parametrize("make", [lydia, lydia_free])
def test_an_update_launches_three_kernels_for_each_leaf_in_the_memory_of_sgd(make):
    launches, memory = kernels.of_update(make(0.1), BLOCKS)
    assert 1 <= launches <= 3 and memory < 3.05


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_every_optimizer_compiles(make):
    optimizer = make(None if make is lydia_auto else 0.1, weight_decay=0.1)
    assert kernels.of_update(optimizer, [(256, 64), (64,)])[0] >= 1


@pytest.mark.parametrize("method", cases.METHODS)
@pytest.mark.parametrize("problem", ["quadratic, 20", "network, 64 × 8 × 16"])
def test_a_step_launches_at_most_a_third_more_than_by_hand(problem, method):
    ours, theirs = kernels.of_sweep(cases.PROBLEMS[problem], cases.METHODS[method])
    assert 0 < 3 * ours <= 4 * theirs


def regressions(count, rows, columns):
    data = RANDOM.normal(size=(count, rows, columns)), RANDOM.normal(size=(count, rows))
    pairs = zip(*data, strict=True)
    return [
        Problem(cases.logistic, np.zeros(columns), args=pair) for pair in pairs
    ], data


@pytest.mark.parametrize("method", ["lydia", optax.adam])
def test_a_family_is_one_batch_that_rarely_waits(method):
    family, data = regressions(20, 40, 6)
    sizes = np.float32([0.1, 0.2, 0.3])
    program, shape = h100.of_sweep(family, sizes, methods=[method], num_steps=10_000)
    assert shape == (20, 1, 3)
    assert_rarely_waits(program)
    loop = by_hand.over_a_family(cases.logistic, method, 100)
    looped = h100.Program(loop, sizes, np.zeros(6), data)
    assert 3 * kernels.step_kernels(program, 32) <= 4 * kernels.step_kernels(
        looped, 100
    )


def test_seeds_are_vmapped():
    (problem,), _ = regressions(1, 256, 6)
    options = {"methods": [optax.adam], "num_steps": 1000, "record": 5}
    program, shape = h100.of_sweep(
        problem, [0.1, 0.2], seeds=13, batch_size=32, **options
    )
    assert shape == (1, 13, 2)
    assert_rarely_waits(program)


def test_a_members_data_stands_once_however_many_seeds_read_it():
    family, (features, _) = regressions(4, 2**12, 256)
    options = {"methods": [optax.adam], "num_steps": 1000, "record": 5}
    program, shape = h100.of_sweep(
        family, [0.1, 0.2], seeds=16, batch_size=32, **options
    )
    data_bytes = features.size * 4
    assert shape == (4, 16, 2) and program.memory.temp_size_in_bytes < 1.5 * data_bytes
    assert program.memory.argument_size_in_bytes < 1.5 * data_bytes


@pytest.mark.parametrize("solver", fits._PATHS)
def test_a_batch_of_fits_compiles(solver):
    assert h100.Program(fits._PATHS[solver], *fits._arguments(64, "float32")).loops


@pytest.mark.parametrize("make", [sweeps.alone, sweeps.family])
def test_the_sweeps_of_bench_and_their_peers_compile(make):
    work = make(64)
    for method in work.methods.values():
        options = {"methods": [method], "num_steps": 2048, "record": 2}
        assert_rarely_waits(h100.of_sweep(work.problems, work.sizes, **options).program)
    peer = sweeps.ByHand(work, "lydia", 2048)
    assert kernels.step_kernels(h100.Program(peer.function, *peer.arguments), 2048)


@pytest.mark.parametrize("name", updates.FACTORIES)
def test_the_updates_of_bench_compile(name):
    assert kernels.of_update(updates.FACTORIES[name](1e-3), [(2**22,)])[0] >= 1


def test_the_training_of_bench_compiles():
    model, rows = presets.preset("quick").trainings[0]
    params = jax.eval_shape(model.init, jax.random.key(0))
    text = jax.ShapeDtypeStruct((1, rows, model.length + 1), jnp.int32)
    # Without autotuning, XLA finds no tile for one of this model's products in Triton.
    gradient = h100.Program(
        lambda *a: jobs.loss_and_gradient(model, *a), params, text, triton=False
    )
    assert gradient.kernels > 0
    for optimizer in training._optimizers().values():
        state = jax.eval_shape(optimizer.init, params)
        update = jobs._compiled_update(optimizer)
        assert h100.Program(update, params, state, 1.0, params).kernels > 0
