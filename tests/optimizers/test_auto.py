"""`scale_by_lydia` and `lydia_auto`: their formulas, and what people do around Adam."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

from optax_lydia import (
    lydia_auto,
    lydia_free,
    lydia_preconditioned,
    scale_by_lydia,
)
from optax_lydia._optimizers.metrics import jacobi
from optax_lydia._optimizers.state import Eigenbasis
from tests.helpers import bowl, compilations, last, lydia_chain, train

RANDOM = np.random.default_rng(0)
X, W = RANDOM.normal(size=(32, 6)), RANDOM.normal(size=(6, 4))
START, X0 = RANDOM.normal(size=(6, 4)) / 3, np.array([1.0, -2.0, 0.5])
unrotated = functools.partial(lydia_auto, rotate=False)
both = pytest.mark.parametrize("make", [lambda: lydia_chain(0.05), unrotated])


def squares(w):
    return jnp.mean((X @ (w - W)) ** 2)


@pytest.mark.parametrize("metric", [None, optax.scale_by_rss()])
def test_with_a_rate_it_takes_the_steps_of_the_released_optimizers(metric):
    chain = optax.chain(scale_by_lydia(metric), optax.scale(-0.09))
    released = lydia_preconditioned(0.09, metric) if metric else lydia_free(0.09)
    found, expected = (train(each, bowl, X0, 60) for each in (chain, released))
    np.testing.assert_allclose(found.params, expected.params, atol=1e-10)
    np.testing.assert_array_equal(found.x, found.params)


@pytest.mark.parametrize(
    ("passes_value", "end"), [(True, None), (False, None), (True, 70)]
)
def test_lydia_auto_follows_its_formulas(passes_value, end):
    optimizer = unrotated(weight_decay=0.1, total_steps=end)
    if not passes_value:
        optimizer = optax.GradientTransformation(*optimizer)
    run = train(optimizer, squares, START, 80)
    rms = optax.scale_by_rms(0.99, 1e-8, eps_in_sqrt=False, bias_correction=True)
    metric = optax.chain(rms, optax.scale(8 * np.sqrt(np.mean(START**2))))
    rule, x = scale_by_lydia(metric), START
    state, seen, means = rule.init(x), metric.init(x), np.zeros(2)
    average, rate = x, 0
    c = log_gain = peak = decrease = most = 0
    for k in range(80):
        g = X.T @ X @ (x - W) / 64
        along = np.sum(g * state.velocity)
        (d, state), (u, seen) = rule.update(g, state), metric.update(g, seen)
        slope = np.sum(g * u)
        means += max(1 / (k + 1), 0.05) * (np.array([squares(x), slope]) - means)
        last_step = rate * c * np.exp(log_gain) * along
        decayed = rate * 0.1 * (np.clip(2 * (end - k) / end, 0, 1) if end else 1)
        a = average - x * (1 + decayed * (1 + k / 14))
        decrease = max(decrease + last_step, 0)
        most, before = max(most, decrease), rate
        peak = max(peak * (k / (k + 1)) ** 2, slope)
        rate = min(0.005, 1.4 * means[0] / means[1])
        is_short = along > 0 and slope >= 0.05 * peak
        is_short &= np.sum(g * a) >= -0.02 * np.linalg.norm(g) * np.linalg.norm(a)
        if not passes_value:
            rate = np.clip(4 * most / means[1], 5e-5, 0.005)
            is_short &= (rate > 5e-5 or k >= 40) and rate <= 1.01 * before
        log_gain = max(log_gain + (0.035 if is_short else -0.065), 0)
        cooling = np.clip(2 * (end - k) / end, 0, 1) if end else 1
        c = (4 * max(k + 1, 20)) ** (-1 / 3) * min((k + 1) / 20, 1) * cooling
        average = average + 13 / (k + 13) * (x - average)
        x = x - rate * (c * np.exp(log_gain) * d + 0.1 * cooling * x)
        state_k = jax.tree.map(lambda leaf, k=k: leaf[k], run.state)
        chex.assert_trees_all_close(
            (
                run.params[k],
                run.x[k],
                state_k.rate,
                state_k.step_size,
                state_k.gain,
                state_k.momentum,
            ),
            (x, average, rate, rate * c, np.exp(log_gain), state.momentum),
            rtol=1e-6,
        )
    assert run.state.gain.max() > 1.5


@pytest.mark.parametrize("rate", [None, 0.01])
def test_past_total_steps_nothing_moves_and_it_may_be_traced(rate):
    def path(total_steps):
        optimizer = unrotated(rate, total_steps=total_steps, weight_decay=0.1)
        return train(optimizer, squares, START, 40).params

    for end, params in zip((10, 30), jax.vmap(path)(jnp.array([10, 30])), strict=True):
        assert np.all(params[end - 1] != params[end - 2])
        assert np.all(params[end:] == params[end - 1])


def test_map_params_takes_a_tree_of_dimension_numbers():
    params = {"layers": jnp.zeros((3, 5, 4)), "bias": jnp.zeros((3, 4))}
    numbers = {"layers": MuonDimensionNumbers(1, 2), "bias": None}
    for given in (numbers, lambda p: {name: numbers[name] for name in p}):
        optimizer = lydia_auto(dimension_numbers=given)
        state = optax.tree.map_params(optimizer, jnp.ones_like, optimizer.init(params))
        chex.assert_trees_all_equal(state.average, optax.tree.ones_like(params))
        np.testing.assert_array_equal(state.factors, np.zeros(3))


@pytest.mark.parametrize(
    "sizes",
    [{30: 1e12, 50: 1e6}, {30: 1e30, 31: 1e9, 32: 1e9, 40: 1e6}, {0: 1e30, 30: 1e6}],
)
def test_no_spike_lets_the_next_one_in(sizes, float32):
    @jax.jit
    def updates(scales):
        def step(state, scale):
            return unrotated().update(scale * W, state, START)[::-1]

        return jax.lax.scan(step, unrotated().init(START), scales)[1]

    spiked = np.array([sizes.get(k, 1.0) for k in range(60)])
    np.testing.assert_array_equal(updates(spiked), updates(1.0 * (spiked == 1)))
    # Gradients that stay large are soon taken in.
    assert np.all(updates(np.where(np.arange(60) < 30, 1, -1e6))[-1] * W > 0)


def test_the_rate_falls_with_the_loss_and_is_free_of_its_units():
    small, large = (
        train(lydia_auto(), lambda w, c=c: c * squares(w), W + START / 1000, 30)
        for c in (1.0, 1e6)
    )
    assert small.state.rate.max() < 0.005
    np.testing.assert_allclose(small.state.rate, large.state.rate, rtol=1e-2)
    assert optax.tree.get(last(small.state), "momentum") == small.state.momentum[-1]


def test_grad_undoes_what_clipping_does_to_the_rate():
    def rate(optimizer, **extra):
        w = {"a": W + START / 1000, "b": jnp.ones(2)}
        value, g = jax.value_and_grad(lambda w: 1e4 * squares(w["a"]))(w)
        extra = dict.fromkeys(extra, g)
        state = optimizer.update(g, optimizer.init(w), w, value=value, **extra)[1]
        return float(optax.tree.get(state, "rate"))

    masked = optax.masked(unrotated(), {"a": True, "b": False})
    clipped = optax.chain(optax.clip_by_global_norm(1.0), masked)
    assert rate(clipped) > 2 * rate(masked)
    assert rate(clipped, grad=True) == pytest.approx(rate(masked), rel=1e-3)


@both
def test_a_weight_that_is_reset_stays_so(make):
    def loss(w):
        return bowl(w[:3])

    optimizer = make()
    _, w, state = last(train(optimizer, loss, np.r_[X0, 5], 10))
    run = train(optimizer, loss, w.at[3].set(0), 60, state=state)
    np.testing.assert_array_equal(run.params[:, 3], 0)
    assert abs(run.x[-1, 3]) < 1e-4


@both
def test_eval_params_is_right_whatever_follows(make):
    def loss(p):
        return squares(p["w"]) + bowl(p["frozen"])

    optimizer = optax.chain(
        make(),
        optax.freeze({"w": False, "frozen": True}),
        optax.contrib.reduce_on_plateau(0.01, patience=40, rtol=0.99),
        optax.keep_params_nonnegative(),
    )
    run = train(optimizer, loss, {"w": np.abs(START), "frozen": np.abs(X0)}, 300)
    np.testing.assert_array_equal(run.x["frozen"][-1], np.abs(X0))
    assert run.x["w"].min() >= 0 and loss(last(run.x)) < loss(
        jax.tree.map(lambda a: a[0], run.x)
    )
    np.testing.assert_allclose(run.x["w"][-1], run.params["w"][-1], atol=1e-6)


@pytest.mark.slow
def test_with_a_cap_a_small_gan_trains_as_well_as_with_a_low_b1(float32):
    mean, spread = jnp.array([2.0, -1.0]), jnp.array([0.5, 1.5])

    def critic(d, x):
        return jnp.tanh(x @ d[0] + d[1]) @ d[2]

    def losses(g, d, key):
        real, noise = jax.random.normal(key, (2, 64, 2))
        real, fake = critic(d, mean + spread * real), critic(d, g[0] + g[1] * noise)
        softplus = jax.nn.softplus
        return softplus(-fake).mean(), (softplus(-real) + softplus(fake)).mean()

    def error(optimizer, key):
        def step(carry, key):
            players, states = map(list, carry)
            for i in (1, 0):
                g = jax.grad(lambda *a, i=i: losses(*a, key)[i], i)(*players)
                updates, states[i] = optimizer.update(g, states[i], players[i])
                players[i] = optax.apply_updates(players[i], updates)
            miss = jnp.abs(players[0] - jnp.stack([mean, spread])).mean()
            return (tuple(players), tuple(states)), miss

        first = jax.random.normal(key, (4, 16)) / 2
        players = jnp.array([[0.0, 0], [1, 1]]), (first[:2], first[2], first[3])
        carry = players, tuple(map(optimizer.init, players))
        return jax.lax.scan(step, carry, jax.random.split(key, 1000))[1][-300:].mean()

    def best(make):
        each = jax.vmap(jax.vmap(lambda r, k: error(make(r), k), (None, 0)), (0, None))
        keys = jax.random.split(jax.random.key(0), 4)
        return jax.jit(each)(jnp.array([0.003, 0.01, 0.03]), keys).mean(axis=1).min()

    def capped(rate):
        rms = optax.scale_by_rms(0.99, eps_in_sqrt=False, bias_correction=True)
        return optax.chain(
            scale_by_lydia(rms, max_momentum=0.5), optax.scale(-rate / 2)
        )

    assert best(capped) < 1.2 * best(lambda rate: optax.adam(rate, b1=0.5))
    run = train(unrotated(max_momentum=0.5), squares, START, 30)
    assert run.state.momentum.max() == 0.5


@pytest.mark.slow
def test_stacked_layers_take_the_steps_of_separate_ones():
    sizes = np.array([1.0, 0.1, 0.0])[:, None, None]
    stacked = {
        "layers": sizes * RANDOM.normal(size=(3, 131, 4)),
        "bias": np.ones((3, 4)),
    }
    stacked["attention"] = RANDOM.normal(size=(6, 2, 3))
    numbers = {"layers": MuonDimensionNumbers(1, 2), "bias": None}
    numbers["attention"] = MuonDimensionNumbers(0, (1, 2))
    grads = jax.tree.map(lambda leaf: RANDOM.normal(size=(12, *leaf.shape)), stacked)

    def apart(tree):
        return [*tree["layers"], *tree["bias"], tree["attention"].reshape(6, 6)]

    def steps(optimizer, params, grads):
        def step(state, g):
            return optimizer.update(g, state, params, value=1.0)[::-1]

        return jax.lax.scan(step, optimizer.init(params), grads)[1]

    found = steps(lydia_auto(dimension_numbers=lambda _: numbers), stacked, grads)
    expected = steps(lydia_auto(), apart(stacked), jax.vmap(apart)(grads))
    chex.assert_trees_all_close(jax.vmap(apart)(found), expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_bases_near_the_eigenvectors_and_stay_orthonormal_at_low_rank(dtype):
    factor = RANDOM.normal(size=(2, 16, 5)).astype(dtype)
    factor += 1j * RANDOM.normal(size=factor.shape) if dtype is complex else 0
    moments = factor @ factor.conj().mT
    frames = Eigenbasis(moments, np.tile(np.eye(16, dtype=dtype), (2, 1, 1)))
    for _ in range(15):
        frames = frames._replace(basis=jax.jit(jacobi.refined)(frames))
    q = np.asarray(frames.basis)
    np.testing.assert_allclose(q.conj().mT @ q, [np.eye(16)] * 2, atol=1e-9)
    values = np.diagonal(q.conj().mT @ moments @ q, axis1=1, axis2=2).real
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(moments), atol=1e-6)


def test_each_block_of_a_long_axis_is_rotated():
    """In its own bases, a block of rank 1 is one number, so its step is along it."""
    g = np.outer(RANDOM.normal(size=259), RANDOM.normal(size=40))
    run = train(lydia_auto(1.0), lambda w: jnp.sum(g * w), np.ones_like(g), 200)
    step = run.params[-2] - run.params[-1]
    for rows in (slice(87), slice(87, 174), slice(174, None)):
        sizes = np.linalg.norm(step[rows]) * np.linalg.norm(g[rows])
        assert np.sum(step[rows] * g[rows]) / sizes > 0.9  # Adam's has 0.64.


@pytest.mark.parametrize("size", [0.0, 1e-7])
def test_a_matrix_that_starts_at_or_near_0_learns(size):
    def loss(pair):
        return squares(pair[0] @ pair[1])

    start = (START, size * np.ones((4, 4)))
    assert loss(last(train(lydia_auto(), loss, start, 600).x)) < 0.1 * loss(start)


def test_a_wider_matrix_takes_no_longer_step_in_the_spectral_norm():
    params = {n: np.full((n, 2 * n), n**-0.5) for n in (32, 128, 512)}
    optimizer, grads = unrotated(1.0), jax.tree.map(np.ones_like, params)
    steps, _ = jax.jit(optimizer.update)(grads, optimizer.init(params), params)
    norms = np.array([np.linalg.norm(steps[n], 2) for n in params])
    np.testing.assert_allclose(norms / norms[1], [0.5, 1, 1])


def test_the_state_on_a_tree_like_gpt_2(float32):
    def size(tree):
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    block = [(768, 2304), (768, 768), (768, 3072), (3072, 768), (2304,), (3072,)]
    shapes = [(50257, 768), (1024, 768), *12 * block]
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    for optimizer, most in ((lydia_auto(), 4), (unrotated(), 3), (scale_by_lydia(), 1)):
        state = jax.eval_shape(optimizer.init, params)
        assert size(state) <= most * size(params) + 600 * len(shapes)


@pytest.mark.rounding
def test_the_average_of_bfloat16_weights_does_not_get_stuck(float32):
    optimizer, w = unrotated(0.0), jnp.ones(2, "bfloat16")
    state = optax.tree.set(last(train(optimizer, jnp.sum, w, 1).state), seen=10**4)
    assert last(train(optimizer, jnp.sum, 1.5 * w, 5000, state=state).x)[0] == 1.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_momentum": 1.5}, "max_momentum"),
        ({"rotate": "no"}, "rotate"),
        ({"total_steps": 0}, "total_steps"),
        ({"total_steps": 10.5}, "total_steps"),
        ({"total_steps": "100"}, "total_steps"),
        ({"dimension_numbers": (0, 1)}, "dimension_numbers"),
        ({"dimension_numbers": MuonDimensionNumbers(0, 2)}, "dimension_numbers.*axes"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        optimizer = lydia_auto(**options)
        optimizer.update(W, optimizer.init(W), W)


def test_a_loop_without_jit_compiles_nothing_after_its_first_step():
    optimizer, w = lydia_auto(), [jnp.array(START), jnp.array(W)]
    state = optimizer.update(w, optimizer.init(w), w, value=1.0)[1]
    with compilations() as names:
        optimizer.update(w, state, w, value=1.0)
    assert not names


def test_under_shard_map_it_takes_the_step_of_one_device():
    optimizer, mesh = lydia_auto(), jax.make_mesh((2,), ("rows",))

    def step(w, state, x, mean=lambda value: value):
        value, g = jax.value_and_grad(lambda w: mean(jnp.mean((x @ (w - W)) ** 2)))(w)
        return optimizer.update(g, state, w, value=value)[0]

    specs = {"in_specs": (jax.P(), jax.P(), jax.P("rows")), "out_specs": jax.P()}
    on_two = functools.partial(step, mean=lambda value: jax.lax.pmean(value, "rows"))
    state, x = (
        optimizer.init(START),
        jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows"))),
    )
    found = jax.jit(jax.shard_map(on_two, mesh=mesh, **specs))(START, state, x)
    np.testing.assert_allclose(found, jax.jit(step)(START, state, X), atol=1e-8)
