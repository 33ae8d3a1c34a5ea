"""Random search, and the loss's own hyperparameters."""

import collections
import csv
import dataclasses
import functools
import pickle
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Choice, Problem, Range, Status, SweepResult, sweep
from tests.helpers import DATA, ROOT, compilations, run_process


def ridge(x, strength, target):
    return (x - target) ** 2 / 2 + strength * x**2 / 2


RIDGE = Problem(
    ridge,
    0.0,
    metrics=lambda x: {"error": jnp.abs(x - 0.5), "x": x},
    hyperparameters={"strength": 0, "target": 1.0},
)


def search(step_sizes=(0.2,), problem=RIDGE, **changes):
    options = {"methods": "gd", "num_steps": 200, "record": 3, "lowest": "error"}
    return sweep(problem, step_sizes, **options | changes)


@pytest.fixture
def found():
    grid = {"strength": Range(0, 2, log=False), "weight_decay": [0.0, 3.0]}
    return search(Range(0.1, 0.3), grid=grid, trials=16)


def test_the_loss_and_the_factory_each_get_their_own_values(found):
    strength = found.sampled["strength"]
    expected = 1 / (1 + strength[:, None] + np.array([0, 3]))
    np.testing.assert_allclose(found.last_metrics["x"][0, 0], expected, rtol=1e-6)
    assert found.best("strength").item() == strength[np.abs(strength - 1).argmin()]
    assert found.best("weight_decay").item() == 0 and "end of range" not in str(
        search(grid={"strength": Range(0.1, 10)}, trials=16)
    )


def test_each_sixteenth_of_each_range_gets_one_of_sixteen_trials(found):
    shares = np.log(found.step_sizes / 0.1) / np.log(3), found.sampled["strength"] / 2
    for share in shares:
        assert sorted((16 * share).astype(int)) == list(range(16))
    np.testing.assert_array_equal(found.sampled["step_size"], found.step_sizes)


def test_more_trials_begin_with_the_same_ones():
    for grid in (Range(2, 4), Range(2, 4, integer=True)):
        few, more = (
            search([0.1, 0.2], grid={"strength": grid}, trials=n) for n in (3, 9)
        )
        assert list(few.sampled) == ["strength"]
        np.testing.assert_array_equal(few.step_sizes, more.step_sizes[:3])
        np.testing.assert_array_equal(
            few.sampled["strength"], more.sampled["strength"][:3]
        )
        assert "the best strength is at the lower end of the range" in str(more)


def test_listed_step_sizes_are_drawn_independently_of_the_rest():
    sizes = [0.1, 0.2, 0.3, 0.4]
    found = search(sizes, grid={"strength": Choice([1.0, 2.0])}, trials=32)
    pairs = collections.Counter(
        zip(found.step_sizes, found.sampled["strength"], strict=True)
    )
    assert list(pairs.values()) == 8 * [4]
    found = search(sizes, grid={"strength": Range(0, 1, log=False)}, trials=32)
    for size in sizes:
        eighths = (8 * found.sampled["strength"][found.step_sizes == size]).astype(int)
        assert sorted(eighths) == list(range(8))


@pytest.mark.parametrize(
    ("strength", "distinct", "trials"),
    [
        (Choice([1, 2, 3]), 27, 20),
        (Choice([1, 2, 3]), 27, 60),
        (Choice([1, 1, 1, 2]), 18, 18),
        (Range(1, 1500, integer=True), 13_500, 13_500),
    ],
)
def test_no_setting_runs_twice_while_another_is_untried(strength, distinct, trials):
    grid = {"strength": strength, "target": Choice([0.5, 1.0, 2.0])}
    found = search(Choice([1e-4, 2e-4, 3e-4]), grid=grid, trials=trials, num_steps=1)
    settings = list(zip(*found.sampled.values(), strict=True))
    for start in range(0, trials, distinct):
        one_round = settings[start : start + distinct]
        assert len(set(one_round)) == len(one_round)


class Scale:
    def __init__(self, factor):
        self.factor = factor


def scaler(factor):
    def scale(x):
        return factor * x

    return scale


