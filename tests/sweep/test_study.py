"""Trials from an Optuna study."""

import copy
import dataclasses
import itertools
import pickle
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pytest
import sqlalchemy
from optuna.trial import TrialState

from optax_lydia import Choice, Problem, Range, Status, SweepResult, sweep
from tests.helpers import CURVATURES, bowl, compilations
from tests.sweep.interruption import before_each_call, places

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


POINTS = [0.01, 0.02, 0.03, 0.04, 0.05]


def exhaustive(kind):
    if kind == "grid":
        return optuna.samplers.GridSampler({"step_size": POINTS}, seed=0)
    return optuna.samplers.BruteForceSampler(seed=0)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("kind", ["grid", "brute force"])
def test_a_sampler_with_five_points_runs_five_trials(kind):
    study = optuna.create_study(sampler=exhaustive(kind))
    result = search(study, POINTS, grid=None, trials=32)
    assert [trial.state for trial in study.trials] == 5 * [TrialState.COMPLETE]
    assert sorted(result.step_sizes) == POINTS
    assert study.best_value == result.last_loss.min()


def press_ctrl_c(*_):
    raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("kind", ["grid", "brute force"])
def test_its_interrupted_points_are_tried_by_the_next_call(kind):
    study = optuna.create_study(sampler=exhaustive(kind))
    with before_each_call(press_ctrl_c), pytest.raises(KeyboardInterrupt):
        search(study, POINTS, grid=None, trials=32)
    assert {trial.state for trial in study.trials} == {TrialState.FAIL}
    assert sorted(search(study, POINTS, grid=None, trials=32).step_sizes) == POINTS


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


def test_a_patient_pruner_stops_a_trial_that_overfits():
    # The metric falls until x[0] = 0.5, and rises from there on.
    problem = dataclasses.replace(BOWL, metrics=lambda x: {"error": abs(x[0] - 0.5)})
    with pytest.warns(optuna.exceptions.ExperimentalWarning):
        study = new_study(pruner=optuna.pruners.PatientPruner(None, patience=3))
    for size in (0.003, 0.03):
        study.enqueue_trial({"step_size": size})
    options = {"problems": problem, "methods": "gd", "grid": None, "lowest": "error"}
    result = search(study, num_steps=100, trials=2, prune=True, **options)
    assert result.status.ravel().tolist() == [Status.MAX_STEPS, Status.PRUNED]
    assert study.trials[1].last_step == 60  # Its best report is that of step 20.


def test_a_call_is_refilled_as_its_trials_are_pruned():
    pruner, shares = optuna.pruners.SuccessiveHalvingPruner(2, reduction_factor=2), []
    with before_each_call(
        lambda call, *_: shares.append(len(call.rows) / places(call))
    ):
        result = search(new_study(pruner=pruner), trials=32, prune=True)
    assert (result.status == Status.PRUNED).sum() > 12
    # Only the last trials find no others to run with: once from each rung at the most.
    assert np.mean(shares[:-10]) > 0.9


def late_failure(x, steps):
    """It is best at step sizes that make it NaN after twelve steps."""
    return jnp.where((steps >= 12) & (bowl(x) < 0.1), jnp.nan, bowl(x)), steps + 1


@pytest.mark.parametrize("prune", [False, True])
def test_a_trial_that_diverges_late_keeps_no_good_score(prune):
    problem = Problem(late_failure, (np.ones(3), 0), has_state=True)
    study = new_study(pruner=optuna.pruners.NopPruner())
    options = {"problems": problem, "methods": "gd", "grid": None, "prune": prune}
    result = search(study, Range(0.01, 0.15), **options)
    has_diverged = result.status[0, 0] == Status.DIVERGED
    assert 0 < has_diverged.sum() < 8
    for trial in itertools.compress(study.trials, has_diverged):
        assert trial.state == (TrialState.PRUNED if prune else TrialState.COMPLETE)
        assert trial.value == np.inf and trial.user_attrs["diverged"]
    assert study.best_params["step_size"] == result.best().item()


@pytest.mark.slow
@pytest.mark.parametrize("prune", [False, True])
def test_a_choice_that_leads_and_then_diverges_does_not_attract_the_sampler(prune):
    def loss(x, is_fast):
        return jnp.where(is_fast * x[0] > 0.5, jnp.nan, -x[0] * (1 + is_fast))

    own = {"hyperparameters": {"is_fast": 0.0}, "metrics": lambda x: {"f": -x[0]}}
    problem = Problem(loss, np.zeros(1), None, **own)
    options = {"problems": problem, "methods": "gd", "num_steps": 100, "trials": 64}
    options |= {"grid": {"is_fast": [0.0, 1.0]}, "prune": prune, "lowest": "f"}
    result = search(new_study(), Range(5e-3, 1e-2), **options)
    assert result.sampled["is_fast"][32:].mean() < 0.35


