import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optax import projections
from sklearn import linear_model

from optax_lydia import Status, minimize, problems, prox
from tests.helpers import bowl, compilations

CENTRE = np.array([1.0, -2.0, 0.3])


def shifted(x, scale=1.0):
    return scale * bowl(x - CENTRE)


@pytest.mark.slow
def test_a_start_at_the_solution_stays_there():
    solution = minimize(shifted, CENTRE)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 0)
    np.testing.assert_array_equal(solution.params, CENTRE)
    sparse = minimize(shifted, np.zeros(3), prox=prox.l1(100.0))
    assert (sparse.status, sparse.steps) == (Status.CONVERGED, 0)
    np.testing.assert_array_equal(sparse.params, 0)


UNBOUNDED = {
    "linear": np.array([[1.0, 1.0], [0.0, 0.0]]),
    "trough": np.array([[0.0, 1.0], [1.0, 0.0]]),
    "concave": np.array([[0.0, 0.0], [-1.0, -1.0]]),
}


def quadratic(x, coefficients):
    slopes, curvatures = coefficients
    return jnp.sum((slopes + curvatures * x) * x)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("coefficients", UNBOUNDED.values(), ids=UNBOUNDED)
def test_a_function_without_a_minimum_ends_at_a_finite_point(coefficients, x64):
    jax.config.update("jax_enable_x64", x64)
    solution = minimize(quadratic, jnp.ones(2), args=(coefficients,))
    assert solution.status != Status.CONVERGED
    chex.assert_tree_all_finite(solution)
    assert solution.value < quadratic(jnp.ones(2), coefficients)


def test_a_linear_function_diverges_long_before_max_steps():
    solution = minimize(quadratic, jnp.ones(2), args=(UNBOUNDED["linear"],))
    assert solution.status == Status.DIVERGED
    assert solution.steps < 1000


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("strength", [None, 0.5])
def test_float32_does_not_claim_a_tolerance_that_it_cannot_reach(strength, float32):
    problem = problems.get("diabetes_least_squares")
    operator = prox.l1(strength) if strength else None
    found = minimize(
        problem.fn, problem.x0, args=problem.args, prox=operator, tol=1e-12
    )
    assert found.status == Status.MAX_STEPS
    model = linear_model.Lasso(strength, fit_intercept=False, tol=1e-12)
    true = (
        model.fit(*problem.args).coef_
        if strength
        else np.linalg.lstsq(*problem.args)[0]
    )
    np.testing.assert_allclose(found.params, true, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("bounded", [False, True])
def test_the_scale_of_the_function_does_not_matter(bounded):
    operator = prox.box(0.0, np.inf) if bounded else None
    solutions = [
        minimize(shifted, np.ones(3), args=(scale,), prox=operator, tol=1e-9 * scale)
        for scale in (1e-8, 1.0, 1e8)
    ]
    for solution in solutions:
        assert solution.status == Status.CONVERGED
        np.testing.assert_allclose(
            solution.params, np.maximum(CENTRE, 0) if bounded else CENTRE, atol=1e-8
        )
        assert solution.steps <= solutions[1].steps + 5


@pytest.mark.slow
def test_bad_members_leave_their_batch_alone():
    def solve(scale):
        return minimize(shifted, np.zeros(3), args=(scale,))

    batch = jax.vmap(solve)(jnp.array([2.0, jnp.nan, -1.0]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.DIVERGED, Status.DIVERGED]
    chex.assert_trees_all_close(
        jax.tree.map(lambda a: a[0], batch), solve(2.0), atol=1e-9
    )
    np.testing.assert_array_equal(batch.params[1], 0)


def of_positive_numbers(x, index):
    terms = (
        lambda: 100 * x - jnp.log(x),
        lambda: x * jnp.log(x) + 3 * x,
        lambda: jnp.where(x > 0, 1 / x + 100 * x, jnp.inf),
    )
    return jax.lax.switch(index, terms).sum()


@pytest.mark.slow
@pytest.mark.parametrize("start", [1e-6, 0.5, 1e4])
@pytest.mark.parametrize(
    ("index", "minimum"),
    list(enumerate([0.01, np.exp(-4), 0.1])),
    ids=["barrier", "entropy", "infinite"],
)
def test_recovers_when_a_step_leaves_the_domain(index, minimum, start):
    # From the far start, the barrier's curvatures differ by a factor of 1e12.
    x0, args = start * np.array([1.0, 3.0]), (np.int32(index),)
    solution = minimize(of_positive_numbers, x0, args=args, max_steps=100_000)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.params, minimum, rtol=1e-5)


def sharp(x, a, b, width):
    """Nearly piecewise linear, so that its curvature jumps by orders of magnitude."""
    return width * jax.nn.logsumexp(jnp.r_[a @ x - b, b - a @ x] / width)


SHARP_SLOPE = jax.jit(jax.grad(sharp))


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1), st.floats(-2, 1), st.floats(-1, 3), st.floats(-9, -2))
def test_converged_means_that_the_returned_point_meets_tol(
    seed, log_width, log_distance, log_tol
):
    random = np.random.default_rng(seed)
    args = (random.normal(size=(12, 4)), random.normal(size=12), 10.0**log_width)
    x0, tol = 10.0**log_distance * random.normal(size=4), 10.0**log_tol
    solution = minimize(sharp, x0, args=args, tol=tol)
    assert solution.status == Status.CONVERGED
    assert np.linalg.norm(SHARP_SLOPE(solution.params, *args)) <= tol


