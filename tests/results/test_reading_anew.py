"""`rescore`, `select` and `merge` give what a fresh sweep gives."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optax_lydia import Problem, Range, SweepResult, sweep
from optax_lydia._cli import main
from tests.helpers import DATA, bowl

STEPS = 120
METHODS = {
    "gd": "gd",
    "ball": lambda s: optax.sgd(s, 0.9),
    "fixed": lambda: optax.sgd(0.07),
}
# The true minimum, and the one that the sweep is first told.
MINIMA = {"known": (0.0, 0.0), "unknown": (2.0, None), "false": (-1.0, 0.0)}
AXES = {
    "problems": tuple(MINIMA),
    "methods": tuple(METHODS),
    "sizes": (0.003, 0.03, 0.15, 0.5),
    "seeds": (0, 1, 2),
}
few = settings(max_examples=12)


def shifted(x, minimum):
    return bowl(x) + minimum


def init(key):
    return 2 + jax.random.uniform(key, (3,))


def metrics(x):
    return {"distance": jnp.abs(x).sum(), "closeness": 1 / (1 + x @ x)}


@functools.cache
def fresh(f_min="given", **changes):
    axes = AXES | {name: changes.pop(name) for name in AXES if name in changes}
    problems = {
        label: Problem(
            shifted,
            f_min=MINIMA[label][1] if f_min == "given" else f_min,
            args=(MINIMA[label][0],),
            init=init,
            metrics=metrics,
        )
        for label in axes["problems"]
    }
    options = {
        "methods": {m: METHODS[m] for m in axes["methods"]},
        "seeds": axes["seeds"],
    }
    with warnings.catch_warnings(action="ignore"):  # One minimum is false on purpose.
        return sweep(
            problems,
            axes["sizes"],
            num_steps=STEPS,
            keep_params=True,
            **options,
            **changes,
        )


def assert_same(found, expected):
    for name in ("problems", "methods", "step_sizes", "seeds", "f_min", "status"):
        np.testing.assert_array_equal(
            getattr(found, name), getattr(expected, name), name
        )
    for name in ("loss", "gap", "energy", "first_gap", "last_gap", "evaluations"):
        values = getattr(found, name), getattr(expected, name)
        np.testing.assert_allclose(*values, rtol=1e-7, atol=1e-12, err_msg=name)
    costs = [
        r.to_dataframe()[["steps_to_tol", "evaluations_to_tol"]]
        for r in (found, expected)
    ]
    np.testing.assert_array_equal(*costs)
    np.testing.assert_array_equal(found.best(), expected.best())
    np.testing.assert_equal(found.summary(), expected.summary())
    for problem, by_method in found.best_params.items():
        for method, params in by_method.items():
            if params is not None:
                right = expected.best_params[problem][method]
                np.testing.assert_allclose(params, right, rtol=1e-7, atol=1e-14)


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    def through_a_file(result):
        path = tmp_path_factory.mktemp("results") / "sweep.npz"
        result.save(path)
        return SweepResult.load(path)

    return through_a_file


def subsets(name):
    return st.lists(st.sampled_from(AXES[name]), min_size=1, unique=True).map(tuple)


@few
@given(
    tol=st.sampled_from([0.0, 1e-9, 1e-3, 0.1]),
    f_min=st.sampled_from(["given", None, -1.0, -1.0001, 0.0]),
    ranking=st.sampled_from([{}, {"lowest": "distance"}, {"highest": "closeness"}]),
    early_stopping=st.booleans(),
)
def test_rescore(tol, f_min, ranking, early_stopping, reloaded):
    minimum = {} if f_min == "given" else {"f_min": f_min}
    before = reloaded(fresh(early_stopping=early_stopping))
    found = reloaded(before.rescore(tol=tol, **minimum, **ranking))
    assert_same(found, fresh(f_min, tol=tol, early_stopping=early_stopping, **ranking))


@pytest.mark.slow
@few
@given(problems=subsets("problems"), methods=subsets("methods"))
def test_select(problems, methods, reloaded):
    found = reloaded(reloaded(fresh()).select(problems=problems, methods=methods))
    assert_same(found, fresh(problems=problems, methods=methods))


@pytest.mark.slow
@few
@given(axis=st.sampled_from(list(AXES)), data=st.data())
def test_merge(axis, data, reloaded):
    order = tuple(data.draw(st.permutations(AXES[axis])))
    cuts = sorted(data.draw(st.sets(st.integers(1, len(order) - 1), min_size=1)))
    parts = [order[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    first, *others = (reloaded(fresh(**{axis: part})) for part in parts)
    assert_same(reloaded(first.merge(*others)), fresh(**{axis: order}))


def test_a_baseline_without_step_sizes_joins_any_in_any_order_of_the_problems():
    baseline = fresh(methods=("fixed",), sizes=None, problems=AXES["problems"][::-1])
    merged = fresh(methods=("gd", "ball")).merge(baseline)
    assert_same(merged, fresh())
    assert all(
        by_method["fixed"] is not None for by_method in merged.best_params.values()
    )


def test_best_params_stay_only_with_their_run():
    before = fresh()
    after = before.rescore(highest="distance")
    has_changed = before.best() != after.best()
    assert has_changed[:, :2].any()
    for i, j in np.argwhere(has_changed[:, :2]):
        assert after.best_params[after.problems[i]][after.methods[j]] is None
    assert (
        before.rescore().best_params["known"]["gd"] is before.best_params["known"]["gd"]
    )


@pytest.mark.parametrize("crossing", ["first", "last"])
@pytest.mark.parametrize("target", [None, 0.97])
def test_costs_are_those_of_the_crossing(crossing, target):
    rules = {} if target is None else {"highest": "closeness", "target": target}
    result = fresh(record=STEPS + 1).rescore(tol=1e-3, crossing=crossing, **rules)
    result = result.select(problems=["known"], methods=["ball"])
    is_met = result.loss <= 1e-3 * result.loss[..., :1]
    is_met = is_met if target is None else result.metrics["closeness"] >= target
    expected = []
    for run in is_met.reshape(-1, STEPS + 1):
        steps = [
            k
            for k in range(STEPS + 1)
            if (run[k:].all() if crossing == "last" else run[k])
        ]
        expected.append(min(steps, default=np.inf))
    assert result.to_dataframe().steps_to_tol.tolist() == expected
    assert (
        result.best("steps").item() == np.median(np.reshape(expected, (4, 3)), 1).min()
    )
    assert f"{crossing} crossing" in str(result)
    axis = result.plot_profile(kind="data").axes[0]
    assert f"{crossing} crossing" in axis.get_xlabel()
    budgets, shares = axis.lines[0].get_data()
    at_best = np.reshape(expected, (4, 3))[AXES["sizes"].index(result.best().item())]
    np.testing.assert_allclose(shares, (at_best <= budgets[:, None]).mean(axis=1))


BOWL = Problem(bowl, np.ones(3))


def small(problem=BOWL, sizes=(0.1,), **options):
    return sweep({"p": problem}, sizes, **{"methods": "gd", "num_steps": 10} | options)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "the same runs"),
        ({"sizes": [0.1, 0.2]}, "both results have 0.1 among their step sizes"),
        ({"sizes": [0.2], "methods": "nag"}, "methods and in their step sizes"),
        ({"sizes": [0.2], "num_steps": 11}, "num_steps: 10 and 11"),
        ({"sizes": [0.2], "record": 3}, "record"),
        ({"sizes": [0.2], "tol": 0.1}, "tol: 1e-06 and 0.1.*rescore"),
        ({"sizes": [0.2], "grid": {"weight_decay": [0.0]}}, "grid"),
        (
            {"sizes": [0.2], "problem": Problem(bowl, 2 * np.ones(3))},
            "first loss 7 .* 28",
        ),
        (
            {"sizes": [0.2], "problem": dataclasses.replace(BOWL, f_min=None)},
            "f_min for 'p'",
        ),
    ],
)
def test_merge_names_the_difference(changes, words):
    with pytest.raises(ValueError, match=words):
        small().merge(small(**changes))


def test_trials_keep_their_step_sizes_or_are_not_merged():
    trials = {"trials": 8, "grid": {"weight_decay": Range(1e-3, 1)}}
    first = small(sizes=[0.01, 0.02], **trials)
    second = small(sizes=[0.01, 0.02], methods="nag", **trials)
    np.testing.assert_array_equal(first.merge(second).loss[:, 1:], second.loss)
    for sizes in ([0.02, 0.01], [0.03, 0.04]):
        with pytest.raises(ValueError, match="step sizes of their trials"):
            first.merge(small(sizes=sizes, methods="nag", **trials))


def test_schedules_are_compared_by_their_values(reloaded):
    def dropping(size, step):
        schedule = optax.piecewise_constant_schedule(1.0, {step: 0.1})
        return reloaded(small(sizes=[size], schedule=schedule))

    assert len(dropping(0.1, 5).merge(dropping(0.2, 5)).step_sizes) == 2
    with pytest.raises(ValueError, match="differ in schedule"):
        dropping(0.1, 5).merge(dropping(0.2, 6))


def test_a_baseline_joins_a_grid_of_other_methods_arguments():
    options = {"problem": Problem(bowl, init=init), "sizes": [0.1, 0.2], "seeds": 2}
    grid = {"weight_decay": [0.0, 0.1, 0.2], "momentum": [0.5, 0.9]}
    ball, plain = {"ball": "heavy_ball"}, {"plain": lambda s: optax.sgd(s)}
    whole = small(methods=ball | plain, grid=grid, **options)
    part = small(methods=ball, grid=grid, **options)
    merged = part.merge(small(methods=plain, **options))
    np.testing.assert_allclose(merged.loss, whole.loss, rtol=1e-12)
    assert str(merged) == str(whole)


def test_one_label_for_methods_that_take_other_arguments_is_refused():
    fixed = sweep({"q": BOWL}, methods={"gd": lambda: optax.sgd(0.1)}, num_steps=10)
    with pytest.raises(ValueError, match="'gd' takes a step size"):
        small(sizes=[0.1, 0.2]).merge(fixed)


def test_runs_that_were_to_be_judged_together_are_not_merged():
    pruned = small(sizes=[0.1, 0.01], prune=True)
    with pytest.raises(ValueError, match="pruning would have judged"):
        pruned.merge(small(sizes=[0.2], prune=True))
    assert pruned.merge(
        small(sizes=[0.1, 0.01], prune=True, methods="nag")
    ).methods == ("gd", "nag")

    def studied(method):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
        return small(sizes=Range(0.01, 0.1), trials=2, study=study, methods=method)

    with pytest.raises(ValueError, match="study"):
        studied("gd").merge(studied("nag"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.rescore(tol=-1), "tol must be"),
        (lambda r: r.rescore(f_min=1e9), "above its first loss"),
        (lambda r: r.rescore(f_min={"knwon": 0}), "Did you mean 'known'"),
        (lambda r: r.rescore(crossing="firts"), "Did you mean 'first'"),
        (lambda r: r.rescore(lowest="distnace"), "Did you mean 'distance'"),
        (lambda r: r.rescore(lowest="loss", highest="closeness"), "not both"),
        (lambda r: r.rescore(target=1), "Name the metric"),
        (
            lambda r: r.rescore(lowest="loss", target=1).rescore(lowest="distance"),
            "target=None",
        ),
        (lambda r: r.select(methods=["bal"]), "Did you mean 'ball'"),
        (lambda r: r.select(problems=[]), "at least one"),
        (lambda r: r.merge([r]), "Unpack"),
        (lambda r: r.plot_profile(kind="date"), "Did you mean 'data'"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(fresh())


@pytest.mark.parametrize("path", sorted(DATA.glob("sweep-*.npz")), ids=lambda p: p.stem)
def test_a_file_of_any_version_is_read_anew(path, reloaded):
    stored = SweepResult.load(path)
    whole = stored.rescore(tol=0.5)
    np.testing.assert_array_equal(whole.loss, stored.loss)
    is_kept = ~np.isin(whole.status, [2, 3])[0] & np.isfinite(stored.f_min[0])
    is_under = stored.last_gap[0] <= 0.5 * (stored.first_loss[0] - stored.f_min[0])
    if not whole.settings["under_f_min"]:
        np.testing.assert_array_equal(
            (whole.status[0] == 0)[is_kept], is_under[is_kept]
        )
    first, *others = (whole.select(methods=[method]) for method in whole.methods)
    merged = reloaded(first.merge(*others))
    np.testing.assert_array_equal(merged.status, whole.status)
    np.testing.assert_equal(merged.summary(), whole.summary())
    assert np.isnan(stored.rescore(f_min=None).gap).all()


def test_the_command_sweeps_a_mapping_and_merges_and_rescores_files(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "set.py").write_text(
        "from optax_lydia import Problem\n"
        "named = {f'at {c}': Problem(lambda x, c=c: x**2 + c, 1.0) for c in (1.0, 2.0)}\n"
        "listed = [Problem(lambda x: x**2, 1.0, name='plain'), 'quartic']\n"
    )
    words = [
        "sweep",
        "set.py:named",
        "set.py:listed",
        "--steps",
        "50",
        "--no-plot",
        "--quiet",
    ]
    for method, tol in (("gd", "0.1"), ("nag", "0.01")):
        flags = ["--methods", method, "--tol", tol, "--out", method]
        assert main([*words, "--step-sizes", "0.01,0.25", *flags]) == 0
    assert "rescore(f_min=None)" in capsys.readouterr().out
    assert SweepResult.load("gd/sweep.npz").problems == (
        "at 1.0",
        "at 2.0",
        "plain",
        "quartic",
    )
    assert (
        main(["plot", "gd", "nag"]) == 2 and "differ in tol" in capsys.readouterr().err
    )
    rules = ["--tol", "1e-3", "--crossing", "first", "--f-min", "none", "plain=0"]
    assert main(["plot", "gd", "nag", *rules]) == 0
    out = capsys.readouterr().out
    assert (
        "tol = 0.001" in out and "best found on 3 of 4 problems), first crossing" in out
    )
    assert (tmp_path / "gd/merged_profile.png").exists()