def storage_of(kind, folder):
    if kind == "sqlite":
        return optuna.storages.RDBStorage(f"sqlite:///{folder}/study.db")
    if kind == "journal":
        file = optuna.storages.journal.JournalFileBackend(str(folder / "study.log"))
        return optuna.storages.JournalStorage(file)
    return optuna.storages.InMemoryStorage()


STORAGES = pytest.mark.parametrize("kind", ["memory", "sqlite", "journal"])


def after_each_write(storage, action):
    """Calls `action` inside the storage's transaction, or under its lock."""
    if isinstance(storage, optuna.storages.RDBStorage):

        def after(connection, cursor, statement, *_):
            if not statement.startswith("SELECT"):
                action()

        sqlalchemy.event.listen(storage.engine, "after_cursor_execute", after)
    else:
        append = storage._backend.append_logs
        storage._backend.append_logs = lambda logs: (append(logs), action())


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("kind", ["sqlite", "journal"])
@pytest.mark.parametrize(
    "first", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 60, 7))]
)
def test_ctrl_c_inside_the_storage_fails_every_open_trial(kind, first, tmp_path):
    storage, writes = storage_of(kind, tmp_path), itertools.count()
    study = new_study(storage=storage)

    def press():
        if next(writes) >= first:  # From then on it is pressed again at every write.
            signal.raise_signal(signal.SIGINT)

    after_each_write(storage, press)
    with pytest.raises(KeyboardInterrupt):
        search(study, prune=True)
    states = {trial.state for trial in study.trials}
    assert states and TrialState.RUNNING not in states
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_in_a_run_keeps_the_finished_trials():
    study = new_study()

    def press(*_):
        if len(study.trials) > 4:
            raise KeyboardInterrupt

    with before_each_call(press), pytest.raises(KeyboardInterrupt):
        search(study, trials=16)
    states = [trial.state.name for trial in study.trials]
    assert states == 4 * ["COMPLETE"] + 2 * ["FAIL"]


@pytest.mark.parametrize("sizes", [[2, 3], [3, 2], [1, 2, 3]])
def test_an_architecture_that_raises_fails_its_own_trials(sizes):
    problem = Problem(
        lambda x, size: bowl(x.reshape(size)), np.ones(3), static={"size": 3}
    )
    study, options = new_study(), {"problems": problem, "grid": {"size": sizes}}
    with pytest.warns(UserWarning, match="has failed, and the others go on.*reshape"):
        result = search(study, **options)
    for trial in study.trials:
        assert (trial.state == TrialState.COMPLETE) == (trial.params["size"] == 3)
        assert trial.value or "reshape" in trial.user_attrs["fail_reason"]
    complete = [trial.value for trial in study.trials if trial.value]
    assert 0 < len(complete) < len(study.trials) == 8
    assert result.last_loss.ravel().tolist() == complete


