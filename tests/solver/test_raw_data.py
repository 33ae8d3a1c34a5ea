"""Columns as they come, bounds, nonconvex functions, and the default tolerance."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from sklearn import datasets, linear_model

from benchmarks.fitting.nonconvex import FUNCTIONS
from optax_lydia import Status, minimize, prox


def with_intercept(features, targets):
    return np.column_stack([features, np.ones(len(targets))]), targets.astype(float)


A, B = with_intercept(*datasets.load_diabetes(return_X_y=True, scaled=False))
PENALIZED = np.r_[np.ones(10), 0]


def squares(w, a, b):
    return optax.l2_loss(a @ w, b).mean()


def check(found, expected, most, rtol=1e-5):
    assert (found.status, found.evaluations <= most) == (Status.CONVERGED, True)
    np.testing.assert_allclose(found.params, expected, rtol=rtol)


def test_least_squares_on_raw_columns():
    found = minimize(squares, np.zeros(11), args=(A, B))
    check(found, np.linalg.lstsq(A, B)[0], most=150)
    assert found.value == pytest.approx(1429.85, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("share", [1.0, 0.5])
def test_lasso_and_elastic_net_on_raw_columns_have_scikit_learns_zeros(share):
    model = linear_model.ElasticNet(20.0, l1_ratio=share, tol=1e-14, max_iter=10**6)
    expected = np.r_[model.fit(A[:, :-1], B).coef_, model.intercept_]
    assert np.any(expected == 0)
    term = prox.elastic_net(20 * share * PENALIZED, 20 * (1 - share) * PENALIZED)
    check(minimize(squares, np.zeros(11), args=(A, B), prox=term), expected, most=400)


@pytest.mark.slow
def test_a_box_with_open_sides_on_raw_columns():
    lower, upper = np.r_[np.full(10, -0.5), -np.inf], np.r_[np.inf, np.full(10, 5.0)]
    expected = optimize.lsq_linear(A, B, (lower, upper), method="bvls").x
    found = minimize(
        squares, np.full(11, 9.0), args=(A, B), prox=prox.box(lower, upper)
    )
    check(found, expected, most=400)
    assert np.all((lower <= found.params) & (found.params <= upper))


@pytest.mark.slow
def test_a_box_of_prefix_trees_and_an_empty_one_in_a_batch():
    def solve(upper):
        def fn(x):
            return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))

        term = prox.box(0.0, {"a": upper, "b": jnp.inf})
        return minimize(fn, {"a": (jnp.zeros(2), 0.0), "b": 0.0}, prox=term)

    batch = jax.vmap(solve)(jnp.array([1.0, -1.0]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    first = jax.tree.map(lambda leaf: leaf[0], batch.params)
    chex.assert_trees_all_close(first, {"a": (np.ones(2), 1.0), "b": 2.0})


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("term", ["none", "l1", "own"])
def test_float32_converges_at_the_defaults_and_is_right(term):
    a, y = with_intercept(*datasets.load_breast_cancer(return_X_y=True))
    if term == "own":  # It has one step size for all columns.
        a = a / a.max(axis=0)

    def loss(w, a, y):
        return optax.sigmoid_binary_cross_entropy(a @ w, y).sum() + w @ w / 2

    operators = {
        "none": None,
        "l1": prox.l1(1.0),
        "own": lambda x, s: prox.l1(1.0)(x, s),
    }
    with jax.enable_x64(False):
        found = minimize(loss, jnp.zeros(31), args=(a, y), prox=operators[term])
    assert (found.status, found.steps < 600) == (Status.CONVERGED, True)
    strength = 0.0 if term == "none" else 1.0
    exact = minimize(loss, jnp.zeros(31), args=(a, y), prox=prox.l1(strength)).params
    ours, least = (
        loss(w, a, y) + strength * np.abs(w).sum()
        for w in (np.asarray(found.params, float), exact)
    )
    np.testing.assert_allclose(ours, least, rtol=1e-5)


def test_a_stall_that_is_not_rounding_is_not_converged(float32):
    """One step size cannot serve both entries, and the flat one never moves."""

    def fn(x):
        return jnp.sum(jnp.array([1.0, 1e12]) * (x - jnp.array([3.0, 0.1])) ** 2)

    found = minimize(fn, jnp.array([2.0, 0.0]), learning_rate=1e-13, max_steps=500)
    assert found.status == Status.MAX_STEPS


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_a_constant_in_the_loss_costs_no_digits(offset, float32):
    def fn(w, offset):
        return squares(w, A, B) + offset

    found = minimize(fn, jnp.zeros(11), args=(offset,))
    check(found, np.linalg.lstsq(A, B)[0], most=400, rtol=5e-3)


def nonconvex(x, index):
    """One of the functions of as many variables, so that all those share a program."""
    alike = [residuals for residuals, x0 in FUNCTIONS.values() if len(x0) == len(x)]
    return jax.lax.switch(index, [lambda r=r: jnp.sum(r(x) ** 2) for r in alike])


NONCONVEX_WITH_GRADIENT = jax.jit(jax.value_and_grad(nonconvex))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(FUNCTIONS)[:11])
def test_nonconvex_functions_end_at_a_stationary_point_as_low_as_scipys(name):
    x0 = np.array(FUNCTIONS[name][1], float)
    alike = [other for other, (_, start) in FUNCTIONS.items() if len(start) == len(x0)]
    index = np.int32(alike.index(name))

    def both(x):
        return NONCONVEX_WITH_GRADIENT(x, index)

    found = minimize(nonconvex, x0, args=(index,))
    peer = optimize.minimize(both, x0, jac=True, method="L-BFGS-B")
    assert found.status == Status.CONVERGED
    assert np.linalg.norm(both(found.params)[1]) <= 1e-6
    assert found.value <= peer.fun + 1e-8


@pytest.mark.slow
def test_aux_is_that_of_the_solution_and_has_derivatives():
    def fn(x, target):
        return (x - target) ** 2, {"double": 2 * x, "unit": "metres"}

    def solve(target):
        return minimize(fn, 0.0, args=(target,), has_aux=True)

    found, aux = solve(3.0)
    assert (len(found), aux["unit"]) == (5, "metres")
    np.testing.assert_allclose([found.params, aux["double"]], [3, 6])
    np.testing.assert_allclose(jax.grad(lambda t: solve(t)[1]["double"])(3.0), 2)


@pytest.mark.slow
def test_evaluations_are_the_calls_of_the_function(float32):
    calls = []

    def fn(w):
        jax.debug.callback(lambda: calls.append(None))
        return squares(w, A, B)

    found = jax.block_until_ready(minimize(fn, jnp.zeros(11)))
    jax.effects_barrier()
    assert found.evaluations == len(calls) > found.steps + 2


@pytest.mark.parametrize("start", [(500, 1e-4), (250, 5e-4)])
def test_misra1a_of_nists_reference_datasets_has_its_certified_values(start):
    pressure = np.r_[
        77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8,
        378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0,
    ]  # fmt: skip
    volume = np.r_[
        10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02,
        44.82, 50.76, 55.05, 61.01, 66.4, 75.47, 81.78,
    ]  # fmt: skip

    def loss(b):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * pressure)) - volume) ** 2)

    found = minimize(loss, np.array(start))
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.params, [238.9421, 5.501564e-4], rtol=1e-6)
