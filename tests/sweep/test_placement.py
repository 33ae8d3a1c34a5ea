"""Splitting the work: by memory, over the devices, and in time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
import pytest

from optax_lydia import Problem, Range, Status, sweep
from optax_lydia._base import platform
from optax_lydia._sweep.progress_bar import ProgressBar
from optax_lydia._sweep.running import compiled
from optax_lydia._sweep.running.compiled import Program
from tests.helpers import bowl, compilations
from tests.sweep.interruption import before_each_call, in_single_steps

BOWL = Problem(bowl, np.ones(3))


@pytest.fixture
def calls(monkeypatch):
    """The program and the blocks of each piece."""
    seen, begin = [], Program.begin

    def spy(self, blocks, start_of):
        seen.append((self, blocks))
        return begin(self, blocks, start_of)

    monkeypatch.setattr(Program, "begin", spy)
    return seen


def test_pieces_give_the_same_result(calls):
    sizes = np.random.default_rng(0).permutation(np.geomspace(1e-3, 1.0, 37))
    whole = sweep(BOWL, sizes, num_steps=60)
    assert len(calls) == 1
    split = sweep(BOWL, sizes, num_steps=60, max_memory=12_000)
    assert len(calls) > 3
    np.testing.assert_allclose(split.gap, whole.gap, rtol=1e-8, atol=1e-20)
    np.testing.assert_array_equal(split.status, whole.status)


def test_the_memory_limit_counts_the_activations(calls):
    def deep(w, x):
        return jnp.mean(
            jax.lax.scan(lambda h, _: (jnp.tanh(h @ w), h), x, length=20)[0]
        )

    # The parameters are 32 bytes, and what the gradient keeps of 20 layers is 320 kB.
    problem = Problem(deep, np.eye(2), None, args=(np.ones((1000, 2)),))
    options = {"methods": "gd", "num_steps": 2, "record": 2}
    sizes = np.geomspace(0.01, 0.1, 16)
    sweep(problem, sizes, **options)
    limit = sum(calls.pop()[0].memory()) // 2
    assert limit > 10**6
    sweep(problem, sizes, max_memory=limit, **options)
    assert len(calls) > 1 and all(sum(code.memory()) <= limit for code, _ in calls)
    with pytest.warns(UserWarning, match="One run of 'deep' needs"):
        sweep(problem, sizes[:1], max_memory=100_000, **options)


def test_a_compiler_that_runs_out_of_memory_gets_smaller_blocks(calls, monkeypatch):
    compile_blocks = compiled.compiled

    def small_device(device_map, blocks, shared):
        if blocks.runs.step_size.shape[1] > 3:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return compile_blocks(device_map, blocks, shared)

    monkeypatch.setattr(compiled, "compiled", small_device)
    assert np.isfinite(sweep(BOWL, np.linspace(0.01, 0.1, 12), num_steps=5).gap).all()
    assert len(calls) == 2


def test_a_loss_that_factors_a_matrix_is_not_batched_where_that_can_hang(calls):
    def log_determinant(a):
        return jnp.linalg.slogdet(a @ a.T + jnp.eye(4))[1]

    result = sweep(Problem(log_determinant, np.eye(4)), [0.1, 0.2, 0.3], num_steps=9)
    assert (result.last_loss < result.first_loss).all()
    is_batched = calls[0][1].runs.step_size.shape[1] > 1
    assert is_batched == (jax.__version_info__ >= (0, 12))


def test_nor_is_a_users_optimizer_that_does_so_while_ours_is(calls):
    def whitened(s):
        rotate = optax.stateless(lambda g, _: jnp.linalg.solve(2 * jnp.eye(2), g))
        return optax.chain(rotate, optax.sgd(s))

    problem = Problem(lambda x: jnp.sum(x**2), np.eye(2))
    sweep(problem, [0.1, 0.2, 0.3], methods=[whitened, "lydia_soap"], num_steps=1)
    theirs, ours = (blocks.runs.step_size.shape[1] > 1 for _, blocks in calls)
    assert ours and theirs == (jax.__version_info__ >= (0, 12))


@pytest.mark.skipif(jax.device_count() != 2, reason="It needs two devices.")
def test_a_wide_sweep_gives_each_device_its_share_of_the_large_step_sizes(calls):
    sweep(BOWL, np.geomspace(1e-3, 1.0, 2000), num_steps=3)
    ((code, blocks),) = calls
    assert code.device_map.devices == tuple(jax.devices())
    shares = [np.mean(half > 0.03) for half in np.split(blocks.runs.step_size, 2)]
    np.testing.assert_allclose(shares, 0.5, atol=0.15)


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
    with before_each_call(lambda _, blocks, step, until: steps.append(until - step)):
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
        "optax_lydia._sweep.running.placement._ACCELERATOR_BLOCK_BYTES", 1
    )
    sweep(BOWL, Range(1e-3, 0.05), trials=32, num_steps=100, prune=True)
    assert [blocks.wanted.size for _, blocks in calls] == 8 * [4]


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
