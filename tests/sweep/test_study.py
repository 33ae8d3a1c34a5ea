"""Trials from an Optuna study."""

import dataclasses

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from optax_lydia import Choice, Problem, Range, Status, sweep
from optax_lydia._sweep.running.program import Program
from tests.helpers import CURVATURES, bowl, compilations

BOWL = Problem(bowl, np.ones(3), metrics=lambda x: {"nearness": -bowl(x)})


def search(study, step_sizes=Range(1e-3, 0.15), **changes):  # noqa: B008
    options = {"problems": BOWL, "methods": "heavy_ball", "num_steps": 20, "trials": 8}
    options |= {"grid": {"momentum": Range(0.0, 0.5, log=False)}}
    return sweep(step_sizes=step_sizes, study=study, **options | changes)


def new_study(**options):
    return optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0), **options)


def test_a_stored_study_goes_on_and_runs_its_queued_trial(tmp_path):
    storage = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "bowl"}
    first = search(new_study(**storage))
    study = optuna.load_study(**storage)
    study.enqueue_trial({"step_size": 0.05, "momentum": 0.0})
    with compilations() as names:
        second = search(study, trials=7, keep_params=True)
    assert "jit(run_blocks)" not in names
    told = [
        (t.params["step_size"], t.params["momentum"], t.value) for t in study.trials
    ]
    for result, trials in ((first, told[:8]), (second, told[8:])):
        own = [*result.sampled.values(), result.last_loss[0, 0]]
        np.testing.assert_array_equal(np.transpose(own), trials)
    closed_form = sum(c * (1 - 0.05 * c) ** 40 for c in CURVATURES) / 2
    np.testing.assert_allclose(told[8], [0.05, 0.0, closed_form])
    winner = second.best_params["bowl"]["heavy_ball"]
    np.testing.assert_allclose(bowl(winner), second.last_loss.min())
    assert set(optuna.importance.get_param_importances(study)) == set(first.sampled)


@pytest.mark.parametrize("prune", [False, True])
def test_the_sampler_learns_to_avoid_where_runs_diverge(prune):
    study = new_study(direction="maximize")
    options = {"trials": 48, "highest": "nearness", "prune": prune}
    result = search(study, Range(1e-2, 1e4), **options)
    has_diverged = result.step_sizes > 0.35
    assert has_diverged[:12].mean() > 0.5 > has_diverged[-18:].mean()
    assert study.best_value == result.best("nearness").item() > -1e-3
    marked = [trial.user_attrs.get("diverged", False) for trial in study.trials]
    np.testing.assert_array_equal(marked, result.status[0, 0] == Status.DIVERGED)


def test_a_sampler_that_has_tried_all_its_points_ends_the_search():
    points = {"step_size": [0.01, 0.1], "momentum": [0.0, 0.5]}
    study = optuna.create_study(sampler=optuna.samplers.GridSampler(points, seed=0))
    result = search(study)
    assert [trial.state for trial in study.trials] == 4 * [TrialState.COMPLETE]
    assert sorted(result.step_sizes) == [0.01, 0.01, 0.1, 0.1]
    assert study.best_value == result.last_loss.min()


def test_the_studys_own_pruner_decides_at_each_rung():
    study = new_study(
        pruner=optuna.pruners.ThresholdPruner(upper=2.0, n_warmup_steps=3)
    )
    result, unpruned = (
        search(study, prune=True, record=range(21)),
        search(new_study(), record=range(21)),
    )
    stops = unpruned.loss[0, 0, :, 4] > 2.0
    assert 0 < stops.sum() < 8
    np.testing.assert_array_equal(result.status[0, 0] == Status.PRUNED, stops)
    assert [
        trial.state == TrialState.PRUNED for trial in study.trials
    ] == stops.tolist()
    assert np.isnan(result.loss[0, 0, stops, 5:]).all()


def test_ctrl_c_leaves_no_trial_running_and_keeps_the_finished_waves(monkeypatch):
    study, advance = new_study(), Program.advance

    def interrupted(*arguments):
        if len(study.trials) > 4:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(Program, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        search(study)
    assert [trial.state.name for trial in study.trials] == 4 * ["COMPLETE"] + 2 * [
        "FAIL"
    ]


def test_lists_and_objects_become_choices_of_the_study():
    def loss(x, shape):
        return bowl(x) * len(shape)

    problem = dataclasses.replace(BOWL, fn=loss, metrics=None, static={"shape": ()})
    study, grid = (
        new_study(),
        {"shape": Choice([(1, 2, 3), (1,)]), "momentum": [0, 0.1]},
    )
    with compilations() as names:
        result = search(study, [1e-4], problems=problem, grid=grid, trials=12)
    assert names.count("jit(run_blocks)") == 2
    assert result.best("shape").item() == (1,) and study.best_params["shape"] == "(1,)"
    assert result.status.shape == (1, 1, 12)


def test_waves_share_a_trace_but_each_trial_has_its_own_settings():
    traces = []

    def loss(x, copies, scale):
        traces.append(copies)
        return copies * scale * bowl(x)

    own = {"static": {"copies": 1}, "hyperparameters": {"scale": 1.0}}
    problem = Problem(loss, np.ones(3), metrics=lambda x, copies: {"f": bowl(x)}, **own)
    grid = {"copies": Choice([1, 2]), "scale": Range(0.5, 1.0)}
    options = {"problems": problem, "methods": "gd", "grid": grid, "lowest": "f"}
    result = search(new_study(), Range(1e-3, 0.05), **options)
    assert sorted(traces) == [1, 2]
    factor = result.sampled["copies"] * result.sampled["scale"]
    np.testing.assert_allclose(result.first_loss[0, 0], factor * bowl(np.ones(3)))
    shrinking = 1 - np.outer(result.step_sizes * factor, CURVATURES)
    last = factor * (shrinking**40 @ np.array(CURVATURES)) / 2
    np.testing.assert_allclose(result.last_loss[0, 0], last)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"highest": "nearness"}, "direction='maximize'"),
        ({"methods": ["gd", "heavy_ball"]}, "one method"),
        ({"problems": [BOWL, "flat"]}, "one problem"),
        ({"trials": None}, "number of trials"),
        ({"lowest": "nearnes"}, "Did you mean"),
    ],
)
def test_bad_input_costs_the_study_no_trial(change, words):
    study = new_study()
    study.enqueue_trial({"step_size": 0.05})
    with pytest.raises(ValueError, match=words):
        search(study, **change)
    assert [trial.state for trial in study.trials] == [TrialState.WAITING]
