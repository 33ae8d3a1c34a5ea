"""The table, the pictures, the data frame and the summary tell the same."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from optax_lydia import Problem, Status, SweepResult, problems, sweep
from tests.helpers import DATA, bowl
from tests.results.random_results import random_result


def tables(result):
    """The printed tables, as lists of rows by column."""
    found = []
    for block in str(result).split("\n\n"):
        rows = [re.split(r"  +", line) for line in block.split("\n")]
        if len(rows) > 2 and rows[1][0].startswith("--"):
            whole = (row for row in rows[2:] if len(row) > 1)
            found.append([dict(zip(rows[0], row, strict=True)) for row in whole])
    return found


def at_best(result):
    """The data frame's rows of the settings that `best` reports."""
    frame = result.to_dataframe()
    frame["seed"] = frame.get("seed", 0)
    places = (
        frame.problem.map(result.problems.index),
        frame.method.map(result.methods.index),
    )
    for name in ("step_size", *result.grid):
        frame[name] = frame[name].where(frame[name] == result.best(name)[places])
    return frame.dropna(subset=["step_size", *result.grid])


def summary_by_pandas(result):
    def wide(column):
        table = best.pivot(index=["problem", "seed"], columns="method", values=column)
        return table.reindex(columns=list(result.methods))

    best, frame = at_best(result), result.to_dataframe()
    steps = wide("steps_to_tol").replace(np.inf, np.nan)
    keys = steps.where(steps.notna().any(axis=1), wide("loss"), axis=0)
    figures = {
        "solved": (wide("status") == "CONVERGED").sum(),
        "wins": keys.eq(keys.min(axis=1), axis=0).sum(),
    }
    for cost in ("steps", "evaluations"):
        costs = wide(f"{cost}_to_tol")[steps.notna().all(axis=1)]
        figures[cost] = np.exp(np.log(costs.div(costs.min(axis=1), axis=0)).mean())
    solved = frame[frame.status == "CONVERGED"]
    by_problem = (
        solved.assign(unsolved=-1, logs=np.log(solved.steps_to_tol))
        .groupby(["method", "step_size", "problem", *result.grid])[["unsolved", "logs"]]
        .sum()
        .sort_values(["unsolved", "logs"])
        .groupby(["method", "step_size", "problem"])
        .first()
    )
    by_size = by_problem.groupby(["method", "step_size"]).sum().round(9).reset_index()
    by_size = by_size.sort_values(["unsolved", "logs", "step_size"])
    figures["step_size"] = by_size.groupby("method").step_size.first()
    return {
        method: {name: values.get(method, np.nan) for name, values in figures.items()}
        for method in result.methods
    }


@pytest.mark.parametrize("seed", range(40))
def test_the_summary_and_the_table_agree_with_pandas(seed):
    result, steps = random_result(seed, problems=2 + seed % 3)
    frame, summary = result.to_dataframe(), result.summary()
    is_known = (
        frame.problem.map(dict(zip(result.problems, result.f_min, strict=True))) == 0
    )
    np.testing.assert_array_equal(
        frame.steps_to_tol, np.where(is_known, steps.ravel(), np.nan)
    )
    for method, expected in summary_by_pandas(result).items():
        assert summary[method] == pytest.approx(expected, nan_ok=True)

    best, (rows, summary_rows) = at_best(result), tables(result)
    for row in rows:
        own = best[(best.problem == row["problem"]) & (best.method == row["method"])]
        if own.steps_to_tol.isna().all():
            assert row.get("steps to tol", "-") == row.get("converged", "-") == "-"
            continue
        median = np.median(own.steps_to_tol)
        shown = f"{median:.0f}" if np.isfinite(median) else "not reached"
        assert row["steps to tol"].removeprefix("<= ") == shown
        if result.seeds is not None:
            assert row["converged"] == f"{sum(own.status == 'CONVERGED')} of {len(own)}"
    for row in summary_rows:
        for name in ("solved", "wins"):
            assert int(row.get(name, "0").split()[0]) == summary[row["method"]][name]


