"""The best parameters survive `save` and `load`."""

import collections
import dataclasses
import enum
import re
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia import Problem, SweepResult, sweep
from tests.helpers import DATA, ROOT, import_nnx


@pytest.fixture
def through_a_file(tmp_path):
    def load(params):
        result = SweepResult.load(DATA / "sweep-v1.npz")
        best_params = {"a/b": {"c": params, "lost": None}}
        dataclasses.replace(result, best_params=best_params).save(tmp_path / "a.npz")
        found = SweepResult.load(tmp_path / "a.npz").best_params["a/b"]
        assert found["lost"] is None
        return found["c"]

    return load


def test_arrays_keys_and_plain_containers_come_back_as_they_were(through_a_file):
    params = {
        "z/w": [
            jnp.array([1.5, 3e38], jnp.bfloat16),
            (jnp.ones((), "float8_e5m2"), None),
        ],
        "a": {3: jnp.array([1 + 2j]), -1: np.array([2**60 + 1]), 0: jnp.array(True)},
        "keys": (jax.random.key(1), jax.random.split(jax.random.key(2, impl="rbg"))),
        "plain": [1, 2.5, float("inf"), True, "relu", {}, (), jnp.zeros((0, 2))],
    }
    found = through_a_file(params)
    assert list(found) == list(params)
    assert jax.tree.structure(found) == jax.tree.structure(params)
    for leaf, given in zip(*map(jax.tree.leaves, (found, params)), strict=True):
        assert type(leaf) is type(given) and np.all(leaf == given)
        assert getattr(leaf, "dtype", None) == getattr(given, "dtype", None)


def test_other_nodes_come_back_as_their_fields_in_order(through_a_file):
    class Layer(NamedTuple):
        weight: float
        bias: float

    part = enum.IntEnum("Part", ["TAIL", "HEAD"])
    found = through_a_file([Layer(1.0, 2.0), {part.HEAD: 4.0, part.TAIL: 3.0}])
    assert found[0] == collections.OrderedDict(weight=1.0, bias=2.0)
    assert jax.tree.leaves(found) == [1.0, 2.0, 3.0, 4.0]


def test_an_equinox_module_is_restored_from_its_leaves(tmp_path):
    model, x = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0)), jnp.ones(2)
    problem = Problem(lambda model: (model(x)[0] - 3) ** 2, model, name="fit")
    result = sweep(problem, 0.05, methods="gd", num_steps=5, keep_params=True)
    result.save(tmp_path / "a.npz")
    stored = SweepResult.load(tmp_path / "a.npz").best_params["fit"]["gd"]
    filled = jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(stored))
    restored = eqx.combine(eqx.filter(filled, eqx.is_array), model)
    assert stored["activation"] == "relu"
    assert restored(x) == result.best_params["fit"]["gd"](x) != model(x)


@pytest.mark.slow
def test_the_manuals_nnx_model_trains_and_keeps_its_state_in_a_file(float32, tmp_path):
    nnx = import_nnx()
    rngs, x = nnx.Rngs(0), np.random.default_rng(0).normal(5, 2, size=(64, 2))
    norm, dropout = (
        nnx.BatchNorm(2, momentum=0.5, rngs=rngs),
        nnx.Dropout(0.1, rngs=rngs),
    )
    model = nnx.Sequential(norm, dropout, nnx.Linear(2, 1, rngs=rngs))
    names = {"nnx": nnx, "jnp": jnp, "Problem": Problem, "model": model}
    names |= {"x": x, "y": x[:, :1] - 5}
    manual = (ROOT / "docs/sweeps.md").read_text("utf-8")
    exec(re.search(r"```text\n(.*?)```", manual, re.DOTALL)[1], names)
    result = sweep(names["problem"], 0.05, methods="gd", num_steps=50, keep_params=True)
    result.save(tmp_path / "a.npz")
    stored = SweepResult.load(tmp_path / "a.npz").best_params["loss"]["gd"]
    structure = jax.tree.structure(names["problem"].x0)
    trained = nnx.merge(
        names["graph"], *jax.tree.unflatten(structure, jax.tree.leaves(stored))
    )
    np.testing.assert_allclose(trained.layers[0].mean[...], x.mean(axis=0), rtol=1e-5)
    assert trained.layers[1].rngs.count[...] == 50
    trained.eval()
    assert np.mean((trained(x) - names["y"]) ** 2) < 0.05 * np.var(x[:, 0])


def test_a_file_of_format_6_keeps_what_rescoring_needs():
    stored = SweepResult.load(DATA / "sweep-format6.npz")
    # Gradient descent on x² + 3 with the step size 0.05 multiplies the gap by 0.81.
    np.testing.assert_allclose(stored.settings["best_found"]["raised"], 3.0)
    for tol in (1e-2, 1e-4):
        steps = stored.rescore(tol=tol, f_min=3.0).best("steps").item()
        assert steps == np.ceil(np.log(tol) / np.log(0.81))
    assert len(stored.steps) == 21
    np.testing.assert_allclose(stored.best_params["raised"]["gd"], 0.9**400, rtol=1e-12)


def test_a_file_of_format_5_opens_whole_and_rounds_nothing(float32):
    stored = SweepResult.load(DATA / "sweep-format5.npz")
    # Gradient descent on w² + b² with the step size 0.05 multiplies each by 0.9.
    params = stored.best_params["bowl"]["gd"]
    np.testing.assert_allclose(params["w"], [0.9**400] * 2, rtol=1e-12)
    assert params["layers"][0].dtype == jnp.bfloat16
    assert len(stored.steps) == 21 and stored.best("steps").item() == 66
