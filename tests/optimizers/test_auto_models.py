"""`lydia_auto` on models that start far from their place, and on those that could run away."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_digits

from optax_lydia import eval_params, lydia_auto
from tests.helpers import last, train

pytestmark = pytest.mark.usefixtures("float32")
with_and_without_value = pytest.mark.parametrize("passes_value", [True, False])


def fit(optimizer, loss, params, data, steps, passes_value=True, batch_size=64):
    """The average after training on minibatches, and the gain after each step."""
    data = jax.tree.map(jnp.asarray, data)

    def step(carry, key):
        params, state = carry
        rows = jax.random.randint(key, (batch_size,), 0, len(data[0]))
        value, grads = jax.value_and_grad(loss)(params, *(c[rows] for c in data))
        extra = {"value": value} if passes_value else {}
        updates, state = optimizer.update(grads, state, params, **extra)
        gain = optax.tree.get(state, "gain")
        return (optax.apply_updates(params, updates), state), gain

    keys = jax.random.split(jax.random.key(0), steps)
    (params, state), gains = jax.lax.scan(step, (params, optimizer.init(params)), keys)
    return eval_params(state, params), gains


def regression(size, columns=10):
    random = np.random.default_rng(0)
    x = random.normal(size=(4000, columns))
    return x, x @ (size * random.normal(size=columns)) + random.normal(size=4000)


def squared_error(w, x, y):
    return jnp.mean((x @ w - y) ** 2)


def cross_entropy(params, x, y):
    logits = jax.nn.relu(x @ params[0] + params[1]) @ params[2]
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [optax.identity(), optax.ema(0.9)], ids=["alone", "ema"]
)
def test_a_recommender_with_small_tables_finds_the_ratings(link):
    random = np.random.default_rng(0)
    tastes, traits = (random.normal(size=(n, 16)) / 2 for n in (120, 100))
    user, item = random.integers(120, size=60_000), random.integers(100, size=60_000)
    rating = np.sum(tastes[user] * traits[item], 1) + random.normal(0, 0.3, 60_000)
    start = [random.normal(0, 0.02, table.shape) for table in (tastes, traits)]

    def loss(tables, user, item, rating):
        return jnp.mean((jnp.sum(tables[0][user] * tables[1][item], 1) - rating) ** 2)

    data = (user, item, rating)
    optimizer = optax.chain(lydia_auto(), link)
    found, _ = fit(optimizer, loss, start, [c[5000:] for c in data], 800, True, 256)
    assert loss(found, *(column[:5000] for column in data)) < 0.12  # The noise is 0.09.


@pytest.mark.slow
def test_a_network_that_starts_small_under_weight_decay_learns_the_digits():
    random = np.random.default_rng(0)
    x, y = load_digits(return_X_y=True)
    order = random.permutation(len(y))
    x, y = x[order] / 16, y[order]
    start = [random.normal(0, 0.01, shape) for shape in ((64, 64), (64,), (64, 10))]
    optimizer = lydia_auto(weight_decay=0.1)
    found, _ = fit(optimizer, cross_entropy, start, (x[400:], y[400:]), 1000)
    assert cross_entropy(found, x[:400], y[:400]) < 0.16


@with_and_without_value
def test_a_regression_from_0_finds_coefficients_of_size_100(passes_value):
    data = regression(100)
    found, gains = fit(
        lydia_auto(), squared_error, np.zeros(10), data, 5000, passes_value
    )
    assert squared_error(found, *data) < 1.05 and gains.max() > 100


@pytest.mark.slow
@with_and_without_value
def test_separable_data_does_not_make_the_gains_run_away(passes_value):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 4))
    x[:, 0] += np.sign(x[:, 0]) / 2
    data = x, (x[:, 0] > 0).astype(int)
    start = [random.normal(size=shape) / 2 for shape in ((4, 4), (4,), (4, 2))]
    found, gains = fit(lydia_auto(), cross_entropy, start, data, 10_000, passes_value)
    assert cross_entropy(found, *data) < 1e-3
    assert gains.max() < 100 and gains[1000:].max() < 3


@pytest.mark.parametrize(
    "follower", [optax.freeze([True, False]), optax.keep_params_nonnegative()]
)
def test_a_leaf_that_a_later_link_holds_gets_no_gain(follower):
    def loss(p):
        return jnp.sum((p[0] + 5) ** 2) + jnp.sum((p[1] - 0.1) ** 2)

    run = train(optax.chain(lydia_auto(), follower), loss, [np.zeros(3)] * 2, 1000)
    assert run.state[0].gain.max() < 20


@pytest.mark.slow
def test_entries_on_a_bound_leave_the_others_their_gain():
    data, optimizer = (
        regression(30),
        optax.chain(lydia_auto(), optax.keep_params_nonnegative()),
    )
    found, gains = fit(optimizer, squared_error, np.zeros(10), data, 3000)
    best, _ = scipy.optimize.nnls(*data)
    assert squared_error(found, *data) < 1.001 * squared_error(best, *data)
    assert gains[-500:].max() < 10


def test_a_target_that_moves_is_followed():
    def loss(p):
        return jnp.sum((p["w"] - 3 * jnp.sin(jax.lax.stop_gradient(p["t"]))) ** 2)

    clock = optax.stateless(lambda updates, _: updates | {"t": jnp.float32(0.005)})
    start = {"w": jnp.zeros(3), "t": jnp.zeros(())}
    run = train(optax.chain(lydia_auto(), clock), loss, start, 5000)
    assert jax.vmap(loss)(run.params)[500:].mean() < 0.1
    assert run.state[0].gain.max() < 1e4


@pytest.mark.slow
@with_and_without_value
def test_a_layer_under_batch_norm_does_not_run_away(passes_value):
    """Its weights have no scale, so each step counts for less as they grow."""

    def loss(params, x, y):
        hidden = jax.nn.standardize(x @ params[0], axis=0)
        return cross_entropy([jnp.eye(16), *params[1:]], hidden, y)

    random = np.random.default_rng(0)
    x, y = load_digits(return_X_y=True)
    start = [random.normal(0, 0.1, shape) for shape in ((64, 16), (16,), (16, 10))]
    found, gains = fit(lydia_auto(), loss, start, (x / 16, y), 5000, passes_value)
    assert loss(found, x / 16, y) < 0.01 and gains[1000:].max() < 3


@pytest.mark.slow
def test_an_equinox_convolution_takes_the_steps_of_the_same_flax_layer():
    layer = eqx.nn.Conv2d(4, 8, 3, key=jax.random.key(0))
    weights = layer.weight.astype(float), layer.bias.astype(float)
    random = np.random.default_rng(0)
    grads = [random.normal(size=(6, *leaf.shape)) for leaf in weights]

    def as_flax(tree):
        return tree[0].transpose(2, 3, 1, 0), tree[1].ravel()

    def steps(params, grads):
        def step(state, g):
            return lydia_auto().update(tuple(g), state, params, value=1.0)[::-1]

        return jax.lax.scan(step, lydia_auto().init(params), grads)[1]

    found = jax.vmap(as_flax)(steps(weights, grads))
    expected = steps(as_flax(weights), jax.vmap(as_flax)(grads))
    chex.assert_trees_all_close(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "shape", [(4096, 8), (8, 4096), (4096, 2), (1000, 5), (300, 33)]
)
def test_a_thin_matrix_has_a_state_of_at_most_12_times_its_size(shape):
    state = jax.eval_shape(lydia_auto().init, jax.ShapeDtypeStruct(shape, "float32"))
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    assert size <= 12 * np.prod(shape)


def test_a_gradient_of_none_counts_as_zeros():
    optimizer, params = lydia_auto(), [jnp.eye(3), 5 * jnp.eye(3)]

    def second_step(first):
        state = optimizer.update([params[0], first], optimizer.init(params), params)[1]
        return optimizer.update(params, state, params)

    chex.assert_trees_all_equal(second_step(None), second_step(jnp.zeros((3, 3))))


@pytest.mark.parametrize("when", [0, 50])
def test_it_recovers_from_one_huge_gradient(when):
    optimizer, target = lydia_auto(), jnp.arange(6.0).reshape(3, 2) / 6

    def step(carry, k):
        w, state = carry
        g = (w - target) * jnp.where(k == when, 1e22, 1)
        updates, state = optimizer.update(g, state, w, value=jnp.sum((w - target) ** 2))
        return (w + updates, state), None

    start = jnp.ones((3, 2))
    carry = jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(600))[0]
    np.testing.assert_allclose(eval_params(*carry[::-1]), target, atol=0.01)


@pytest.mark.parametrize("offset", ["all of it", "the noise"])
def test_a_value_that_is_not_measured_from_0_trains_as_well(offset):
    """A surrogate is 0 in every step, and a likelihood may end near 0 by chance."""
    data = regression(1)

    def shifted(w, x, y):
        loss = squared_error(w, x, y)
        return loss - (jax.lax.stop_gradient(loss) if offset == "all of it" else 1)

    best = squared_error(np.linalg.lstsq(*data)[0], *data)
    excess = [
        squared_error(fit(lydia_auto(), loss, np.zeros(10), data, 1000)[0], *data)
        - best
        for loss in (shifted, squared_error)
    ]
    assert excess[0] < 2 * excess[1] < 0.02


@pytest.mark.rounding
@pytest.mark.parametrize(
    ("dtype", "start", "way"),
    [("float32", 1e7, 1e4), ("bfloat16", 10.0, 10.0), ("float16", 300.0, 50.0)],
)
def test_a_step_that_is_lost_in_rounding_counts_as_short(dtype, start, way):
    def loss(w):
        return jnp.sum((w.astype("float32") - (start + way)) ** 2)

    run = train(lydia_auto(), loss, jnp.full(3, start, dtype), 1000)
    np.testing.assert_allclose(last(run.x).astype("float32") - start, way, rtol=0.02)


def test_a_given_rate_has_no_gain():
    run = train(lydia_auto(1e-3), lambda w: jnp.sum((w - 100) ** 2), np.zeros(3), 100)
    assert last(run.state).gain == 1 and last(run.params).max() < 1
