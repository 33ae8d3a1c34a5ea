"""The real packages, unchanged. examples/flax_digits.py covers Flax's TrainState too."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import optimistix
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from flax.training.train_state import TrainState
from numpyro import distributions
from numpyro.infer import SVI, Trace_ELBO, autoguide
from sklearn.datasets import load_diabetes

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_auto,
    lydia_free,
    lydia_soap,
    upgrade_state,
)
from tests.helpers import DATA, bowl, import_nnx, inertia, last, lydia_chain, train

every_optimizer = pytest.mark.parametrize(
    "make",
    [
        functools.partial(lydia, restart=True),
        lydia_free,
        lydia_adam,
        lydia_soap,
        lydia_auto,
        lydia_chain,
    ],
    ids=["lydia", "free", "adam", "soap", "auto", "chain"],
)


def within(make, tolerance):
    """At a constant rate, the average of `lydia_auto` nears a minimum only slowly."""
    return tolerance**0.5 if make is lydia_auto else tolerance


FEATURES = np.random.default_rng(0).normal(size=(32, 3))
WEIGHTS = np.array([1.0, -2.0, 0.5])
TARGETS = FEATURES @ WEIGHTS


@pytest.mark.parametrize(
    "make", [lydia_free, lydia_adam, lydia_soap, lydia_auto, lydia_chain]
)
def test_flax_train_state_works_without_a_loss(make):
    def trainer(optimizer):
        return TrainState.create(apply_fn=None, params={"x": jnp.ones(3)}, tx=optimizer)

    def step(_, state):
        return state.apply_gradients(grads={"x": jax.grad(bowl)(state.params["x"])})

    state = jax.lax.fori_loop(0, 200, step, trainer(make(0.1)))
    assert bowl(eval_params(state.opt_state, state.params)["x"]) < within(make, 1e-12)
    with pytest.raises(TypeError, match="lydia_free"):
        step(0, trainer(lydia(0.1)))


def accumulating(optimizer):
    wrapped = optax.MultiSteps(optimizer, 2)
    return optax.GradientTransformation(wrapped.init, wrapped.update)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip_by_global_norm(1.0), lydia_auto()),
        optax.apply_if_finite(accumulating(lydia_auto()), 3),
        optax.partition({"all": accumulating(lydia_auto())}, {"x": "all"}),
    ],
)
def test_flax_train_state_needs_no_rate_for_lydia_auto(optimizer):
    def step(_, state):
        return state.apply_gradients(grads={"x": jax.grad(bowl)(state.params["x"])})

    state = TrainState.create(apply_fn=None, params={"x": jnp.ones(3)}, tx=optimizer)
    state = jax.lax.fori_loop(0, 1000, step, state)
    assert bowl(eval_params(state.opt_state, state.params)["x"]) < 1e-4


def test_dimension_numbers_that_read_nnx_paths_work_or_raise():
    nnx = import_nnx()

    def update(is_kernel):
        def numbers(params):
            def of_leaf(path, _):
                is_matrix = is_kernel(jax.tree_util.keystr(path))
                return optax.contrib.MuonDimensionNumbers() if is_matrix else None

            return jax.tree.map_with_path(of_leaf, params)

        model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
        auto = lydia_auto(dimension_numbers=numbers)
        optimizer = nnx.Optimizer(model, auto, wrt=nnx.Param)
        optimizer.update(model, nnx.state(model, nnx.Param))
        return optimizer.opt_state.factors[...]

    assert update(lambda path: "kernel" in path).item() > 0
    with pytest.raises(ValueError, match="NNX"):
        update(lambda path: path.endswith("['kernel']"))


@pytest.mark.slow
@every_optimizer
def test_flax_nnx_passes_the_loss(make):
    nnx = import_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(
        model, make(optax.linear_schedule(0.3, 0.0, 120)), wrt=nnx.Param
    )

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(
            lambda model: optax.l2_loss(model(FEATURES)[:, 0], TARGETS).mean()
        )(model)
        optimizer.update(model, grads, value=value)

    for _ in range(120):
        step(model, optimizer)
    params = nnx.state(model, nnx.Param)
    nnx.update(model, eval_params(optimizer.opt_state, params))
    np.testing.assert_allclose(model.kernel[...][:, 0], WEIGHTS, atol=1e-4)


@pytest.mark.slow
@every_optimizer
@pytest.mark.parametrize("filtered", [True, False])
def test_equinox_with_none_leaves(make, filtered):
    model = eqx.nn.MLP(3, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    arrays = eqx.filter(model, eqx.is_array)
    matrices = jax.tree.map(lambda leaf: leaf.ndim > 1, arrays)
    schedule = optax.linear_schedule(0.05, 0.0, 200)
    # Optax's own mask cannot take a model with functions among its leaves.
    mask = None if make is lydia_chain and not filtered else matrices
    optimizer = make(schedule, weight_decay=1e-4, mask=mask)

    def loss(model):
        return optax.l2_loss(jax.vmap(model)(FEATURES), TARGETS).mean()

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(loss)(model)
        params = eqx.filter(model, eqx.is_array) if filtered else model
        extra = {} if filtered else {"value_fn": loss}
        updates, state = optimizer.update(grads, state, params, value=value, **extra)
        return eqx.apply_updates(model, updates), state

    first, state = loss(model), optimizer.init(arrays)
    for _ in range(200):
        model, state = step(model, state)
    assert loss(eval_params(state, model)) < 0.01 * first


@every_optimizer
def test_optimistix_minimiser(make):
    optimizer = make(None if make is lydia_auto else 0.1)
    solver = optimistix.OptaxMinimiser(optimizer, rtol=1e-9, atol=1e-9)
    found = optimistix.minimise(
        lambda x, centre: bowl(x - centre),
        solver,
        jnp.zeros(3),
        WEIGHTS,
        max_steps=10_000,
    )
    np.testing.assert_allclose(found.value, WEIGHTS, atol=1e-6)


@pytest.mark.slow
@every_optimizer
def test_numpyro_svi_finds_the_posterior_mode(make):
    def model():
        prior = distributions.Normal(0.0, 1.0).expand([3]).to_event(1)
        mean = FEATURES @ numpyro.sample("w", prior)
        numpyro.sample("y", distributions.Normal(mean, 1.0).to_event(1), obs=TARGETS)

    svi = SVI(model, autoguide.AutoDelta(model), make(0.01), Trace_ELBO())
    fit = svi.run(jax.random.key(0), 600, progress_bar=False)
    mode = np.linalg.solve(FEATURES.T @ FEATURES + np.eye(3), FEATURES.T @ TARGETS)
    np.testing.assert_allclose(fit.params["w_auto_loc"], mode, atol=within(make, 1e-6))


@pytest.mark.parametrize(
    "total_steps", [None, pytest.param(3000, marks=pytest.mark.slow)]
)
def test_numpyro_finds_a_far_intercept_while_it_learns_the_scale(total_steps, float32):
    x, y = load_diabetes(return_X_y=True)

    def model():
        mean = x / x.std(0) @ numpyro.param("w", np.zeros(10)) + numpyro.param("b", 0.0)
        scale = numpyro.param(
            "scale", 1.0, constraint=distributions.constraints.positive
        )
        numpyro.sample("y", distributions.Normal(mean, scale).to_event(1), obs=y)

    svi = SVI(model, lambda: None, lydia_auto(total_steps=total_steps), Trace_ELBO())
    found = svi.run(jax.random.key(0), 3000, progress_bar=False).params
    residuals = np.linalg.lstsq(np.c_[x, np.ones(len(y))], y)[1]
    assert found["b"] == pytest.approx(y.mean(), rel=0.01)
    assert found["scale"] == pytest.approx(np.sqrt(residuals[0] / len(y)), rel=0.02)


STORED = {
    "lydia": lydia(0.05),
    "heavy_ball": lydia(0.05, nesterov=False),
    "lydia_free": lydia_free(0.05),
}


IN_A_METRIC = {
    "lydia_adam": lydia_adam(0.05),
    "lydia_soap": lydia_soap(0.05, refresh=4),
}
WITH_VELOCITY = {"lydia_auto": lydia_auto(), "scale_by_lydia": lydia_chain(0.05)}
MATRIX = np.array([[1.0, 0.5], [-1.0, 2.0], [0.3, 0.1]])


def fresh(optimizer, x0):
    return {"params": jnp.array(x0), "state": optimizer.init(jnp.array(x0))}


def loss(x):
    return jnp.sum(jax.vmap(bowl)(x.reshape(3, -1).T))


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED | IN_A_METRIC | WITH_VELOCITY)
def test_orbax_restores_a_run_exactly(name, tmp_path):
    optimizer = (STORED | IN_A_METRIC | WITH_VELOCITY)[name]
    _, params, state = last(train(optimizer, loss, MATRIX, 10))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", {"params": params, "state": state})
        checkpointer.wait_until_finished()
        back = checkpointer.restore(tmp_path / "run", fresh(optimizer, MATRIX))
    resumed = train(optimizer, loss, back["params"], 10, state=back["state"])
    chex.assert_trees_all_equal(last(resumed), last(train(optimizer, loss, MATRIX, 20)))


@pytest.mark.parametrize("optimizer", [lydia_auto(), lydia_soap(0.1)])
def test_orbax_saves_a_partition_in_which_ours_has_no_leaves(optimizer, tmp_path):
    both = optax.partition({"ours": optimizer, "adam": optax.adam(0.1)}, ["adam"])
    state = both.init([MATRIX])
    state = both.update([MATRIX], state, [MATRIX])[1]
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", state)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(
            checkpointer.restore(tmp_path / "run", state), state
        )


@pytest.mark.parametrize(
    ("file", "optimizers", "x0"),
    [
        ("state-v1", STORED, np.ones(3)),
        ("state-in-a-metric-v1", IN_A_METRIC, MATRIX),
        ("state-with-velocity-v1", WITH_VELOCITY, MATRIX),
    ],
)
def test_a_stored_state_continues(file, optimizers, x0):
    targets = {name: fresh(optimizer, x0) for name, optimizer in optimizers.items()}
    data = (DATA / f"{file}.msgpack").read_bytes()
    restore = functools.partial(serialization.from_bytes, encoded_bytes=data)
    stored = upgrade_state(targets, restore)
    for name, optimizer in optimizers.items():
        back = stored[name]
        resumed = last(train(optimizer, loss, back["params"], 10, state=back["state"]))
        if name == "lydia_auto":  # Its rule has changed.
            assert resumed.state.count == 20 and loss(resumed.x) < loss(back["params"])
            continue
        unbroken = last(train(optimizer, loss, x0, 20))
        chex.assert_trees_all_close(
            *((run.x, run.params, inertia(run.state)) for run in (resumed, unbroken)),
            rtol=1e-9,
            atol=1e-13,
        )