OBJECTS = [
    *(0, False, "0", None, "None"),
    *(lambda x: x + 1, lambda x: x - 1, scaler(2), scaler(3), np.tanh, jnp.tanh),
    *(Scale(2), Scale(3), functools.partial(scaler, 2), (scaler, 1), frozenset("abcd")),
]


def labels_of(values):
    def factory(step_size, thing):
        return optax.sgd(step_size)

    result = search(methods=[factory], grid={"thing": values}, num_steps=1)
    assert "0x" not in str(result)
    return result.grid["thing"].tolist()


def test_objects_get_distinct_labels_that_do_not_depend_on_their_order():
    labels = labels_of(OBJECTS)
    assert len(set(labels)) == len(OBJECTS) and labels_of(OBJECTS[::-1]) == labels[::-1]
    assert labels[:5] == ["0", "False", "'0'", "None", "'None'"]
    assert labels[11:15] == [
        "Scale(factor=2)",
        "Scale(factor=3)",
        "scaler(2)",
        "(scaler, 1)",
    ]


@pytest.mark.slow
def test_those_labels_are_the_same_in_another_process():
    script = "from tests.sweep.test_sampling import *; print(labels_of(OBJECTS))"
    assert run_process([sys.executable, "-c", script], ROOT).strip() == str(
        labels_of(OBJECTS)
    )


@pytest.mark.parametrize("given", [Range(1, 8, integer=True), Choice(["a", 2])])
def test_range_and_choice_pickle_under_their_public_names(given):
    content = pickle.dumps(given)
    assert pickle.loads(content) == given and b"_sweep" not in content


def test_new_values_compile_nothing_and_each_has_its_own_first_loss():
    search(grid={"target": [1.0, 2.0]})
    problem = dataclasses.replace(RIDGE, hyperparameters={"strength": 1, "target": 5.0})
    with compilations() as names:
        result = search(problem=problem, grid={"target": [3.0, 100.0]})
    assert not names
    np.testing.assert_allclose(result.last_metrics["x"].ravel(), [1.5, 50])
    np.testing.assert_allclose(result.first_loss.ravel(), [4.5, 5000])
    assert Status.DIVERGED not in result.status


def test_a_value_that_breaks_the_loss_spoils_no_other_run():
    def loss(x, share):
        return jnp.log(share) ** 2 + (x - share) ** 2

    problem = dataclasses.replace(RIDGE, fn=loss, hyperparameters={"share": 1.0})
    result = search(problem=problem, grid={"share": [-1.0, 0.5]})
    assert result.status.ravel().tolist() == [Status.DIVERGED, Status.MAX_STEPS]
    assert result.best("share").item() == 0.5


def test_the_table_the_files_and_the_picture_show_what_was_sampled(found, tmp_path):
    assert "16 trials" in str(found) and "strength" in str(found)
    axes = found.plot().axes[-3:]
    labels = [axis.get_xlabel() for axis in axes]
    assert labels == ["step size", "strength", "weight_decay"]
    assert [axis.get_xscale() for axis in axes[:2]] == ["log", "linear"]
    np.testing.assert_array_equal(found.to_xarray().strength, found.sampled["strength"])
    found.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        column = [float(row["strength"]) for row in csv.DictReader(file)]
    np.testing.assert_array_equal(column, np.repeat(found.sampled["strength"], 6))
    found.save(tmp_path / "sweep.npz")
    back = SweepResult.load(tmp_path / "sweep.npz")
    np.testing.assert_equal(dataclasses.asdict(back), dataclasses.asdict(found))


def test_a_file_of_format_3_opens_whole():
    stored = SweepResult.load(DATA / "sweep-v3.npz")
    assert list(stored.sampled) == ["step_size", "b1"]
    assert (stored.status == Status.PRUNED).sum() == 7 and "best record" in str(stored)


def test_a_factory_with_any_keywords_does_not_get_those_of_the_loss():
    def factory(s, **options):
        return optax.sgd(s, **options)

    result = search(methods=[factory], grid={"strength": [1.0], "momentum": [0.1]})
    assert result.last_metrics["x"].item() == pytest.approx(0.5)
