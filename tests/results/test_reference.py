"""What the costs are counted against, where the minimum is unknown, rounded or only local."""

import re

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Status, sweep
from tests.helpers import bowl
from tests.results.random_results import random_result

GD = {"methods": "gd", "num_steps": 200, "record": 201}


def steps_of_gd(size, curvature, tol=1e-6):
    return np.ceil(np.log(tol) / (2 * np.log(1 - curvature * size)))


@pytest.mark.parametrize("sizes", [[0.005, 0.01, 0.02], [0.02, 0.01, 0.005]])
def test_without_a_minimum_the_fastest_run_to_the_best_found_wins(sizes):
    problem = Problem(lambda x: 20 * x**2 + 3, 1.0, f_min=None)
    result = sweep(problem, sizes, keep_params=True, **GD)
    assert len(set(result.last_loss.ravel())) == 1 and np.isnan(result.gap).all()
    np.testing.assert_array_equal(
        result.to_dataframe().steps_to_tol, steps_of_gd(np.array(sizes), 40)
    )
    assert result.best().item() == 0.02 and result.summary()["gd"]["solved"] == 1
    assert result.best_params["problem"]["gd"] == pytest.approx(
        0.2**200, rel=1e-9, abs=0
    )
    assert "best found" in str(result) and "Try smaller" not in str(result)
    assert "best found" in result.plot_profile().axes[0].get_xlabel()


def test_a_noisy_loss_has_no_best_found():
    problem = Problem(
        lambda x, y: jnp.mean((x - y) ** 2), 5.0, None, args=(np.arange(8.0),)
    )
    result = sweep(
        problem, [0.01, 0.1], methods="gd", num_steps=50, batch_size=4, record=3
    )
    assert result.to_dataframe().steps_to_tol.isna().all()
    assert result.best("last_loss").item() == result.last_loss.min()


def test_a_minimum_that_was_rounded_up_within_the_tolerance_serves():
    problem = Problem(lambda x: 40 * x**2 + 0.00821488, 1.0, f_min=0.0082149)
    assert sweep(problem, 0.01, **GD).status.item() == Status.CONVERGED
    with pytest.warns(UserWarning, match="under f_min"):
        assert sweep(problem, 0.01, tol=1e-10, **GD).status.item() == Status.MAX_STEPS


@pytest.mark.parametrize("f_min", [-1.0, None])
@pytest.mark.parametrize("crossing", ["last", "first"])
def test_a_run_that_falls_for_ever_changes_no_other(f_min, crossing):
    def cubic(v):
        return v[0] ** 3 - 3 * v[0] + v[1] ** 2 - 2 * v[1] + 2

    problem = Problem(cubic, np.array([0.0, 2.0]), f_min)
    few, more = (
        sweep(problem, sizes, **GD).rescore(crossing=crossing).to_dataframe()
        for sizes in ([1e-3, 0.1], [1e-3, 0.1, 1.0])
    )
    columns = ["status", "steps_to_tol"]
    assert more[columns][:2].equals(few[columns]) and np.isfinite(few.steps_to_tol[1])
    assert more[columns].iloc[2].tolist() == ["DIVERGED", np.inf]


@pytest.mark.parametrize("f_min", [-1.0, None])
def test_nor_does_one_that_falls_for_ever_and_stays_finite(f_min):
    problem = Problem(lambda x: x**3 - 3 * x + 1, 0.0, f_min)
    methods = {"gd": "gd"}
    methods["away"] = lambda s: optax.stateless(lambda g, _: jnp.full_like(g, -s))
    few, more = (
        sweep(problem, 0.1, **GD | {"methods": {n: methods[n] for n in names}})
        for names in (["gd"], ["gd", "away"])
    )
    assert np.isfinite(more.last_loss).all() and more.last_loss.min() < -1000
    assert more.status.ravel().tolist() == [few.status.item(), Status.DIVERGED]
    assert more.best("steps")[0, 0] == few.best("steps").item() < 50


def test_a_slow_run_towards_a_deep_minimum_has_not_diverged():
    problem = Problem(lambda x: (x - 1e3) ** 2 - 1e6, 0.0, f_min=None)
    result = sweep(problem, [1e-12, 1e-8, 1e-4], **GD)
    assert (result.status == Status.MAX_STEPS).all() and result.best().item() == 1e-4


