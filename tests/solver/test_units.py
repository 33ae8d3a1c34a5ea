"""Fits in the units that people measure in. Each is right, or it is not CONVERGED."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optax_lydia import Status, minimize, prox

both_dtypes = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def decay(p, t):
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def line(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)


def resonance(p, t):
    return p[1] * p[2] / ((t - p[0]) ** 2 + p[2] ** 2)


def low_pass(p, f):
    return p[0] / jnp.sqrt(1 + (2 * np.pi * f * p[0] * p[1]) ** 2)


def fit(model, t, start, truth, **options):
    """The models of three parameters share one program."""
    models = [decay, line, resonance] if len(start) == 3 else [model]

    def loss(p, t, y, index):
        return jnp.sum((jax.lax.switch(index, models, p, t) - y) ** 2)

    with jax.enable_x64():
        y = np.asarray(model(np.array(truth), t))
    args = (t, y, np.int32(models.index(model)))
    return minimize(loss, np.array(start, float), args=args, **options)


SECONDS, NANOSECONDS = np.linspace(0, 20, 50), np.linspace(0, 2e-8, 50)
FITS = {
    "millivolts": (decay, SECONDS, (1e-3, 8, 0), (2e-3, 4, 1e-4)),
    "nanoseconds": (decay, NANOSECONDS, (1, 8e-9, 0), (2, 4e-9, 0.1)),
    "a tiny guess": (decay, SECONDS, (1e-12, 8, 1e-15), (2e3, 4, 50)),
    "a small guess": (decay, SECONDS, (1e-4, 1, 0), (2e3, 4, 50)),
    "a start of 0": (decay, NANOSECONDS, (0, 8e-9, 0), (2e-9, 4e-9, 1e-10)),
    "no offset": (decay, SECONDS, (1, 8, 1), (2, 4, 0)),
    "metres": (
        line,
        np.linspace(6.54e-7, 6.58e-7, 50),
        (2, 6.561e-7, 4e-10),
        (3, 6.563e-7, 3e-10),
    ),
    "far from 0": (
        resonance,
        np.linspace(-63, -62.8, 50),
        (-62.9, 6e7, 0.02),
        (-62.91, 4e7, 0.012),
    ),
}


@both_dtypes
@pytest.mark.parametrize("case", FITS.values(), ids=FITS)
def test_physical_units(case, x64):
    jax.config.update("jax_enable_x64", x64)
    found, truth = fit(*case), np.array(case[-1])
    assert found.status == Status.CONVERGED
    sizes = np.where(truth == 0, 1, np.abs(truth))
    np.testing.assert_allclose(
        (found.params - truth) / sizes, 0, atol=1e-7 if x64 else 2e-3
    )


@pytest.mark.slow
@both_dtypes
def test_farads_under_a_bound(x64):
    jax.config.update("jax_enable_x64", x64)
    hertz, truth = np.geomspace(1e4, 1e8, 50), (4700, 2.2e-11)
    for start in ((1e4, 1e-11), (2907, 0)):  # The second is a saddle, on the bound.
        found = fit(low_pass, hertz, start, truth, prox=prox.box(0.0, np.inf))
        assert found.status == Status.CONVERGED
        np.testing.assert_allclose(found.params, truth, rtol=1e-4)


def squares(w, a, y):
    return jnp.mean((a @ w - y) ** 2)


def regression(kind, seed, size=6):
    """Columns of one kind, an intercept, and standardized ones up to `size`."""
    random = np.random.default_rng(seed)
    t, ones = random.uniform(-1, 1, 200), np.ones(200)
    dummies = np.eye(3)[random.integers(3, size=200)]
    columns, y = {
        "years": ([2010 + 10 * t, (2010 + 10 * t) ** 2], 5 * t**2),
        "a year of Unix times": ([1.7e9 + 1.5e7 * t, t**2], 3 * t),
        "an hour of Unix times": ([1.7e9 + 1800 * t, t**2], 3 * t),
        "pressures": ([101_325 + 30 * t, t**2], 20 + 3 * t),
        "dummies": ([*dummies.T, 50 * t, 0 * t], dummies @ [1, 2, 4] + t),
    }[kind]
    more = random.normal(size=(size - len(columns) - 1, 200))
    a = np.column_stack([*columns, ones, *more])
    return a, y + more.sum(axis=0) + random.normal(size=200)


def excess(w, a, y):
    """The loss over the least that there is, less 1, in float64."""
    scaled = a / np.maximum(np.abs(a).max(axis=0), 1)
    least = np.mean((scaled @ np.linalg.lstsq(scaled, y)[0] - y) ** 2)
    return np.mean((a @ np.asarray(w, float) - y) ** 2) / least - 1


@pytest.mark.slow
@both_dtypes
@pytest.mark.parametrize(
    "kind",
    ["years", "a year of Unix times", "an hour of Unix times", "pressures", "dummies"],
)
def test_columns_that_are_nearly_or_truly_redundant(kind, x64):
    jax.config.update("jax_enable_x64", x64)
    for seed in range(5):
        a, y = regression(kind, seed, size=28)
        found = minimize(squares, np.zeros(a.shape[1]), args=(a, y))
        if x64 or kind == "dummies" or found.status == Status.CONVERGED:
            assert found.status == Status.CONVERGED
            # In float32, rounding alone moves the loss of an hour of Unix times by 2%.
            assert excess(found.params, a, y) < (1e-8 if x64 else 3e-2)
        else:
            assert found.status == Status.STALLED


@pytest.mark.slow
def test_a_stalled_run_names_the_remedies_and_has_no_derivative(float32):
    a, y = regression("an hour of Unix times", 0)

    def solve(y):
        found = minimize(squares, np.zeros(6), args=(a, y))
        return found.params.sum(), found.status

    slopes, status = jax.grad(solve, has_aux=True)(jnp.asarray(y))
    assert status == Status.STALLED and np.isnan(slopes).all()
    assert "float64" in Status(status).message and "centre" in Status(status).message


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_other_units_give_the_same_solution(seed, powers):
    def loss(z, units, weight, y):
        return weight * jnp.sum((decay(units * z, SECONDS) - y) ** 2)

    random = np.random.default_rng(seed)
    truth = random.uniform([1, 2, 0.5], [3, 6, 1])
    y = np.asarray(decay(truth, SECONDS)) + 0.01 * random.normal(size=50)
    start = truth * random.uniform(0.5, 2, 3) * [1, 1, seed % 2]
    weight, *units = 10.0 ** np.array(powers)
    own = minimize(loss, start, args=(np.ones(3), np.float64(1), y))
    other = minimize(loss, start / units, args=(np.array(units), weight, y))
    assert own.status == other.status == Status.CONVERGED
    np.testing.assert_allclose(other.params * np.array(units), own.params, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_many_columns_over_eighteen_decades(start):
    random = np.random.default_rng(0)
    a = random.normal(size=(200, 28))
    y = a.sum(axis=1) + random.normal(size=200)
    a *= 10.0 ** random.integers(-9, 10, 28)
    found = minimize(squares, np.full(28, start), args=(a, y))
    assert found.status == Status.CONVERGED
    scaled = np.abs(a).max(axis=0)
    assert excess(found.params * scaled, a / scaled, y) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_opaque_prox_in_other_units(unit):
    def loss(x, unit):
        return jnp.sum(jnp.array([1, 5, 20]) * (x - unit * jnp.array([3, 1, -1])) ** 2)

    total = jnp.asarray(2.8 * unit)
    simplex = prox.projection(optax.projections.projection_simplex, total)
    found = minimize(loss, np.zeros(3), args=(unit,), prox=simplex)
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.params / unit, [2, 0.8, 0], atol=1e-6)


def test_a_small_gradient_does_not_end_a_run_with_a_fixed_step():
    def loss(x):
        return 1e-9 * (x - 3) ** 2

    assert (
        minimize(loss, 0.0, learning_rate=1.0, max_steps=50).status == Status.MAX_STEPS
    )
    assert minimize(loss, 0.0, learning_rate=1e8).params == pytest.approx(3)


def test_a_given_tolerance_is_absolute():
    found = minimize(lambda x: 1e-9 * (x - 3) ** 2, 0.0, tol=1e-6)
    assert (found.status, found.steps) == (Status.CONVERGED, 0)


@pytest.mark.slow
def test_a_start_where_the_model_has_died_is_left():
    def loss(p, t, y):
        return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - y) ** 2)

    t = np.arange(1.0, 11)
    for rate in (1.0, 30.0, 100.0):
        found = minimize(
            loss, np.array([1, rate]), args=(t, 200 * (1 - np.exp(-t / 2)))
        )
        assert found.status == Status.CONVERGED
        np.testing.assert_allclose(found.params, [200, 0.5], rtol=1e-6)
