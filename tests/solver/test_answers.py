"""`minimize` against scikit-learn, SciPy and closed forms, on the bundled data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections
from scipy import optimize
from sklearn import linear_model

from optax_lydia import Status, minimize, problems, prox

FEATURES, TARGETS = problems.get("diabetes_least_squares").args
X0 = np.zeros(FEATURES.shape[1])
EXACT = {"fit_intercept": False, "tol": 1e-14, "max_iter": 100_000}


def squares(w, targets=TARGETS, ridge=0.0):
    return optax.l2_loss(FEATURES @ w, targets).mean() + ridge / 2 * w @ w


def solve(operator=None, *args):
    return minimize(squares, X0, args=args, prox=operator, tol=1e-10)


def check(solution, expected):
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.params, expected, atol=1e-6)
    np.testing.assert_array_equal(solution.params == 0, expected == 0)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_logistic_regression_matches_scikit_learn():
    problem = problems.get("breast_cancer_logistic")
    model = linear_model.LogisticRegression(
        C=1e4 / len(problem.args[1]), fit_intercept=False, solver="newton-cg", tol=1e-13
    )
    solution = minimize(problem.fn, problem.x0, args=problem.args, tol=1e-11)
    check(solution, model.fit(*problem.args).coef_[0])
    assert solution.value == pytest.approx(problem.f_min)


@pytest.mark.parametrize("alpha", [0.1, 2.0, 20.0, 1000.0])
def test_lasso_and_elastic_net_match_scikit_learn_with_the_same_zeros(alpha):
    lasso = linear_model.Lasso(alpha, **EXACT).fit(FEATURES, TARGETS)
    check(solve(prox.l1(alpha)), lasso.coef_)
    net = linear_model.ElasticNet(alpha, l1_ratio=0.75, **EXACT).fit(FEATURES, TARGETS)
    check(solve(prox.elastic_net(0.75 * alpha, 0.25 * alpha)), net.coef_)


@pytest.mark.slow
def test_group_lasso_matches_scikit_learns_multitask_lasso():
    targets = np.column_stack([TARGETS, TARGETS[::-1]])
    expected = linear_model.MultiTaskLasso(5.0, **EXACT).fit(FEATURES, targets).coef_.T
    assert np.any(expected == 0)

    def fn(w):
        return 2 * optax.l2_loss(FEATURES @ w, targets).mean()

    for groups in (None, np.repeat(100 - 7 * np.arange(11), 2).reshape(11, 2)):
        operator = prox.group_lasso(5.0, groups)
        check(minimize(fn, np.zeros((11, 2)), prox=operator, tol=1e-10), expected)


def test_constrained_least_squares_matches_scipy_and_is_feasible():
    nonnegative = solve(prox.projection(projections.projection_non_negative))
    check(nonnegative, optimize.nnls(FEATURES, TARGETS)[0])
    box = solve(prox.projection(projections.projection_box, -5.0, upper=10.0))
    check(box, optimize.lsq_linear(FEATURES, TARGETS, (-5, 10), method="bvls").x)
    assert (box.params.min(), box.params.max()) == (-5, 10)


@pytest.mark.slow
def test_derivatives_match_ridge_regressions_closed_form():
    def closed_form(targets, ridge):
        gram = FEATURES.T @ FEATURES + len(targets) * ridge * jnp.eye(11)
        return jnp.linalg.solve(gram, FEATURES.T @ targets)

    def solved(targets, ridge):
        return solve(None, targets, ridge).params

    def second(fn):
        return jax.jit(jax.grad(jax.grad(lambda r: fn(TARGETS, r).sum())))(0.1)

    for jacobian, argument in ((jax.jacrev, 0), (jax.jacfwd, 1)):
        found, expected = (
            jax.jit(jacobian(fn, argument))(TARGETS, 0.1)
            for fn in (solved, closed_form)
        )
        np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(second(solved), second(closed_form), rtol=1e-6)


OPERATORS = {
    "l1": prox.l1,
    "elastic net": lambda a: prox.elastic_net(a, a / 4),
    "group lasso": lambda a: prox.group_lasso(2 * a, np.arange(11) // 2),
    "box": lambda a: prox.projection(projections.projection_box, -a, 5 * a),
    "simplex": lambda a: prox.projection(projections.projection_simplex, 90 * a),
    "closure": lambda a: lambda x, s: x - jnp.clip(x, -a * s, a * s),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
def test_derivatives_under_a_prox_match_finite_differences(make):
    @jax.jit
    @jax.value_and_grad
    def outcome(theta):
        solution = solve(make(theta[0]), TARGETS * theta[1], theta[2])
        return solution.params @ jnp.cos(jnp.arange(11.0)) + solution.value / 100

    theta = np.array([2.0, 1.0, 0.1])
    expected = [
        (outcome(theta + h)[0] - outcome(theta - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)
    ]
    np.testing.assert_allclose(outcome(theta)[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_derivative_is_zero_where_the_constraint_fixes_the_outcome():
    simplex = prox.projection(projections.projection_simplex, 180.0)
    slope = jax.grad(lambda ridge: solve(simplex, TARGETS, ridge).params.sum())
    assert abs(jax.jit(slope)(0.1)) < 1e-8


@pytest.mark.slow
def test_derivative_of_a_complex_solution():
    target, weights = jnp.array([1 + 2j, -3j]), jnp.array([1.0, 5.0])

    def solved(ridge):
        def fn(z):
            return jnp.sum(weights * jnp.abs(z - target) ** 2 + ridge * z.imag**2)

        return minimize(fn, jnp.ones(2, complex), tol=1e-10).params.imag.sum()

    expected = -np.sum(weights * target.imag / (weights + 0.5) ** 2)
    np.testing.assert_allclose(jax.grad(solved)(0.5), expected)


@pytest.mark.slow
def test_memory_of_a_gradient_does_not_grow_with_the_steps():
    def temporaries(steps):
        def outcome(ridge):
            return minimize(
                squares, X0, args=(TARGETS, ridge), max_steps=steps
            ).params.sum()

        compiled = jax.jit(jax.grad(outcome)).lower(0.1).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporaries(100_000) == temporaries(100)


@pytest.mark.slow
def test_derivative_with_mixed_dtypes_and_integer_data_under_vmap():
    def solved(centre, index):
        def fn(x, index):
            return jnp.sum((x["a"] - centre) ** 2) + (x["b"] - 3 * centre) ** 2 + index

        x0 = {"a": jnp.zeros(2, "float32"), "b": 0.0}
        found = minimize(fn, x0, args=(index,), tol=1e-4).params
        return found["a"][index] + found["b"]

    slopes = jax.vmap(jax.grad(solved))(jnp.array([1.0, 2.0]), jnp.array([0, 1]))
    np.testing.assert_allclose(slopes, 4, rtol=1e-5)


def test_a_prox_without_derivatives_can_still_be_solved():
    def on_the_host(x, step_size):
        return jax.pure_callback(lambda x: np.maximum(x, 0), x, x)

    check(solve(on_the_host), optimize.nnls(FEATURES, TARGETS)[0])