def test_a_start_that_no_run_improves_on_is_no_best_found():
    result = sweep(Problem(lambda x: x**2, 1.0, f_min=None), [1.0, 1.001], **GD)
    assert result.rescore(crossing="first").summary()["gd"]["solved"] == 0


def test_losses_with_other_hyperparameters_share_no_best_found():
    problem = Problem(
        lambda x, c: x**2 + c,
        1.0,
        f_min=None,
        hyperparameters={"c": 0.0},
        metrics=lambda x: {"size": jnp.abs(x)},
    )
    result = sweep(problem, 0.1, grid={"c": [0.0, 1.0]}, lowest="size", **GD)
    assert result.to_dataframe().steps_to_tol.isna().all()


def test_a_minimum_that_was_left_at_zero_is_pointed_out_and_a_tie_gets_no_advice():
    problem = Problem(lambda x: bowl(x) + 5, np.ones(3))
    methods = ["gd", "nag_restart"]
    table = str(sweep(problem, [0.1, 0.12, 0.15], methods=methods, num_steps=500))
    assert "levels off at a loss of 5," in table and "rescore(f_min=None)" in table
    assert "Try" not in table and "end of grid" not in table
    slow = str(sweep(problem, [1e-7, 1e-6], methods=methods, num_steps=500))
    assert "levels off" not in slow and "Try larger" in slow


def test_the_data_frame_has_a_row_for_each_run():
    methods = {"gd": "gd", "ball": "heavy_ball", "fixed": lambda: optax.sgd(0.1)}
    grid = {"momentum": [0.1, 0.5]}
    frame = sweep(
        Problem(bowl, np.ones(3)),
        [0.01, 0.02, 0.03],
        methods=methods,
        grid=grid,
        num_steps=2,
    ).to_dataframe()
    counts = frame.groupby("method")[["status", "step_size", "momentum"]].count()
    assert counts.T.to_dict("list") == {
        "ball": [6, 6, 6],
        "fixed": [1, 0, 0],
        "gd": [3, 3, 0],
    }


@pytest.mark.parametrize("seed", range(30))
def test_a_median_is_printed_within_its_range_and_counts_have_one_denominator(seed):
    result, _ = random_result(seed, problems=3)
    for values in (result.last_gap, result.last_loss):  # Close values round apart.
        values[...] = 1.2349 + 1e-4 * np.random.default_rng(seed).random(values.shape)
    for cells in re.findall(r"(\S+) \((\S+) to (\S+)\)", str(result)):
        median, low, high = map(float, cells)
        assert low <= median <= high
    assert (
        len(set(re.findall(r"\d+ of (\d+)", str(result).partition("Summary")[2]))) == 1
    )


def test_the_lines_of_a_profile_have_one_width_and_markers_of_their_own():
    methods = {"a": "gd", "b": "gd", "c": "gd"}
    result = sweep(Problem(bowl, np.ones(3)), 0.1, methods=methods, num_steps=100)
    lines = result.plot_profile().axes[0].lines
    assert len({line.get_linewidth() for line in lines}) == 1
    marked = [x for line in lines for x in line.get_xdata()[line.get_markevery()]]
    assert (
        len(set(marked)) == len(marked)
        and len({line.get_marker() for line in lines}) == 3
    )


def test_a_grids_picture_shows_each_argument_and_separates_the_good_runs():
    problem = Problem(
        lambda x: (x - 1) ** 2, 0.0, metrics=lambda x: {"score": 1 - (x - 0.9) ** 2}
    )
    grid = {"weight_decay": [0.0, 0.1, 0.2, 0.3]}
    result = sweep(
        problem,
        [1e-4, 0.1, 0.3],
        methods="gd",
        grid=grid,
        num_steps=50,
        highest="score",
    )
    rate, decay = result.plot().axes[-2:]
    assert rate.get_xlabel().startswith("step size") and decay.get_xlabel().startswith(
        "weight_decay"
    )
    good = result.last_metrics["score"][0, 0, 1]
    low, high = decay.get_ylim()
    assert low < np.sort(good)[-2] < good.max() < high and high - low < 3 * np.ptp(good)
