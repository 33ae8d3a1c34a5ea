import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import LydiaState, eval_params, lydia, lydia_free
from tests.helpers import CURVATURES, DATA, bowl, last, train

CASES = json.loads((DATA / "reference-values.json").read_text())["cases"]
FUNCTIONS = {
    "quadratic": lambda x: jnp.sum(jnp.arange(1, 21) * x**2) / 2,
    "quartic": lambda x: x[0] ** 4 + 0.1 * x[1] ** 4,
}
X0, C = np.array([1.0, -2.0, 0.5]), np.array(CURVATURES)


@pytest.mark.device
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_agrees_with_the_authors_code(case):
    fn, x0 = FUNCTIONS[case["name"].split("_")[0]], jnp.array(case["x0"])
    options = {name: case[name] for name in ("f_min", "nesterov", "weight_decay")}
    optimizer = lydia(case["step_size"], **options)
    state = optimizer.init(x0)
    if case["x_minus_1"]:
        state = optax.tree.set(state, prev_params=jnp.array(case["x_minus_1"]))
    run = train(optimizer, fn, x0, case["num_steps"], exact=True, state=state)
    x, energy = np.vstack([x0, run.x]), run.state.energy
    if case["nesterov"]:
        energy = np.r_[run.state.E0[0], energy]
    k, close = np.array(case["k"]), {"rtol": 1e-9, "atol": 1e-14}
    if x0.dtype == "float32":
        close = {"rtol": 2e-3, "atol": 1e-7}
    np.testing.assert_allclose(jax.vmap(fn)(x[k]), case["f_at_k"], **close)
    np.testing.assert_allclose(energy[k], case["E_at_k"], **close)
    np.testing.assert_allclose(x[-1], case["x_final"], **close)


