"""Sweeps that tune a model: starts, keys, metrics, schedules and the winner."""

import csv
import dataclasses

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Status, SweepResult, lydia_adam, sweep
from tests.helpers import DATA, bowl, train
from tests.sweep.models import NETWORK, X, Y, init, loss, metrics

SIZES = [0.003, 0.03, 0.3]


def tune(**changes):
    options = {"methods": ["lydia_adam", optax.adam], "batch_size": 16, "seeds": 3}
    options |= {"schedule": "warmup_decay", "lowest": "held_out", "keep_params": True}
    return sweep(NETWORK, SIZES, num_steps=100, **options | changes)


@pytest.fixture(scope="module")
def tuned():
    with jax.enable_x64():
        return tune()


def test_each_seed_has_its_own_start_which_all_its_runs_share(tuned):
    expected = [metrics(init(jax.random.key(seed)))["held_out"] for seed in range(3)]
    first = tuned.metrics["held_out"][..., 0]
    np.testing.assert_allclose(first, np.broadcast_to(expected, (1, 2, 3, 3)))
    assert tuned.steps.tolist() == list(range(0, 101, 5))
    assert list(tuned.metrics) == ["held_out", "accuracy"]


def test_without_f_min_there_is_no_gap_and_no_run_converges(tuned):
    assert np.isnan(tuned.gap).all() and np.isfinite(tuned.loss).all()
    np.testing.assert_array_equal(tuned.status, Status.MAX_STEPS)


def test_best_params_are_those_of_the_best_seed_at_the_best_median(tuned):
    for j, method in enumerate(tuned.methods):
        last = tuned.metrics["held_out"][0, j, ..., -1]
        size = np.median(last, axis=1).argmin()
        assert tuned.best()[0, j] == SIZES[size]
        assert tuned.best("held_out")[0, j] == np.median(last[size])
        found = metrics(tuned.best_params["net"][method])["held_out"]
        np.testing.assert_allclose(found, last[size].min())


def test_a_winner_that_there_is_no_room_for_comes_back_from_the_disk(
    tuned, monkeypatch
):
    monkeypatch.setattr("optax_lydia._sweep.table._STATES_SHARE", 2**60)
    again = tune(methods="lydia_adam").best_params["net"]["lydia_adam"]
    jax.tree.map(
        np.testing.assert_array_equal, again, tuned.best_params["net"]["lydia_adam"]
    )


def test_the_table_the_files_and_the_picture_show_the_metrics(tuned, tmp_path):
    assert "last accuracy" in str(tuned) and "lowest held_out" in str(tuned)
    assert "gap" not in str(tuned)
    labels = [axis.get_ylabel() for axis in tuned.plot().axes]
    assert labels == ["loss", "held_out", "accuracy", "last held_out"]
    np.testing.assert_array_equal(tuned.to_xarray().accuracy, tuned.metrics["accuracy"])
    tuned.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        column = [float(row["held_out"]) for row in csv.DictReader(file)]
    np.testing.assert_array_equal(column, tuned.metrics["held_out"].ravel())
    tuned.save(tmp_path / "sweep.npz")
    loaded = SweepResult.load(tmp_path / "sweep.npz")
    chex.assert_trees_all_equal(loaded.best_params, tuned.best_params)
    np.testing.assert_equal(
        *(dataclasses.asdict(own) | {"best_params": None} for own in (loaded, tuned))
    )


def test_a_file_of_format_2_opens_whole():
    stored = SweepResult.load(DATA / "sweep-v2.npz")
    assert stored.grid["nesterov"].tolist() == [False, True]
    assert stored.metrics["accuracy"].shape == stored.loss.shape == (1, 1, 2, 2, 2, 3)
    assert "highest accuracy" in str(stored) and np.isnan(stored.f_min).all()


def test_the_loss_of_a_record_is_the_mean_of_the_steps_before_it():
    def noise(x, key):
        return jax.random.normal(key) + 0 * x

    problem = Problem(noise, 0.0, None, takes_key=True, metrics=lambda x: {"x": x})
    options = {"methods": "gd", "num_steps": 12, "seeds": 2}
    each = sweep(problem, 0.1, record=range(13), **options).loss[0, 0, 0, :, 1:]
    assert len(np.unique(each)) == 24
    means = sweep(problem, 0.1, record=[5, 12], **options).loss[0, 0, 0]
    np.testing.assert_allclose(means.T, [each[:, :5].mean(1), each[:, 5:].mean(1)])


@pytest.mark.parametrize(
    "method", ["lydia_adam", lambda s: optax.inject_hyperparams(lydia_adam)(s)]
)
def test_a_schedule_multiplies_the_step_size(method):
    def rate(k):
        return 0.03 * jnp.where(k < 2, k / 2, (40 - k) / 38)

    x0 = init(jax.random.key(0))
    problem = Problem(loss, x0, None, args=(X, Y), metrics=metrics)
    result = sweep(
        problem, 0.03, methods=[method], num_steps=40, schedule="warmup_decay"
    )
    path = train(lydia_adam(rate), lambda x: loss(x, X, Y), x0, 40).x
    expected = jax.vmap(metrics)(path)["held_out"][result.steps[1:] - 1]
    np.testing.assert_allclose(result.metrics["held_out"][0, 0, 0, 1:], expected, 1e-5)


def test_any_optax_schedule_reaches_the_papers_method():
    halved = sweep("quartic", 0.1, num_steps=9, schedule=optax.constant_schedule(0.5))
    np.testing.assert_allclose(
        halved.energy, sweep("quartic", 0.05, num_steps=9).energy
    )


@pytest.mark.slow
def test_an_equinox_model_comes_back_whole():
    def error(model, x, key):
        keys = jax.random.split(key, len(x))
        return jnp.mean(jax.vmap(lambda x, key: model(x, key=key))(x, keys) ** 2)

    def make(key):
        mlp = eqx.nn.MLP(4, 1, 3, 1, jnp.tanh, key=key)
        return eqx.nn.Sequential([eqx.nn.Dropout(0.1), mlp])

    problem = Problem(error, args=(X,), init=make, takes_key=True)
    result = sweep(problem, 0.1, methods="gd", num_steps=50, record=2, keep_params=True)
    model, key = result.best_params["error"]["gd"], jax.random.key(0)
    assert model[0].p == 0.1 and model[1].activation is jnp.tanh
    assert error(model, X, key) < error(make(key), X, key) / 5


def test_problems_with_other_metrics_sit_side_by_side():
    first = Problem(bowl, np.ones(3), metrics=lambda x: {"a": x[0], "b": x[1]})
    second = Problem(bowl, np.ones(3), metrics=lambda x: {"b": x[1], "a": x[0]})
    result = sweep([first, second, "quartic"], 0.05, methods="gd", num_steps=1)
    np.testing.assert_allclose(result.metrics["b"][:, 0, 0, 1], [0.85, 0.85, np.nan])
    assert len(result.plot().axes) == 4 + 4 + 3


def test_records_that_cost_more_than_the_training_are_warned_of():
    problem = Problem(loss, init(jax.random.key(0)), args=(X, Y))
    with pytest.warns(UserWarning, match="Lower record, or give the problem metrics"):
        result = sweep(problem, 0.1, methods="gd", num_steps=300, batch_size=4)
    assert len(result.steps) == 200
