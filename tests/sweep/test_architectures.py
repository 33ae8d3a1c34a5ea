"""Static values, choices, integer ranges and batch sizes in one search."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Choice, Problem, Range, Status, SweepResult, sweep
from tests.helpers import bowl, compilations
from tests.sweep.models import SHAPED

OPTIONS = {"methods": [optax.adam], "num_steps": 40, "record": 5, "lowest": "held_out"}
GRID = {"width": Choice([2, 6]), "activation": Choice([jnp.tanh, jnp.abs])}


def search(**changes):
    options = OPTIONS | {"grid": GRID, "trials": 16, "keep_params": True}
    return sweep(SHAPED, Range(1e-2, 0.3), **options | changes)


@pytest.fixture(scope="module")
def pruned():
    with jax.enable_x64(), compilations() as names:
        return search(prune=True), names


def test_each_architecture_trains_as_it_does_alone():
    grid = {"width": [2, 6], "batch_size": [8, 32]}
    result = sweep(SHAPED, [0.1], grid=grid, **OPTIONS)
    alone = dataclasses.replace(SHAPED, static=SHAPED.static | {"width": 6})
    expected = sweep(alone, [0.1], batch_size=8, **OPTIONS)
    np.testing.assert_allclose(result.loss[:, :, :, 1, 0], expected.loss)
    assert len(np.unique(result.last_metrics["held_out"])) == 4
    assert type(result.best("batch_size").item()) is int


@pytest.mark.slow
def test_pruning_across_architectures_compiles_each_once_and_has_one_winner(pruned):
    result, compiled = pruned
    assert compiled.count("jit(run_blocks)") == 4
    assert np.sum(result.status != Status.PRUNED) == 2
    static = {name: result.best(name).item() for name in GRID}
    assert static["activation"] in (jnp.tanh, jnp.abs) and type(static["width"]) is int
    params = result.best_params["shaped"]["adam"]
    assert params["v"].shape == (static["width"],)
    held_out = SHAPED.metrics(params, **static)["held_out"]
    np.testing.assert_allclose(held_out, np.nanmin(result.last_metrics["held_out"]))


def test_the_file_the_frame_and_the_picture_have_the_choices(pruned, tmp_path):
    result = pruned[0]
    result.save(tmp_path / "sweep.npz")
    loaded = SweepResult.load(tmp_path / "sweep.npz")
    assert loaded.best("width").item() == result.best("width").item()
    assert loaded.best("activation").item() == result.best("activation").item().__name__
    frame = result.to_dataframe()
    best = frame[frame.status != "PRUNED"].sort_values("held_out").iloc[0]
    assert (best.width, best.last_step) == (result.best("width").item(), 40)
    assert len(frame) == 16 and frame.last_step.min() < 10
    ticks = result.plot().axes[-1].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["abs", "tanh"]


@pytest.mark.parametrize("log", [False, True])
def test_an_integer_range_draws_all_its_numbers_and_no_other(log):
    grid = {"a": Range(3, 6, log=log, integer=True)}
    options = {"methods": "nag", "num_steps": 1, "grid": grid, "trials": 32}
    drawn = sweep(Problem(bowl, np.ones(3)), Range(0.01, 0.1), **options).sampled["a"]
    assert set(drawn) == {3, 4, 5, 6} and drawn.dtype.kind == "i"


def test_dozens_of_programs_are_announced_before_any_is_compiled(monkeypatch):
    monkeypatch.delattr("optax_lydia._sweep.problem.xla_options.for_few_calls")
    problem = Problem(lambda x, n: bowl(x) * n, np.ones(3), static={"n": 1})
    with pytest.warns(UserWarning, match="30 programs"), pytest.raises(AttributeError):
        sweep(problem, 0.1, num_steps=1, grid={"n": range(1, 31)})


def test_an_architecture_that_starts_at_nan_spoils_no_other():
    problem = Problem(lambda x, n: bowl(x) * jnp.sqrt(n), np.ones(3), static={"n": 1.0})
    result = sweep(problem, 0.1, num_steps=200, grid={"n": [-1.0, 1.0]})
    assert result.status.ravel().tolist() == [Status.DIVERGED, Status.CONVERGED]


def test_a_problem_with_static_values_passes_through_jit():
    assert jax.jit(lambda problem: problem.static["width"])(SHAPED) == 4