@pytest.mark.parametrize(
    "seed",
    [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 24))],
)
def test_any_mix_of_runs_is_drawn_with_the_tables_figures(seed):
    result, _ = random_result(seed, problems=1)
    figure, steps = result.plot(), result.best("steps")[0]
    FigureCanvasAgg(figure).draw()
    panel = figure.axes[-1 - len(result.grid)]
    assert (panel.get_ylabel() == "steps to tol") == np.isfinite(steps).any()
    if np.isfinite(steps).any():
        lines = [line for line in panel.lines if line.get_marker() == "."]
        lowest = [np.fmin.reduce(line.get_ydata(), initial=np.inf) for line in lines]
        is_ranked = ~np.isnan(steps)
        np.testing.assert_array_equal(np.array(lowest)[is_ranked], steps[is_ranked])

    many, _ = random_result(seed, problems=13)
    figure, summary = many.plot(), many.summary()
    FigureCanvasAgg(figure).draw()
    seeds = 1 if many.seeds is None else len(many.seeds)
    instances = np.isfinite(many.f_min).sum() * seeds
    for j, own in enumerate(summary.values()):
        by_size, profile = (axis.lines[j].get_data() for axis in figure.axes[1:])
        assert profile[1][-1] == pytest.approx(own["solved"] / instances)
        if by_size[1].any():
            assert by_size[1][by_size[0] == own["step_size"]] == by_size[1].max()


@pytest.mark.parametrize("prune", [False, True])
def test_a_metric_changes_no_count_and_no_winner(prune, tmp_path):
    plain = Problem(bowl, np.ones(3))
    measured = dataclasses.replace(plain, metrics=lambda x: {"first": x[0]})
    options = {"methods": ["gd", "lydia"], "num_steps": 20_000, "prune": prune}
    without = sweep(plain, [0.01, 0.03, 0.09], **options)
    sweep(measured, [0.01, 0.03, 0.09], **options).save(tmp_path / "sweep.npz")
    result = SweepResult.load(tmp_path / "sweep.npz")
    assert len(result.steps) == 21 and result.best("steps").max() < 1000
    assert result.best().tolist() == without.best().tolist()
    costs = ["steps_to_tol", "evaluations_to_tol"]
    assert result.to_dataframe()[costs].equals(without.to_dataframe()[costs])
    assert result.summary() == without.summary() and "<=" not in str(result)


@pytest.mark.parametrize(
    ("record", "shown"),
    [
        ([0, 50, 100], "<= 100"),
        ([0, 63, 68], "<= 68"),
        ([0, 64, 68], "68"),
        (101, "66"),
    ],
)
def test_a_count_that_is_open_by_over_a_twentieth_is_shown_as_a_bound(record, shown):
    # The gap is 0.81^k of the first, which is under 1e-6 from k = 66 on.
    options = {"methods": "gd", "num_steps": 100, "record": record}
    result = sweep(Problem(jnp.square, 1.0), 0.05, **options)
    assert tables(result)[0][0]["steps to tol"] == shown


def two_wells(x):
    return (x**2 - 1) ** 2 + 0.1 * (x - 1) ** 2


@pytest.mark.parametrize(("low", "high"), [(-1.0, 2.0), (-2.0, 0.7)])
def test_a_start_that_fails_is_not_counted_as_solved(low, high, tmp_path):
    def init(key):
        return jax.random.uniform(key, minval=low, maxval=high)

    problem = Problem(two_wells, init=init)
    result = sweep(problem, [0.01, 0.03], methods="gd", num_steps=300, seeds=8)
    # Gradient descent stays on its side of the hump.
    hump = np.sort(np.roots([4, 0, -3.8, -0.2]))[1]
    starts = sweep(
        dataclasses.replace(problem, metrics=lambda x: {"x": x}),
        0.01,
        num_steps=1,
        seeds=8,
    ).metrics["x"][0, 0, 0, :, 0]
    solved = int(np.sum(starts > hump))
    assert 0 < solved < 8 and result.summary()["gd"]["solved"] == solved
    assert tables(result)[0][0]["converged"] == f"{solved} of 8"
    assert result.plot_profile().axes[0].lines[0].get_ydata()[-1] == solved / 8
    panel = result.plot(tmp_path / "picture.png").axes[-1]
    assert (panel.get_ylabel() == "steps to tol") == (solved > 4)
    assert not any(
        len(line.get_xdata()) for line in panel.lines if line.get_marker() == "^"
    )