def test_so_does_one_that_only_fails_when_it_runs():
    problem = Problem(lambda x, n: n * bowl(x), np.ones(3), static={"n": 1})
    study, programs = new_study(), []
    for n in (1, 1, 2, 2):
        study.enqueue_trial({"n": n})

    def first_fails(call, *_):
        programs.append(call.fitted.program)
        if call.fitted.program is programs[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    with before_each_call(first_fails), pytest.warns(UserWarning, match="EXHAUSTED"):
        result = search(study, problems=problem, grid={"n": [1, 2]}, trials=4)
    assert [trial.state.name for trial in study.trials] == 2 * ["FAIL"] + 2 * [
        "COMPLETE"
    ]
    assert result.sampled["n"].tolist() == [2, 2]


def of_length(x, shape):
    return bowl(x) * (len(shape) if isinstance(shape, tuple) else 1 + (shape is False))


OF_LENGTH = Problem(of_length, np.ones(3), static={"shape": ()})


@STORAGES
def test_a_queued_tuple_runs(kind, tmp_path):
    study = new_study(storage=storage_of(kind, tmp_path))
    for shape in ((1, 2, 3), "(1,)", (1,)):
        study.enqueue_trial({"shape": shape})
    grid = {"shape": Choice([(1,), (1, 2, 3)])}
    result = search(study, problems=OF_LENGTH, grid=grid, trials=4)
    assert result.choices["shape"][:3] == [(1, 2, 3), (1,), (1,)]
    assert study.trials[0].params["shape"] == "(1, 2, 3)"
    assert b"optax_lydia._" not in pickle.dumps(copy.deepcopy(study.trials))


def test_a_study_tells_zero_from_false():
    study, grid = new_study(), {"shape": Choice([0, False])}
    result = search(study, problems=OF_LENGTH, grid=grid)
    told = [trial.params["shape"] for trial in study.trials]
    assert set(told) == {"0", "False"} and told == list(
        map(str, result.choices["shape"])
    )
    np.testing.assert_allclose(
        result.first_loss.ravel(), [7 * (1 + (t == "False")) for t in told]
    )


def test_a_study_of_an_earlier_release_keeps_its_labels():
    study = new_study()
    trial = study.ask()
    trial.suggest_categorical("shape", ["<lambda>", "<lambda> (2)"])
    study.tell(trial, 1.0)
    grid = {"shape": Choice([lambda: 1, lambda: 2])}
    search(study, problems=OF_LENGTH, grid=grid, trials=2)
    assert [trial.state for trial in study.trials] == 3 * [TrialState.COMPLETE]


def test_a_study_goes_on_with_a_warning_when_its_functions_have_other_digests():
    study = new_study()
    search(study, problems=OF_LENGTH, grid={"shape": [lambda: 1, lambda: 2]}, trials=2)
    with pytest.warns(UserWarning, match="matched by position"):
        grid = {"shape": [lambda: 1, lambda: 3]}
        search(study, problems=OF_LENGTH, grid=grid, trials=2)
    assert [trial.state for trial in study.trials] == 4 * [TrialState.COMPLETE]


def test_another_function_under_the_metrics_name_is_warned_of():
    study = new_study()
    search(study, trials=2, lowest="nearness")
    edited = dataclasses.replace(BOWL, metrics=lambda x: {"nearness": bowl(x)})
    with pytest.warns(UserWarning, match="other code of the metrics"):
        search(study, trials=2, lowest="nearness", problems=edited)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problems": dataclasses.replace(BOWL, x0=np.full(3, 2.0))}, "other start"),
        ({"lowest": "nearness"}, "loss of 'bowl', and these score nearness of 'bowl'"),
        ({"problems": {"cup": BOWL}}, "loss of 'bowl', and these score loss of 'cup'"),
        ({"problems": Problem(jnp.sum, np.ones(3), None, "bowl")}, "other code"),
    ],
)
def test_a_study_of_something_else_is_warned_of(change, words):
    study = new_study()
    search(study, trials=2)
    with pytest.warns(UserWarning, match=words):
        search(study, trials=2, **change)


@STORAGES
def test_in_a_tie_the_study_and_the_sweep_have_the_same_best_trial(kind, tmp_path):
    problem = dataclasses.replace(BOWL, metrics=lambda x: {"passed": bowl(x) < 3})
    study = new_study(storage=storage_of(kind, tmp_path), direction="maximize")
    for size in (1e-3, 0.01, 0.05, 0.02):
        study.enqueue_trial({"step_size": size})
    options = {
        "problems": problem,
        "grid": None,
        "highest": "passed",
        "keep_params": True,
    }
    result = search(study, methods="gd", trials=4, **options)
    assert result.last_metrics["passed"].ravel().tolist() == [0, 1, 1, 1]
    best = study.best_trial.number
    result.save(tmp_path / "sweep.npz")
    assert (
        SweepResult.load(tmp_path / "sweep.npz").best().item()
        == result.step_sizes[best]
    )
    winner = result.best_params["bowl"]["gd"]
    np.testing.assert_allclose(bowl(winner), result.last_loss[0, 0, best])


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


def test_trials_share_a_trace_but_each_has_its_own_settings():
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


def test_choices_that_the_study_refuses_cost_it_one_trial():
    study = new_study()
    search(study, [0.01, 0.02], trials=2)
    with pytest.raises(ValueError, match="dynamic value space"):
        search(study, [0.01, 0.03])
    assert [trial.state.name for trial in study.trials[2:]] == ["FAIL"]


def test_a_first_trial_that_breaks_a_constraint_does_not_end_the_study():
    with warnings.catch_warnings(action="ignore"):  # Optuna calls this experimental.
        sampler = optuna.samplers.TPESampler(
            seed=0, constraints_func=lambda trial: [1.0 if trial.number < 2 else -1.0]
        )
    study = optuna.create_study(sampler=sampler)
    problem = Problem(bowl, np.ones(3))
    result = sweep(problem, Range(1e-3, 0.05), trials=6, num_steps=5, study=study)
    assert result.step_sizes.size == 6 and study.best_trial.number >= 2


def test_a_queued_value_that_is_no_choice_fails_its_trial_alone():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    study.enqueue_trial({"momentum": 0.7})
    options = {
        "methods": "heavy_ball",
        "grid": {"momentum": [0.0, 0.5]},
        "num_steps": 5,
    }
    with pytest.warns(UserWarning, match="Trial 0 has failed.*0.7"):
        sweep(
            Problem(bowl, np.ones(3)),
            Range(1e-3, 0.05),
            trials=4,
            study=study,
            **options,
        )
    assert [trial.state.name for trial in study.trials] == ["FAIL", *3 * ["COMPLETE"]]