def test_a_fixed_step_converges_or_keeps_the_best_point():
    good = minimize(shifted, np.zeros(3), learning_rate=0.1)
    assert good.status == Status.CONVERGED
    bad = minimize(shifted, np.zeros(3), learning_rate=5.0)
    assert bad.status == Status.DIVERGED
    assert bad.value == shifted(np.zeros(3))


def test_running_out_of_steps_returns_a_feasible_point():
    simplex = prox.projection(projections.projection_simplex)
    solution = minimize(shifted, 9 * np.ones(3), prox=simplex, max_steps=1, tol=0)
    assert solution.status == Status.MAX_STEPS
    assert solution.params.sum() == pytest.approx(1)


def test_pytrees_with_strengths_per_leaf_and_no_recompiling():
    def fn(x, target):
        return jnp.sum((x["w"] - target) ** 2) / 2 + (x["b"] - 0.5) ** 2

    def solve(target, strength):
        operator = prox.l1({"w": strength, "b": 0.0})
        x0 = {"w": jnp.zeros(2, "float32"), "b": 0.0}
        return minimize(
            fn, x0, args=(np.array(target),), prox=operator, tol=1e-5
        ).params

    solve([1.0, 2.0], 0.1)
    with compilations() as names:
        found = solve([3.0, 0.5], 1.0)
    expected = {"w": np.array([2, 0], "float32"), "b": 0.5}
    chex.assert_trees_all_close(found, expected, atol=1e-4)
    assert not names


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: minimize(bowl, np.ones(3, int)), "floating point"),
        (lambda: minimize(lambda x: x, np.ones(3)), "scalar"),
        (lambda: minimize(bowl, np.ones(3), learning_rate=0.0), "learning_rate"),
        (lambda: minimize(bowl, np.ones(3), tol=-1.0), "tol"),
        (lambda: minimize(bowl, np.ones(3), max_steps=0), "max_steps"),
        (lambda: minimize(shifted, np.ones(3), args=np.ones(1)), "tuple"),
        (lambda: minimize(bowl, np.ones(3), prox=prox.l1), "shaped like x"),
        (
            lambda: minimize(bowl, np.ones(3), prox=prox.group_lasso(1.0, [0, 1])),
            "labels",
        ),
        (lambda: prox.l1(-1.0), "strength"),
        (
            lambda: prox.box(1.0, 0.0),
            "lower bound 1.0 is not under its upper bound 0.0",
        ),
        (lambda: prox.box({"a": [0, 2], "b": 0}, {"a": 1, "b": 3}), r"\['a'\]\[1\]"),
        (lambda: prox.box(np.nan, 1.0), "empty"),
        (lambda: minimize(lambda x: (bowl(x), x), np.ones(3)), "has_aux=True"),
        (lambda: minimize(bowl, np.ones(3), has_aux=True), "pair"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("make", [prox.l1, prox.group_lasso])
def test_a_prox_does_not_turn_nan_into_a_converged_zero(make):
    def solve(start, strength):
        return minimize(shifted, jnp.full(3, start), prox=make(strength)).status

    status = jax.vmap(solve)(jnp.array([0, jnp.nan, 0]), jnp.array([0.1, 0.1, jnp.nan]))
    assert status.tolist() == [Status.CONVERGED, Status.DIVERGED, Status.DIVERGED]
