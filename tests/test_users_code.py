"""Every entry point sees users' functions and data as they are at the call."""

import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

from optax_lydia import Problem, minimize, ode, prox, sweep
from tests.helpers import compilations


def by_minimize(fn, x0, args=()):
    return minimize(fn, x0, args=args, tol=1e-10).params


def by_sweep(fn, x0, args=()):
    problem = Problem(fn, x0, None, "p", args)
    options = {"num_steps": 500, "record": 2, "keep_params": True}
    result = sweep(problem, iter([0.05]), methods="lydia_free", **options)
    return result.best_params["p"]["lydia_free"]


def by_ode(fn, x0, args=()):
    path = ode.solve(Problem(fn, x0, args=args), [0, 60], ode.constant(2.0))
    return jax.tree.map(lambda x: x[-1] if eqx.is_inexact_array(x) else x, path.x)


entry_points = pytest.mark.parametrize("solve", [by_minimize, by_sweep, by_ode])


@entry_points
def test_an_edited_setting_is_seen(solve):
    setting = types.SimpleNamespace()

    def loss(x):
        return (x - 1) ** 2 / 2 + setting.lam * x**2 / 2

    for setting.lam, expected in ((1, 0.5), (9, 0.1)):
        assert solve(loss, 0.0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@entry_points
def test_new_data_is_seen_without_compiling_and_is_not_kept(solve):
    def fit(target):
        return solve(lambda x: jnp.sum((x - target) ** 2), np.zeros(3))

    def fit_twice():
        """In a frame of its own, since whoever inspects the stack pins its variables."""
        target = np.ones(3)
        fit(target)
        target[0] = 4.0
        with compilations() as names:
            np.testing.assert_allclose(fit(target), [4, 1, 1], atol=1e-6)
        assert not names
        return weakref.ref(target)

    watcher = fit_twice()
    gc.collect()
    assert watcher() is None


@pytest.mark.slow
@entry_points
def test_a_whole_equinox_module_with_data_frames(solve):
    class Model(eqx.Module):
        w: jax.Array
        columns: jax.Array
        activation: object

    def loss(model, x, y):
        return jnp.sum((model.activation(x[:, model.columns] @ model.w) - y) ** 2)

    frame = pd.DataFrame({"a": [1.0, 0.0], "b": [False, True]})
    start = Model(jnp.zeros(2), jnp.array([1, 0]), jnp.negative)
    model = solve(loss, start, (frame, pd.Series([3, 5])))
    np.testing.assert_allclose(model.w, [-5, -3], atol=1e-6)
    assert model.activation is jnp.negative and model.columns.tolist() == [1, 0]


@pytest.mark.slow
def test_an_edited_prox_or_derivative_rule_is_seen():
    setting = types.SimpleNamespace(bound=0.0, shift=0.0)

    @jax.custom_jvp
    def loss(x):
        return (x - 1) ** 2 / 2

    loss.defjvp(lambda x, dx: (loss(*x), (x[0] - 1 - setting.shift) * dx[0]))

    def clip(x, step_size):
        return jnp.minimum(x, setting.bound)

    for setting.bound, setting.shift, expected in ((0.5, 0, 0.5), (9, 0, 1), (9, 2, 3)):
        found = minimize(loss, 0.0, prox=clip, learning_rate=0.5).params
        assert found == pytest.approx(expected, abs=1e-4)


def test_an_edited_factory_schedule_metric_or_init_is_seen():
    setting = types.SimpleNamespace(factory=1, schedule=1, metric=1, init=1.0)
    problem = Problem(
        lambda x: x**2 / 2,
        init=lambda key: setting.init,
        metrics=lambda x: {"x": setting.metric * x},
    )
    options = {
        "methods": [lambda s: optax.sgd(setting.factory * s)],
        "schedule": lambda k: setting.schedule,
    }
    for name, expected in (
        ("factory", 0.8),
        ("schedule", 0.6),
        ("metric", 1.2),
        ("init", 2.4),
    ):
        setattr(setting, name, 2.0)
        result = sweep(problem, 0.1, num_steps=1, **options)
        assert result.last_metrics["x"].item() == pytest.approx(expected)


@pytest.mark.slow
def test_an_edited_damping_is_seen():
    setting = types.SimpleNamespace()

    def damping(t, x, v, energy):
        return setting.gamma[0]

    for setting.gamma, expected in (
        (np.zeros(1), np.cos(1)),
        (np.full(1, 2.0), 2 / np.e),
    ):
        path = ode.solve(Problem(lambda x: x**2 / 2, 1.0), [0, 1], damping)
        assert path.x[-1] == pytest.approx(expected)


@entry_points
@pytest.mark.parametrize("kind", [pd.Series, np.array, lambda v: np.uint64(v[1]), max])
def test_integers_that_would_wrap_are_refused(solve, kind, float32):
    data = kind([3_000_000_000, 5_000_000_000])
    with pytest.raises(ValueError, match=r"000,000,000.*astype\(float\)"):
        solve(lambda x, y: jnp.mean((x - y / 1e9) ** 2), 0.0, (data,))
    with pytest.raises(ValueError, match="x0"):
        solve(lambda x: x[0] ** 2, (0.0, data))


def test_a_large_integer_bound_does_not_wrap(float32):
    term = prox.box(np.array([3_000_000_000]), np.inf)
    np.testing.assert_array_equal(term(jnp.zeros(1), 1.0), 3e9)


@entry_points
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_a_closure_over_a_ref_is_refused(solve, wrap):
    target = jax.new_ref(jnp.ones(()))
    with pytest.raises((TypeError, ValueError), match=r"new_ref.*ref\[...\]"):
        solve(wrap(lambda x: (x - target[...]) ** 2), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [lambda: jax.threefry_partitionable(False), lambda: jax.default_prng_impl("rbg")],
)
def test_other_random_numbers_get_new_code(setting):
    def first_rows():
        data = (np.arange(64.0),)
        problem = Problem(lambda x, y: (x - y[0]) ** 2 / 2, -999.0, args=data)
        options = {"batch_size": 1, "num_steps": 4, "record": [4], "keep_params": True}
        return sweep(problem, 1.0, methods="gd", **options).best_params["problem"]["gd"]

    usual = first_rows()
    with setting():
        order = jax.random.permutation(jax.random.fold_in(jax.random.key(0), 0), 64)
        assert usual != first_rows() == order[3]
