"""Linear models on the data sets that ship with scikit-learn."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base.extras import require
from optax_lydia._base.precision import product
from optax_lydia.problems._minimum import with_minimum
from optax_lydia.problems._problem import Problem

_RIDGE = 1e-4


def load(name: str, rows: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Standardized features with an intercept column, and the targets."""
    datasets = require("data", f"The {name} data set")
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    features, targets = features[:rows], targets[:rows]
    spread = features.std(axis=0)
    features = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return np.column_stack([features, np.ones(len(features))]), targets.astype(float)


def _least_squares(w: jax.Array, features: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean(optax.l2_loss(product(features, w), targets))


def _logistic(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    margins = (2 * labels - 1) * product(features, w)
    return jnp.mean(jax.nn.softplus(-margins)) + _RIDGE / 2 * jnp.sum(w**2)


def _softmax(w: jax.Array, features: jax.Array, one_hot: jax.Array) -> jax.Array:
    losses = optax.softmax_cross_entropy(product(features, w), one_hot)
    return jnp.mean(losses) + _RIDGE / 2 * jnp.sum(w**2)


def _linear_model(
    fn: Callable[..., jax.Array],
    data: tuple[np.ndarray, np.ndarray],
    curvature: float,
    ridge: float,
) -> Problem:
    """`curvature` bounds the loss's second derivative in one row's prediction."""
    features, targets = data
    smoothness = curvature * np.linalg.norm(features, 2) ** 2 / len(features) + ridge
    x0 = np.zeros(features.shape[1:] + targets.shape[1:])
    return with_minimum(Problem(fn, x0, args=data, smoothness=float(smoothness)))


def least_squares(features: np.ndarray, targets: np.ndarray) -> Problem:
    """Half the mean squared error."""
    return _linear_model(_least_squares, (features, targets), 1.0, 0.0)


def logistic(features: np.ndarray, labels: np.ndarray) -> Problem:
    """Ridge logistic regression on labels 0 and 1."""
    return _linear_model(_logistic, (features, labels), 0.25, _RIDGE)


def softmax(features: np.ndarray, labels: np.ndarray) -> Problem:
    """Ridge softmax regression."""
    one_hot = (labels[:, None] == np.unique(labels)).astype(float)
    return _linear_model(_softmax, (features, one_hot), 0.5, _RIDGE)


def diabetes_least_squares() -> Problem:
    """least squares on the diabetes data, 442 x 11"""
    return least_squares(*load("diabetes"))


def breast_cancer_least_squares() -> Problem:
    """least squares on the breast-cancer data, 569 x 31"""
    return least_squares(*load("breast_cancer"))


def breast_cancer_logistic() -> Problem:
    """ridge logistic regression on the breast-cancer data, 569 x 31"""
    return logistic(*load("breast_cancer"))


def digits_softmax() -> Problem:
    """ridge softmax regression on the first digits, 600 x 65"""
    return softmax(*load("digits", rows=600))


def wine_softmax() -> Problem:
    """ridge softmax regression on the wine data, 178 x 14"""
    return softmax(*load("wine"))
