"""Inputs at the edge of float32. Each answer is right, or it says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import xlogy

from optax_lydia import Status, minimize, prox

pytestmark = pytest.mark.usefixtures("float32")
C, T = np.array([1.0, 100.0], "float32"), np.array([3.0, 5.0], "float32")


def free(x, step_size):
    """No constraint, but the solver cannot know that."""
    return x


both_methods = pytest.mark.parametrize("operator", [None, free], ids=["plain", "prox"])


def bowl(x, t, c):
    return jnp.sum(c * (x - t) ** 2) / 2


@pytest.mark.slow
@both_methods
def test_derivative_from_a_warm_start_that_has_converged_already(operator):
    def solved(t):
        return minimize(bowl, 1e-8, args=(t, 1.0), prox=operator).params

    assert jax.grad(solved)(0.0) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@both_methods
def test_derivative_with_curvatures_over_eight_decades(jacobian, operator):
    @jax.jit
    @jacobian
    def solved(t, decades):
        c = 10 ** -jnp.linspace(0, decades, 100)
        return minimize(bowl, jnp.ones(100), args=(t, c), prox=operator).params

    easy, hard = (np.diag(solved(np.ones(100), decades)) for decades in (2.0, 8.0))
    np.testing.assert_allclose(easy, 1, rtol=1e-2)
    right = np.isclose(hard, 1, rtol=1e-2)
    assert np.all(right if operator is None else right | np.isnan(hard))


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivative_is_right_or_nan_where_no_scaling_helps(jacobian):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]

    @jax.jit
    @jacobian
    def solved(t, decades):
        c = 10 ** -jnp.linspace(0, decades, 20)
        return minimize(lambda x: bowl(turn @ (x - t), 0, c), jnp.ones(20)).params

    np.testing.assert_allclose(solved(jnp.ones(20), 2.0), np.eye(20), atol=1e-3)
    for decades in (4.0, 5.0, 6.0, 8.0, 12.0):
        error = np.abs(solved(jnp.ones(20), decades) - np.eye(20))
        assert not np.any(error > 0.02)


@pytest.mark.slow
@both_methods
def test_derivative_does_not_depend_on_the_scale_of_the_cotangent(operator):
    def solved(t):
        return minimize(bowl, jnp.zeros(2), args=(t, C), prox=operator).params

    scales = np.array([1e20, 1.0, 1e-20], "float32")[:, None]
    (found,) = jax.vmap(jax.vjp(solved, T)[1])(scales * np.ones(2, "float32"))
    np.testing.assert_allclose(found / scales, 1, rtol=1e-4)


@pytest.mark.slow
def test_derivative_of_an_elastic_net_beside_a_huge_curvature():
    def solved(l2):
        term, c = prox.elastic_net(0.5, l2), jnp.array([1.0, 1e9])
        return minimize(bowl, jnp.zeros(2), args=(T, c), prox=term).params[0]

    assert jax.grad(solved)(1.0) == pytest.approx(-2.5 / 4, rel=1e-4)


@pytest.mark.slow
def test_an_unsolved_member_has_a_nan_derivative_and_spares_the_others():
    def outcome(t, sign, steps):
        args = (t, sign * C)
        return minimize(bowl, jnp.zeros(2), args=args, max_steps=steps).params.sum()

    batch = jnp.array([1.0, -1.0, 1.0]), jnp.array([500, 500, 1])
    slopes = jax.jacrev(jax.vmap(outcome))(jnp.stack([T] * 3), *batch)
    np.testing.assert_allclose(slopes[0], [[1, 1], [0, 0], [0, 0]], rtol=1e-4)
    assert np.isnan(slopes[1, 1]).all() and np.isnan(slopes[2, 2]).all()


@pytest.mark.slow
def test_a_solution_that_is_not_unique_has_the_derivatives_that_are():
    def solved(t):
        return minimize(lambda x: (x.sum() - t) ** 2, jnp.zeros(2)).params

    slopes = jax.jacrev(lambda t: jnp.r_[solved(t).sum(), solved(t)[0]])(2.0)
    np.testing.assert_allclose(slopes, [1, np.nan], rtol=1e-5)


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("other", ["bfloat16", "float32"])
@pytest.mark.parametrize("make", [prox.l1, prox.group_lasso])
def test_bfloat16_gets_the_nearest_answer_and_an_honest_status(other, make):
    def solve(tol):
        x0 = (jnp.zeros((), "bfloat16"), jnp.zeros((), other))
        return minimize(lambda x: bowl(jnp.array(x), T, C), x0, prox=make(0.1), tol=tol)

    strict, loose = solve(1e-3), solve(0.5)
    assert strict.params[0].dtype == "bfloat16"
    assert strict.params[0] == jnp.bfloat16(2.9)
    assert (strict.status, loose.status) == (Status.MAX_STEPS, Status.CONVERGED)


@pytest.mark.slow
def test_a_function_that_insists_on_bfloat16_is_right_or_flagged():
    def fn(x):
        return bowl(jax.lax.add(x, jnp.zeros(2, "bfloat16")), T, C)

    found = minimize(fn, jnp.zeros(2, "bfloat16"), prox=prox.l1(0.1), max_steps=300)
    right = abs(float(found.params[0]) - 2.9) < 0.02
    assert right or found.status != Status.CONVERGED


@pytest.mark.slow
@both_methods
def test_a_gradient_whose_square_overflows(operator):
    found = minimize(lambda x: jnp.exp(x) - 2 * x, 45.0, prox=operator)
    assert (found.status, found.params) == (Status.CONVERGED, pytest.approx(np.log(2)))


COUNTS, SHARES = np.array([5.0, 3.0, 0.0]), np.array([0.625, 0.375, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("total", "operator"),
    [
        (0.0, prox.projection(optax.projections.projection_simplex)),
        (8.0, prox.box(0.0, np.inf)),
    ],
    ids=["simplex", "box"],
)
def test_a_gradient_that_is_nan_at_the_optimum(total, operator):
    def fn(p):
        return total * p.sum() - xlogy(COUNTS, p).sum()

    for start in (np.full(3, 1 / 3), SHARES):
        found = minimize(fn, start, prox=operator)
        assert found.status == Status.CONVERGED
        np.testing.assert_allclose(found.params, SHARES, atol=1e-6)


@pytest.mark.slow
def test_a_gradient_that_is_nan_at_the_start():
    found = minimize(
        lambda x: bowl(x, T, 1) + jnp.linalg.norm(x) ** 2 / 2, jnp.zeros(2)
    )
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.params, T / 2, rtol=1e-5)
