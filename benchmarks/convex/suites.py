"""The problems that the benchmarks compare methods on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets
from statsmodels import datasets as statistics

from optax_lydia import Problem, problems
from optax_lydia.problems._data import least_squares, load, logistic, softmax
from optax_lydia.problems._minimum import with_minimum

_PAIR = {"return_X_y": True}
# Their curvature vanishes at the minimum.
FLAT = ("flat", "quartic", "uneven", "sixth_power", "cubic_residuals")
_TWELVE = (
    *("flat", "uneven", "quartic"),
    *("quadratic", "ill_conditioned", "worst_case", "log_sum_exp"),
    *("diabetes_least_squares", "breast_cancer_least_squares"),
    *("breast_cancer_logistic", "digits_softmax", "wine_softmax"),
)


def twelve() -> list[Problem]:
    """The built-in convex problems that the methods are compared on."""
    return [problems.get(name) for name in _TWELVE]


def raw_set() -> list[Problem]:
    """Regressions on columns as they come, with an intercept and from x_0 = 0."""
    visits, affairs = (getattr(statistics, name).load() for name in ("randhie", "fair"))
    return _named(
        diabetes=least_squares(*_raw(*datasets.load_diabetes(**_PAIR, scaled=False))),
        breast_cancer=logistic(*_raw(*datasets.load_breast_cancer(**_PAIR))),
        wine=softmax(*_raw(*datasets.load_wine(**_PAIR))),
        randhie=_poisson(*_raw(visits.exog, visits.endog)),
        fair=_plain_logistic(*_raw(affairs.exog, affairs.endog > 0)),
    )


def standardized_set() -> list[Problem]:
    """The raw set, with every column but the intercept at a mean of 0 and a deviation of 1."""

    def standardized(problem: Problem) -> Problem:
        features, targets = problem.args
        columns = features[:, :-1]
        columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
        args = np.column_stack([columns, features[:, -1]]), targets
        return with_minimum(dataclasses.replace(problem, args=args))

    return [standardized(problem) for problem in raw_set()]


def raw_held_out() -> list[Problem]:
    """More of those, which no rule or constant in the package was tuned on."""

    def table(name: str) -> tuple[np.ndarray, np.ndarray]:
        data = getattr(statistics, name).load()
        return _raw(data.exog, data.endog)

    digits, digit = _raw(*datasets.load_digits(**_PAIR))
    return _named(
        stackloss=least_squares(*table("stackloss")),
        statecrime=least_squares(*table("statecrime")),
        scotland=least_squares(*table("scotland")),
        ccard=least_squares(*table("ccard")),
        cpunish=_poisson(*table("cpunish")),
        spector=_plain_logistic(*table("spector")),
        anes96=softmax(*table("anes96")),
        iris=softmax(*_raw(*datasets.load_iris(**_PAIR))),
        digits_parity=logistic(digits, digit % 2),
    )


def _raw(features: Any, targets: Any) -> tuple[np.ndarray, np.ndarray]:
    ones = np.ones(len(targets))
    return np.column_stack([features, ones]).astype(float), np.asarray(targets, float)


def _poisson(features: np.ndarray, counts: np.ndarray) -> Problem:
    def loss(w: jax.Array, a: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean(jnp.exp(a @ w) - y * (a @ w))

    return with_minimum(
        Problem(loss, np.zeros(features.shape[1]), args=(features, counts))
    )


def _plain_logistic(features: np.ndarray, labels: np.ndarray) -> Problem:
    def loss(w: jax.Array, a: jax.Array, y: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(a @ w, y).mean()

    return with_minimum(
        Problem(loss, np.zeros(features.shape[1]), args=(features, labels))
    )


def _named(**suite: Problem) -> list[Problem]:
    return [dataclasses.replace(problem, name=name) for name, problem in suite.items()]


def held_out() -> list[Problem]:
    """Problems that no rule or constant in the package was tuned on."""
    random = np.random.RandomState(1)

    def regression(
        loss: Callable[[jax.Array], jax.Array],
        shape: tuple[int, int],
        decay: float,
        noise: float,
        curvature: Callable[[np.ndarray], float] = lambda targets: 1.0,
    ) -> Problem:
        a = random.standard_normal(shape) * np.geomspace(1, decay, shape[1])
        b = a @ random.standard_normal(shape[1]) + noise * random.standard_t(
            3, shape[0]
        )
        problem = Problem(
            lambda x, a, b: jnp.mean(loss(a @ x - b)),
            np.zeros(shape[1]),
            args=(a, b),
            smoothness=curvature(b) * float(np.linalg.norm(a, 2)) ** 2 / shape[0],
        )
        return with_minimum(problem) if noise else problem

    digits, digit = load("digits")
    diabetes, progression = load("diabetes")
    products = np.einsum("ni,nj->nij", diabetes, diabetes)[:, *np.triu_indices(11)]
    suite = {
        "iris_softmax": softmax(*load("iris")),
        "digits_parity_logistic": logistic(digits, digit % 2),
        "diabetes_logistic": logistic(diabetes, 1.0 * (progression > 140)),
        "wine_least_squares": least_squares(*load("wine")),
        "diabetes_interactions": least_squares(np.delete(products, 11, 1), progression),
        "underdetermined": regression(optax.l2_loss, (60, 120), 0.01, 0.0),
        "huber": regression(optax.huber_loss, (300, 40), 0.03, 1.0),
        "log_cosh": regression(optax.log_cosh, (200, 80), 0.1, 3.0),
        "cubic_residuals": regression(
            lambda r: jnp.abs(r) ** 3, (80, 20), 0.3, 0.0, lambda b: 6 * max(abs(b))
        ),
        "sixth_power": Problem(
            lambda x: jnp.sum(x**6), np.linspace(-1, 0.7, 10), smoothness=30.0
        ),
    }
    return _named(**suite)
