import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from optax_lydia import problems

PAPER = {
    "flat": lambda x: x**24,
    "non_kl": lambda x: np.exp(-1 / x**2),
    "uneven": lambda x: x**3 if x > 0 else x**2,
    "contmin": lambda x: max(abs(x) - 0.1, 0) ** 2,
}


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_functions_have_their_values(name):
    for x in (-0.7, -0.05, 0.05, 0.7):
        assert problems.get(name).fn(np.array(x)) == pytest.approx(
            PAPER[name](x), abs=1e-300
        )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", [*PAPER, "quartic"])
def test_the_papers_functions_are_flat_at_and_near_zero(name, x64):
    jax.config.update("jax_enable_x64", x64)
    problem = problems.get(name)
    for x in (0.0, 1e-200, -1e-160, 1e-20):
        value, gradient = jax.value_and_grad(problem.fn)(np.full_like(problem.x0, x))
        assert 0 <= value < 1e-30
        assert np.abs(gradient).max() < 1e-19


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.names())
def test_smoothness_bounds_the_curvature_at_the_start(name):
    problem = problems.get(name)
    hessian = jax.jit(jax.hessian(problem.fn))(problem.x0, *problem.args)
    top = np.linalg.eigvalsh(hessian.reshape(problem.x0.size, -1))[-1]
    assert top <= problem.smoothness * (1 + 1e-9)
    assert problem.fn(problem.x0, *problem.args) > problem.f_min
    assert problem.name == name


@pytest.mark.parametrize(
    "name", ["diabetes_least_squares", "breast_cancer_least_squares"]
)
def test_least_squares_minimum_matches_numpy(name):
    problem = problems.get(name)
    residual = np.linalg.lstsq(*problem.args)[1][0]
    assert problem.f_min == pytest.approx(
        residual / len(problem.args[1]) / 2, rel=1e-12
    )


@pytest.mark.filterwarnings("ignore:'C' was deprecated", "ignore:.*line search")
@pytest.mark.parametrize(
    "name", ["breast_cancer_logistic", "wine_softmax", "digits_softmax"]
)
def test_classifier_minimum_matches_scikit_learn(name):
    problem = problems.get(name)
    features, targets = problem.args
    model = LogisticRegression(
        C=1e4 / len(targets), fit_intercept=False, solver="newton-cg", tol=1e-12
    ).fit(features, targets if targets.ndim == 1 else targets.argmax(axis=1))
    weights = model.coef_.T.reshape(problem.x0.shape)
    assert problem.f_min == pytest.approx(
        float(problem.fn(weights, *problem.args)), rel=1e-10
    )


def test_worst_case_minimum_solves_its_linear_system():
    problem = problems.get("worst_case")
    solution = np.linalg.solve(jax.hessian(problem.fn)(problem.x0), np.eye(200)[0])
    assert problem.f_min == pytest.approx(float(problem.fn(solution)))


@pytest.mark.parametrize(
    ("name", "first_loss", "minimizer"),
    [
        ("rosenbrock", 24.2, [1, 1]),
        ("beale", 14.203125, [3, 0.5]),
        ("himmelblau", 106, [3, 2]),
        ("powell", 215, [0, 0, 0, 0]),
        ("wood", 19192, [1, 1, 1, 1]),
    ],
)
def test_a_classic_function_has_its_known_values(name, first_loss, minimizer):
    problem, minimizer = problems.get(name), np.array(minimizer, float)
    assert problem.fn(problem.x0) == pytest.approx(first_loss)
    assert problem.fn(minimizer) == problem.f_min == 0
    between = np.linspace(problem.x0, minimizer, 50)
    hessians = jax.jit(jax.vmap(jax.hessian(problem.fn)))(between)
    assert 0.99 < np.linalg.eigvalsh(hessians).max() / problem.smoothness <= 1


def test_editing_a_problem_does_not_change_the_next():
    problems.get("quartic").x0[:] = 7
    np.testing.assert_array_equal(problems.get("quartic").x0, 1)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'quartic'"):
        problems.get("quartik")
