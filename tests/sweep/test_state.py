"""Models with a state, against a plain loop, and the best record of a run."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Status, sweep
from tests.helpers import import_nnx
from tests.sweep.models import X, Y

SHIFTED = 3 * X + 5


def error(outputs):
    return jnp.mean((outputs.ravel() - Y) ** 2)


def linen():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x, training):
            return nn.Dense(1)(nn.BatchNorm(not training, momentum=0.5)(x))

    def init(key):
        variables = Model().init(key, SHIFTED, False)
        return variables.pop("params"), variables

    def apply(params, state, training):
        variables = {"params": params, **state}
        return Model().apply(variables, SHIFTED, training, mutable=["batch_stats"])

    return init, apply


def flax_nnx():
    nnx = import_nnx()

    def make(key):
        rngs = nnx.Rngs(key)
        norm = nnx.BatchNorm(4, momentum=0.5, rngs=rngs)
        return nnx.Sequential(
            norm, nnx.Dropout(0.2, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
        )

    graph = nnx.graphdef(make(jax.random.key(0)))

    def apply(params, state, training):
        model = nnx.merge(graph, params, state, copy=True)
        model.train() if training else model.eval()
        return model(SHIFTED), nnx.state(model, nnx.Not(nnx.Param))

    return lambda key: nnx.state(make(key), nnx.Param, ...), apply


def equinox():
    def make(key):
        norm = eqx.nn.BatchNorm(4, "rows", momentum=0.5, mode="batch")
        return eqx.nn.Sequential([norm, eqx.nn.Linear(4, 1, key=key)])

    def apply(model, state, training):
        model = eqx.nn.inference_mode(model, not training)
        return jax.vmap(model, (0, None), (0, None), axis_name="rows")(SHIFTED, state)

    return eqx.nn.make_with_state(make), apply


@pytest.mark.parametrize(
    "library",
    [
        linen,
        *(pytest.param(one, marks=pytest.mark.slow) for one in (flax_nnx, equinox)),
    ],
)
def test_batch_norm_trains_as_in_a_plain_loop(library, float32):
    init, apply = library()

    def loss(params, state):
        outputs, state = apply(params, state, True)
        return error(outputs), state

    def metrics(params, state):
        return {"error": error(apply(params, state, False)[0])}

    problem = Problem(loss, init=init, metrics=metrics, has_state=True)
    options = {"num_steps": 10, "lowest": "error", "keep_params": True, "prune": True}
    result = sweep(problem, [1e-3, 0.1], methods=[optax.sgd], **options)

    @eqx.filter_jit
    def step(params, state):
        grads, state = eqx.filter_grad(loss, has_aux=True)(params, state)
        return eqx.apply_updates(params, optax.tree.scale(-0.1, grads)), state

    expected = init(jax.random.key(0))
    for k in range(1, 11):
        expected = step(*expected)
        score = metrics(*expected)["error"]
        np.testing.assert_allclose(result.metrics["error"][0, 0, 1, k], score, 1e-5)
    found = result.best_params["loss"]["sgd"]
    np.testing.assert_allclose(metrics(*found)["error"], score, 1e-5)
    arrays = (eqx.filter(tree, eqx.is_array) for tree in (found, expected))
    leaves = map(jax.tree.leaves, map(optax.tree.unwrap_random_key_data, arrays))
    chex.assert_trees_all_close(*leaves, rtol=1e-5, atol=1e-7)


def walk(x, steps):
    """Under gradient descent x rises by the step size, until it passes 5.5."""
    return jnp.where(x > 5.5, jnp.nan, -x), steps + 1


WALK = Problem(
    walk,
    (0.0, 0),
    None,
    metrics=lambda x, steps: {"score": -jnp.abs(x - 3), "taken": steps},
    has_state=True,
)


@pytest.mark.parametrize("room", [8, 2**60], ids=["kept", "on the disk"])
def test_early_stopping_returns_the_best_record_with_its_state(room, monkeypatch):
    monkeypatch.setattr("optax_lydia._sweep.table._STATES_SHARE", room)
    options = {"num_steps": 10, "highest": "score", "keep_params": True}
    result = sweep(WALK, [0.28, 0.75], methods="gd", early_stopping=True, **options)
    assert result.status.ravel().tolist() == [Status.MAX_STEPS, Status.DIVERGED]
    assert [result.best(of).item() for of in ("step_size", "step", "score")] == [
        0.75,
        4,
        0,
    ]
    assert result.best_params["walk"]["gd"] == (3, 4)
    assert result.to_xarray().best_step.values.ravel().tolist() == [10, 4]
    assert "step 4" in str(result)
    assert result.plot().axes[-1].get_ylabel() == "best score"


def test_only_a_training_step_changes_the_state():
    problem = Problem(lambda x, n: (x**2, n + 1), (1.0, 0), has_state=True)
    result = sweep(problem, 0.1, methods="lydia", num_steps=9, keep_params=True)
    assert result.best_params["problem"]["lydia"][1] == 9


def nnx_model(nnx):
    rngs = nnx.Rngs(0)
    return nnx.Sequential(
        nnx.BatchNorm(2, momentum=0.5, rngs=rngs),
        nnx.Dropout(0.25, rngs=rngs),
        nnx.Linear(2, 1, rngs=rngs),
    )


@pytest.mark.parametrize("layer", [0, 1])
def test_a_whole_nnx_module_with_statistics_or_a_key_is_refused(layer):
    module = nnx_model(import_nnx()).layers[layer]
    problem = Problem(lambda model: model(np.ones((4, 2))).sum(), module, None)
    with pytest.raises(TypeError, match=r"nnx\.split.*has_state"):
        sweep(problem, 0.1, methods="gd", num_steps=2)


def test_split_it_learns_its_statistics_and_advances_its_key(float32):
    nnx, rows = import_nnx(), np.random.default_rng(0).normal(5.0, 1.0, (16, 2))
    graph, params, state = nnx.split(nnx_model(nnx), nnx.Param, ...)

    def loss(params, state):
        model = nnx.merge(graph, params, state, copy=True)
        value = jnp.mean(model(rows) ** 2)
        return value, nnx.split(model, nnx.Param, ...)[2]

    problem = Problem(loss, (params, state), None, has_state=True)
    result = sweep(problem, 0.01, methods="gd", num_steps=30, keep_params=True)
    norm, dropout, _ = nnx.merge(graph, *result.best_params["loss"]["gd"]).layers
    np.testing.assert_allclose(norm.mean[...], rows.mean(axis=0), rtol=1e-5)
    assert dropout.rngs.count[...] == 30
