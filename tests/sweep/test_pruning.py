"""Halving the field: who stops, what that saves, and what the survivors compute."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Range, Status, sweep
from tests.helpers import bowl, compilations
from tests.sweep.interruption import before_each_call, places
from tests.sweep.models import NETWORK, metrics


def search(**changes):
    options = {"methods": [optax.adam], "batch_size": 16, "seeds": 2, "trials": 16}
    options |= {"num_steps": 70, "record": [0, 7, 14, 28, 50, 70], "lowest": "held_out"}
    return sweep(NETWORK, Range(1e-3, 0.3), keep_params=True, **options | changes)


@pytest.fixture(scope="module")
def both():
    with jax.enable_x64():
        return search(), search(prune=True)


def test_the_worse_half_stops_at_each_rung_and_the_rest_go_on_unchanged(both):
    full, pruned = both
    scores, living = np.median(full.metrics["held_out"][0, 0], axis=1), np.arange(16)
    expected = full.metrics["held_out"][0, 0].copy()
    for record in (1, 2, 3):
        living, stopped = np.split(living[np.argsort(scores[living, record])], 2)
        expected[stopped, :, record + 1 :] = np.nan
    np.testing.assert_allclose(pruned.metrics["held_out"][0, 0], expected, rtol=1e-9)
    is_pruned = pruned.status[0, 0] == Status.PRUNED
    assert np.flatnonzero(~is_pruned.any(axis=1)).tolist() == sorted(living)
    assert is_pruned.sum() == 28 and "28 of 32" in str(pruned)
    winner = living[scores[living, -1].argmin()]
    assert pruned.best().item() == full.step_sizes[winner]
    found = metrics(pruned.best_params["net"]["adam"])["held_out"]
    np.testing.assert_allclose(found, expected[winner, :, -1].min())


def test_a_pruned_run_takes_no_more_steps_and_no_stage_compiles(both):
    taken = []

    def count(call, step, until):
        taken.append((until - step) * places(call))

    with compilations() as names, before_each_call(count):
        search(prune=True)
    assert sum(taken) == 2 * (16 * 7 + 8 * 7 + 4 * 14 + 2 * 42)
    assert "jit(run_blocks)" not in names


def test_runs_that_wait_on_the_disk_give_the_same_result(both, monkeypatch):
    monkeypatch.setattr("optax_lydia._sweep.table._STATES_SHARE", 2**60)
    found, expected = (jax.device_get(vars(r)) for r in (search(prune=True), both[1]))
    np.testing.assert_equal(found, expected)


def test_rungs_between_the_records_add_none_and_change_no_mean(both):
    found = search(prune=True, record=[0, 28, 70])
    assert found.steps.tolist() == [0, 28, 70]
    np.testing.assert_array_equal(found.status, both[1].status)
    mean = np.average(both[1].loss[..., 1:4], weights=[7, 7, 14], axis=-1)
    np.testing.assert_allclose(found.loss[..., 1], mean)


def test_each_method_is_halved_alone_and_what_has_diverged_is_not_counted():
    sizes = [*np.geomspace(1e-4, 0.05, 8), 1e60, 1e70]
    result = sweep(
        Problem(bowl, np.ones(3)),
        sizes,
        methods=["gd", "heavy_ball"],
        grid={"momentum": [0.1, 0.3]},
        num_steps=40,
        prune=True,
    )
    assert (result.status[0, :, 8:] == Status.DIVERGED).all()
    going = result.status[0, :, :8] != Status.PRUNED
    assert np.argwhere(going).tolist() == [[0, 7, 0], [0, 7, 1], [1, 7, 0], [1, 7, 1]]


def test_where_the_metric_is_nan_at_a_rung_the_loss_prunes():
    def metrics(x):
        return {"precision": jnp.where(bowl(x) < 0.1, 1 - bowl(x), jnp.nan)}

    problem = Problem(bowl, np.ones(3), metrics=metrics)
    sizes = np.geomspace(1e-3, 0.09, 8)
    options = {"methods": "gd", "num_steps": 20, "highest": "precision", "prune": True}
    result = sweep(problem, sizes, **options)
    assert np.isnan(result.metrics["precision"][..., :3]).all()
    assert result.best().item() == sizes[-1]


def test_under_early_stopping_records_that_tie_go_by_the_loss():
    def swinging(s):
        return optax.sgd(s, momentum=0.9)

    problem = Problem(bowl, np.ones(3), metrics=lambda x: {"accuracy": 0.5})
    options = {"highest": "accuracy", "early_stopping": True, "keep_params": True}
    result = sweep(problem, [0.02, 0.05], methods=[swinging], num_steps=20, **options)
    assert result.loss.min() == result.best("loss").item() < result.last_loss.min()
    winner = result.best_params["bowl"]["swinging"]
    np.testing.assert_allclose(bowl(winner), result.loss.min())


def test_the_progress_bar_ends_at_the_best_score(both, capsys):
    best = np.nanmin(search(prune=True, progress=True).last_metrics["held_out"])
    assert f"best held_out {best:.4g}" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize("in_the_loss", [False, True])
def test_the_table_says_when_all_that_was_not_pruned_turned_nan(in_the_loss):
    def late(value, steps):
        return jnp.where(steps < 14, value, jnp.nan)

    def loss(x, steps):
        return late(bowl(x), steps) if in_the_loss else bowl(x), steps + 1

    def metrics(x, steps):
        return {"error": late(bowl(x), steps)}

    problem = Problem(loss, (np.ones(3), 0), metrics=metrics, has_state=True)
    options = {"methods": "gd", "num_steps": 20, "lowest": "error", "prune": True}
    warning = str(sweep(problem, [0.01, 0.02, 0.03], **options)).splitlines()[-1]
    assert "all that was not pruned" in warning and "NaN from step 14 on" in warning
    assert "every step size" not in warning
