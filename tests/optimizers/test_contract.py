"""What Optax asks of its own optimizers, and life inside its wrappers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import lydia, lydia_adam, lydia_auto, lydia_soap
from tests import helpers
from tests.helpers import OPTIMIZERS, inertia, kept, last, lydia_chain, train

X0 = np.array([[1.0, 0.3], [-2.0, 1.0], [0.5, -0.7]])


def with_its_own_rate(learning_rate, weight_decay=0.0):
    return lydia_auto(weight_decay=weight_decay)


# With a given rate, lydia_auto runs a part of the code that it runs with its own.
every_optimizer = pytest.mark.parametrize(
    "make", [with_its_own_rate if make is lydia_auto else make for make in OPTIMIZERS]
)


def bowl(x):
    return jnp.sum(jax.vmap(helpers.bowl, 1)(x))


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def two_bowls(params):
    return bowl(params["a"]) + bowl(params["b"])


@pytest.mark.device
@every_optimizer
def test_converges_on_rosenbrock_in_float32(make, float32):
    run = train(make(1e-3), rosenbrock, jnp.zeros(2), 20_000)
    np.testing.assert_allclose(last(run.x), 1, atol=1e-2)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "float64"])
@pytest.mark.parametrize("make", [*OPTIMIZERS, with_its_own_rate])
def test_state_keeps_its_types_and_updates_have_the_parameters_dtype(make, dtype):
    optimizer, params = make(0.01, weight_decay=0.1), jnp.ones((3, 2), dtype)
    state = optimizer.init(params)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        update = functools.partial(optimizer.update, value=jnp.float16(1))
        updates, new = jax.eval_shape(update, params, state, params)
    assert updates.dtype == dtype
    assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, state)
    assert inertia(new).energy.dtype == jnp.promote_types(dtype, "float32")


@pytest.mark.device
@every_optimizer
def test_second_step_does_not_recompile_from_a_weak_start(make):
    optimizer = make(0.1)
    chex.clear_trace_counter()
    update = jax.jit(chex.assert_max_traces(optimizer.update, n=1))
    state = optimizer.init(1.0)
    for _ in range(3):
        _, state = update(1.0, state, 1.0, value=1.0, unexpected=3)
    assert make is lydia_chain or optax.tree.get(state, "count") == 3
    assert inertia(state).E0 > 0


@every_optimizer
def test_map_params_finds_the_previous_parameters(make):
    optimizer = make(0.1)
    state = optax.tree.map_params(
        optimizer, lambda leaf: 0 * leaf + 2, optimizer.init(jnp.ones((2, 3)))
    )
    np.testing.assert_array_equal(kept(state), 2)


@pytest.mark.slow
@every_optimizer
def test_what_adamw_accepts_is_accepted(make):
    optimizer, x0 = make(0.1, weight_decay=jnp.float32(0.1)), jnp.array(X0)
    state = optimizer.init(x0)
    assert np.sum(jax.jit(optimizer.update)(x0, state, x0, value=1.0)[0] * x0) < 0
    if make is not lydia_chain:
        later = optimizer.update(x0, optax.tree.set(state, count=70), x0, value=1.0)[1]
        assert optax.tree.get(later, "count") == 71
    # The frames of lydia_soap are one tree beside the parameters.
    zeros = optax.tree.zeros_like if make is lydia_soap else jnp.zeros_like
    mapped = optax.tree.map_params(
        optimizer, jnp.ones_like, state, transform_non_params=zeros
    )
    chex.assert_trees_all_equal_shapes(mapped, state)


@pytest.mark.slow
@pytest.mark.parametrize("make", OPTIMIZERS)
def test_every_numeric_argument_can_be_injected(make):
    options = {
        "learning_rate": optax.linear_schedule(0.05, 0.01, 20),
        "weight_decay": 0.1,
    }
    options |= {"f_min": -0.5} if make is lydia else {}
    static = ("max_dim",) if make is lydia_soap else ()
    optimizer = optax.inject_hyperparams(make, static_args=static)(**options)
    injected = train(optimizer, bowl, jnp.array(X0), 30)
    assert set(injected.state.hyperparams) >= set(options)
    plain = train(make(**options), bowl, jnp.array(X0), 30)
    np.testing.assert_allclose(injected.x, plain.x, atol=1e-5)  # Schedules are float32.


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.parametrize(
    "make", [lydia_adam, pytest.param(lydia_soap, marks=pytest.mark.slow)]
)
def test_a_b2_that_is_injected_and_rounds_to_1_still_trains(make, dtype, float32):
    static = ("max_dim",) if make is lydia_soap else ()
    optimizer = optax.inject_hyperparams(make, static_args=static)(0.02, b2=0.9999)
    run = train(optimizer, bowl, jnp.array(X0, dtype), 200)
    assert run.state.hyperparams["b2"][-1] == 1
    assert bowl(last(run.x)) < 0.01 * bowl(X0)


@pytest.mark.device
@every_optimizer
def test_converges_after_clipping(make):
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0), make(optax.linear_schedule(0.1, 0.001, 900))
    )
    assert bowl(last(train(optimizer, bowl, 10 * jnp.array(X0), 900).x)) < 1e-4


@pytest.mark.slow
@every_optimizer
def test_accumulating_equal_gradients_is_one_step(make):
    x0, wrapped = jnp.array(X0, "float32"), optax.MultiSteps(make(0.05), 3)
    accumulating = optax.GradientTransformationExtraArgs(wrapped.init, wrapped.update)
    # A loop can carry the state only if its dtypes stay.
    jax.eval_shape(lambda x: train(accumulating, bowl, x, 3), x0.astype("bfloat16"))
    slow, fast = train(accumulating, bowl, x0, 30), train(make(0.05), bowl, x0, 10)
    chex.assert_trees_all_close(slow.x[2::3], fast.x, atol=3e-6)
    np.testing.assert_array_equal(slow.params[1], x0)


@pytest.mark.device
@pytest.mark.slow
@every_optimizer
def test_partition_beside_adam_trains_both_parts(make):
    rate = optax.linear_schedule(0.05, 0.001, 600)
    optimizer = optax.partition(
        {"a": make(rate), "b": optax.adam(0.05)}, {"a": "a", "b": "b"}
    )
    x0 = {"a": jnp.array(X0), "b": jnp.array(X0)}
    run = train(optimizer, two_bowls, x0, 600, exact=True)
    assert two_bowls(last(run.x)) < 1e-4
    np.testing.assert_array_equal(run.x["b"], run.params["b"])
    assert np.any(run.x["a"] != run.params["a"]) == (make is not lydia_chain)


@pytest.mark.slow
@every_optimizer
def test_masked_equals_training_that_part_alone(make):
    optimizer = optax.chain(
        optax.masked(make(0.05), {"a": True, "b": False}),
        optax.masked(optax.set_to_zero(), {"a": False, "b": True}),
    )
    run = train(optimizer, two_bowls, {"a": jnp.array(X0), "b": jnp.zeros((3, 2))}, 40)
    np.testing.assert_allclose(run.x["a"], train(make(0.05), bowl, jnp.array(X0), 40).x)


@pytest.mark.slow
@every_optimizer
def test_apply_if_finite_skips_a_bad_gradient(make):
    optimizer, x0 = optax.apply_if_finite(make(0.05), 3), jnp.array(X0)
    updates, state = optimizer.update(
        x0 * jnp.nan, optimizer.init(x0), x0, value=jnp.nan
    )
    np.testing.assert_array_equal(updates, 0)
    resumed = train(optimizer, bowl, x0, 20, state=state)
    np.testing.assert_allclose(resumed.x, train(make(0.05), bowl, x0, 20).x)