def test_a_start_at_the_minimum_is_solved_in_no_steps():
    problem = Problem(lambda x: 1 + x**2, 3e-8, f_min=1.0)
    result = sweep(problem, 1e-3, methods="gd", num_steps=5)
    assert result.status.item() == Status.CONVERGED and result.best("steps").item() == 0
    assert result.summary()["gd"] == {
        **dict.fromkeys(("solved", "wins", "steps", "evaluations"), 1),
        "step_size": 1e-3,
    }


def test_a_method_without_a_step_size_has_none_in_the_summary():
    methods = {"own": lambda: optax.sgd(0.04), "gd": "gd"}
    result = sweep(
        problems.get("quadratic"), [0.01, 0.04], methods=methods, num_steps=200
    )
    own, gd = result.summary().values()
    assert (own["wins"], gd["wins"], gd["step_size"]) == (1, 1, 0.04)
    assert np.isnan(own["step_size"])


def test_many_problems_fit_a_screen():
    result, _ = random_result(1, problems=300)
    lines = str(result).split("\n")
    assert len(lines) < 30 and "to_dataframe()" in lines[1]
    assert [row["method"] for row in tables(result)[0]] == list(result.methods)
    assert result.plot().get_size_inches().max() < 15


def test_many_models_are_compared_by_their_metric(tmp_path):
    def near(target):
        def metrics(x):
            return {"score": -((x - target) ** 2)}

        return Problem(jnp.square, 1.0, f_min=None, metrics=metrics)

    # After one step the methods stand at 0.8 and at 0.2.
    targets = np.linspace(0.05, 0.7, 14) + 0.01
    methods = {"short": optax.sgd, "$long^$": lambda s: optax.sgd(4 * s)}
    family = {f"{target:.2f}": near(target) for target in targets}
    result = sweep(family, 0.1, methods=methods, num_steps=1, highest="score")
    wins = [int(np.sum(targets > 0.5)), int(np.sum(targets < 0.5))]
    assert [own["wins"] for own in result.summary().values()] == wins
    curves, bars = result.plot(tmp_path / "picture.png").axes
    assert curves.get_ylabel() == "score"
    assert [bar.get_width() for bar in bars.patches] == wins


@pytest.mark.parametrize("path", sorted(DATA.glob("sweep-*.npz")), ids=lambda p: p.stem)
def test_a_file_of_any_version_gets_a_summary(path):
    result = SweepResult.load(path)
    summary = result.summary()
    assert tuple(summary) == result.methods
    assert sum(own["wins"] for own in summary.values()) >= len(result.problems)
    frame = result.to_dataframe()
    assert set(frame.method) == set(result.methods)
    assert result.sampled or not frame.duplicated().any()  # Two trials can be alike.


def test_a_method_that_diverges_from_some_starts_has_solved_the_others():
    def init(key):
        return jax.random.uniform(key, minval=0.2, maxval=2.0)

    problem = Problem(
        lambda x: x**2 / 2 + jnp.maximum(jnp.abs(x) - 1, 0) ** 4 * 1e3, init=init
    )
    result = sweep(problem, [0.5, 0.9], methods="gd", seeds=8, num_steps=50)
    solved = sum(init(jax.random.key(seed)) <= 1 for seed in range(8))
    assert 0 < solved < 8 and (result.status == Status.DIVERGED).any(axis=-1).all()
    assert result.summary()["gd"]["solved"] == solved and result.best().item() == 0.9
    assert f"{solved} of 8" in str(result) and "nan" not in str(result)
    FigureCanvasAgg(result.plot()).draw()
