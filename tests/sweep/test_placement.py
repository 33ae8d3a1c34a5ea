"""Splitting the work: by memory, over the devices, and in time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
import pytest

from optax_lydia import Problem, Range, Status, sweep
from optax_lydia._base import limits, platform
from optax_lydia._sweep.progress_bar import ProgressBar
from optax_lydia._sweep.running import compiled
from tests.helpers import bowl, compilations
from tests.sweep.interruption import before_each_call, in_single_steps, places

BOWL = Problem(bowl, np.ones(3))


@pytest.fixture
def calls():
    """Each call, before its first step."""
    seen = []
    with before_each_call(lambda call, *_: call in seen or seen.append(call)):
        yield seen


def shape(call):
    return call.fitted.placed.shape


def peak_bytes(call):
    memory, batches = call.fitted.program.memory, places(call) // shape(call).size
    running = min(call.fitted.placed.threads, batches)
    return memory.shared + batches * memory.held + running * memory.scratch


def test_pieces_give_the_same_result(calls):
    sizes = np.random.default_rng(0).permutation(np.geomspace(1e-3, 1.0, 37))
    whole = sweep(BOWL, sizes, num_steps=60)
    assert len(calls) == 1
    split = sweep(BOWL, sizes, num_steps=60, max_memory=12_000)
    assert len(calls) > 3
    np.testing.assert_allclose(split.gap, whole.gap, rtol=1e-8, atol=1e-20)
    np.testing.assert_array_equal(split.status, whole.status)


@pytest.mark.parametrize("cores", [1, 4])
def test_the_memory_limit_counts_the_activations_of_all_threads(
    cores, calls, monkeypatch
):
    monkeypatch.setattr(limits, "cores", lambda: cores)

    def deep(w, x):
        return jnp.mean(
            jax.lax.scan(lambda h, _: (jnp.tanh(h @ w), h), x, length=20)[0]
        )

    # The parameters are 32 bytes, and what the gradient keeps of 20 layers is 320 kB.
    problem = Problem(deep, np.eye(2), None, args=(np.ones((1000, 2)),))
    options = {"methods": "gd", "num_steps": 2, "record": 2}
    sizes = np.geomspace(0.01, 0.1, 16)
    sweep(problem, sizes, **options)
    limit = peak_bytes(calls.pop()) // 2
    assert limit > 10**6
    sweep(problem, sizes, max_memory=limit, **options)
    assert calls and all(peak_bytes(call) <= limit for call in calls)
    with pytest.warns(UserWarning, match="One run of 'deep' needs"):
        sweep(problem, sizes[:1], max_memory=100_000, **options)


def test_a_compiler_that_runs_out_of_memory_gets_smaller_blocks(calls, monkeypatch):
    start = compiled.start_compiling

    def small_device(target, inputs, pool):
        if inputs.blocks.wanted.size > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return start(target, inputs, pool)

    monkeypatch.setattr(compiled, "start_compiling", small_device)
    assert np.isfinite(sweep(BOWL, np.linspace(0.01, 0.1, 12), num_steps=5).gap).all()
    assert {shape(call).size for call in calls} == {3}


def log_determinant(a):
    return jnp.linalg.slogdet(a @ a.T + jnp.eye(4))[1]


@jax.custom_vjp
def solves_backwards(a):
    return jnp.sum(a**2)


solves_backwards.defvjp(
    lambda a: (jnp.sum(a**2), a),
    lambda a, c: (2 * c * jnp.linalg.solve(a @ a.T, a @ a.T @ a),),
)


@jax.custom_batching.custom_vmap
def solves_in_a_batch(a):
    return a[0, 0]


@solves_in_a_batch.def_vmap
def _(size, is_batched, a):
    return jnp.linalg.inv(jnp.linalg.inv(a))[:, 0, 0], True


@pytest.mark.parametrize(
    "problem",
    [
        Problem(log_determinant, np.eye(4)),
        Problem(solves_backwards, np.eye(4)),
        Problem(
            lambda a: jnp.sum(a**2),
            np.eye(4),
            metrics=lambda a: {"m": solves_in_a_batch(a)},
        ),
    ],
    ids=["forward", "backward rule", "batching rule"],
)
def test_a_problem_that_factors_a_matrix_is_not_batched_where_that_can_hang(
    problem, calls
):
    result = sweep(problem, [0.1, 0.2, 0.3], num_steps=9)
    assert (result.last_loss < result.first_loss).all()
    assert (shape(calls[0]).size > 1) == (jax.__version_info__ >= (0, 12))


def test_nor_is_a_users_optimizer_that_does_so_while_ours_is(calls):
    def whitened(s):
        rotate = optax.stateless(lambda g, _: jnp.linalg.solve(2 * jnp.eye(2), g))
        return optax.chain(rotate, optax.sgd(s))

    problem = Problem(lambda x: jnp.sum(x**2), np.eye(2))
    sweep(problem, [0.1, 0.2, 0.3], methods=[whitened, "lydia_soap"], num_steps=1)
    theirs, ours = (shape(call).size > 1 for call in calls)
    assert ours and theirs == (jax.__version_info__ >= (0, 12))


@pytest.mark.skipif(jax.device_count() != 2, reason="It needs two devices.")
def test_accelerators_share_the_runs_and_give_the_result_of_a_cpu(calls, monkeypatch):
    sizes = np.geomspace(1e-3, 1.0, 37)
    expected = sweep(BOWL, sizes, num_steps=200, record=3)
    monkeypatch.setattr(platform, "is_accelerator", lambda: True)
    found = sweep(BOWL, sizes, num_steps=200, record=3)
    assert calls[-1].fitted.placed.target.devices == tuple(jax.devices())
    assert shape(calls[-1]).size == 19
    np.testing.assert_allclose(found.gap, expected.gap, rtol=1e-8, atol=1e-20)


@pytest.mark.parametrize("is_accelerator", [False, True])
def test_a_batch_whose_runs_have_all_diverged_stops(is_accelerator, monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda: is_accelerator)
    counts = []

    def count(call, step, until):
        counts.append(call)

    with before_each_call(count):
        sweep(
            BOWL,
            [1e20, 1e21],
            methods=[lambda s: optax.sgd(lambda _: s)],
            num_steps=900,
        )
    steps_taken = optax.tree.get(counts[-1].states().loop.carry, "count")
    assert steps_taken.max() < 20


@pytest.mark.parametrize("method", ["lydia", "nag"])
def test_progress_moves_within_a_run_and_changes_no_result(method, monkeypatch):
    whole = sweep(BOWL, 1e-3, methods=method, num_steps=90, record=4)
    moves = []
    update = ProgressBar.update
    monkeypatch.setattr(
        ProgressBar, "update", lambda *a: (moves.append(a[1]), update(*a))
    )
    with in_single_steps():
        halting = sweep(
            BOWL, 1e-3, methods=method, num_steps=90, record=4, progress=True
        )
    assert sum(moves) == 90 and len(moves) > 20
    np.testing.assert_array_equal(halting.energy, whole.energy)


@pytest.fixture
def steps_on_an_accelerator(monkeypatch):
    """The steps that each call takes, with the choices that an accelerator gets."""
    monkeypatch.setattr(platform, "is_accelerator", lambda: True)
    steps = []
    with before_each_call(lambda call, step, until: steps.append(until - step)):
        yield steps


def test_on_an_accelerator_a_pruned_search_compiles_two_programs(
    steps_on_an_accelerator,
):
    problem = Problem(lambda x: 1.5 * bowl(x), np.ones(3))
    with compilations() as names:
        result = sweep(problem, Range(1e-3, 0.05), trials=32, num_steps=100, prune=True)
    assert [name for name in names if "blocks" in name] == [
        "jit(begin_blocks)",
        "jit(run_blocks)",
    ]
    assert sum(steps_on_an_accelerator) == 100
    assert (result.status == Status.PRUNED).sum() == 28


def test_there_a_block_that_fills_the_device_is_not_padded(monkeypatch, calls):
    monkeypatch.setattr(platform, "is_accelerator", lambda: True)
    monkeypatch.setattr(
        "optax_lydia._sweep.running.placement._ACCELERATOR_BATCH_BYTES", 1
    )
    sweep(BOWL, Range(1e-3, 0.05), trials=32, num_steps=100, prune=True)
    assert list(map(places, calls)) == [32, 16, 8, 4]


@pytest.mark.parametrize("prune", [False, True])
def test_there_a_study_takes_three_runs_worth_of_steps(prune, steps_on_an_accelerator):
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    sweep(BOWL, Range(1e-3, 0.05), trials=32, num_steps=100, prune=prune, study=study)
    assert len(study.trials) == 32 and sum(steps_on_an_accelerator) <= 300


@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
def test_running_out_of_memory_names_max_memory(kind):
    def refuse(*_):
        raise kind(
            "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes."
        )

    with before_each_call(refuse), pytest.raises(MemoryError, match="Lower max_memory"):
        sweep(BOWL, 0.1, num_steps=5)