def by_the_book(
    steps, rate, *, exact, normalize=True, restart=False, decay=0.0, before=X0
):
    """The method in NumPy on the bowl, written from its definition."""
    c = C + decay
    first = c @ X0**2 / 2 + np.sum((X0 - before) ** 2) / (2 * rate(0))
    x, y, path = X0, X0, []
    coast = 0 if normalize else (1 - np.sqrt(rate(0) * first)) * (X0 - before)
    for k in range(steps):
        s, g = rate(k), c * y
        new = y - s * g + (coast if k == 0 else 0)
        value = c @ new**2 / 2 if exact else c @ y**2 / 2 - s / 2 * g @ g
        energy = max(value, 0) + np.sum((new - x) ** 2) / (2 * s)
        m = max(1 - np.sqrt(energy / first if normalize else s * energy), 0)
        m = 0 if restart and g @ (new - x) > 0 else m
        x, y = new, new + m * (new - x)
        path.append(x)
    return np.array(path)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"restart": True},
        {"normalize": False},
        {"normalize": False, "before": X0 + 0.1},
        {"before": X0 + 0.1},
        {"decay": np.array([0.5, 0.0, 0.5])},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_option_follows_its_definition(options, exact):
    def rate(k):
        return 0.05 / (1 + np.float64(0.01) * k)

    optimizer = lydia(
        rate,
        normalize=options.get("normalize", True),
        restart=options.get("restart", False),
        weight_decay=0.5 if "decay" in options else 0.0,
        mask=lambda params: [True, False, True],
    )
    x0 = list(jnp.array(X0))
    state = optimizer.init(x0)._replace(
        prev_params=list(jnp.array(options.get("before", X0)))
    )
    run = train(
        optimizer, lambda x: bowl(jnp.stack(x)), x0, 60, exact=exact, state=state
    )
    expected = by_the_book(60, rate, exact=exact, **options)
    np.testing.assert_allclose(np.column_stack(run.x), expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("restart", [True, False])
def test_lydia_free_follows_its_definition(restart):
    s, x, y, lost, expected = 0.08, X0, X0, 0.0, []
    for _ in range(60):
        g = C * y
        d = y - s * g - x
        left, lost = d @ d / (2 * s) + s / 2 * g @ g, lost + max(-g @ d, 0)
        m = 0 if restart and g @ d > 0 else 1 - np.sqrt(left / (lost + left))
        x, y = x + d, x + d + m * d
        expected.append(x)
    run = train(lydia_free(s, restart=restart), bowl, jnp.array(X0), 60)
    np.testing.assert_allclose(run.x, expected, rtol=1e-9, atol=1e-14)


def test_heavy_ball_form_with_restarts_never_steps_uphill():
    run = train(lydia(0.05, nesterov=False, restart=True), bowl, jnp.array(X0), 80)
    assert np.all(np.sum(C * run.x[:-1] * np.diff(run.x, axis=0), axis=1) <= 0)
    assert np.any(run.state.momentum[1:] == 0)


def test_extra_arguments_reach_value_fn_by_name():
    optimizer, x = lydia(0.1), jnp.ones(2)

    def energy(value_fn, **extra):
        state = optimizer.init(x)
        return optimizer.update(x, state, x, value=9.0, value_fn=value_fn, **extra)[
            1
        ].energy

    assert energy(lambda x, level: level, level=3.0, other="unused") == pytest.approx(
        3.1
    )
    assert energy(lambda x, **given: given["level"], level=4.0) == pytest.approx(4.1)


def test_vmap_over_the_step_size_equals_separate_runs():
    def run(rate):
        return train(lydia(rate), bowl, jnp.array(X0), 30, exact=True)

    batch = jax.vmap(run)(jnp.array([0.01, 0.1]))
    np.testing.assert_allclose(batch.x[1], run(0.1).x, rtol=1e-10, atol=1e-14)
    np.testing.assert_array_equal(eval_params(batch.state, batch.params), batch.x)


def test_eval_params_is_the_start_until_the_first_update():
    state = lydia(0.1).init(jnp.zeros(2))
    assert isinstance(state, LydiaState)
    np.testing.assert_array_equal(eval_params(state, jnp.ones(2)), 1)


def test_eval_params_says_when_it_has_the_wrong_state():
    with pytest.raises(ValueError, match="do not match"):
        eval_params(lydia(0.1).init({"a": 1.0}), {"b": 1.0})
    with pytest.raises(ValueError, match="no LydiaState"):
        eval_params(optax.adam(0.1).init(jnp.ones(2)), jnp.ones(2))


@pytest.mark.rounding
def test_a_wider_state_adds_up_steps_that_bfloat16_parameters_round_away():
    def fn(x):
        return jnp.sum((x.astype("float32") - 1.0) ** 2) / 2

    x0 = jnp.full(4, 1.5, "bfloat16")  # A gradient step is under half an ulp.
    assert np.all(last(train(lydia_free(1e-3), fn, x0, 3000).x) == x0)
    run = train(lydia_free(1e-3, state_dtype=jnp.float32), fn, x0, 3000)
    assert run.state.prev_params.dtype == jnp.float32
    assert np.all(last(run.x) < 1.25)


@pytest.mark.parametrize(
    "shape",
    [
        (2**17,),
        (70001,),
        (64, 1031),
        (257, 257),
        (2, 32, 1027),
        (3, 100, 300),
        (10,) * 5,
    ],
)
def test_large_leaves_get_the_same_sums(shape):
    y, x, g = np.random.default_rng(0).normal(size=(3, *shape))
    optimizer = lydia_free(0.1)
    state = optimizer.init(x)._replace(count=jnp.int32(1), momentum=jnp.array(0.5))
    state = state._replace(lead_share=jnp.array(1 / 3))
    state = jax.jit(optimizer.update)(g, state, y)[1]
    d = (y - x) / 3 - 0.1 * g
    np.testing.assert_allclose(state.energy, np.sum(d * d) / 0.2 + 0.05 * np.sum(g * g))
    np.testing.assert_allclose(state.E0 - state.energy, -np.sum(g * d))


def test_a_loop_without_jit_compiles_nothing_after_its_first_step(caplog):
    params = {"small": jnp.ones(3), "large": jnp.ones((300, 300))}
    optimizer = lydia_free(0.1)
    with jax.log_compiles():
        state = optimizer.update(params, optimizer.init(params), params)[1]
        assert "Compiling" in caplog.text
        caplog.clear()
        optimizer.update(params, state, params)
    assert "Compiling" not in caplog.text
