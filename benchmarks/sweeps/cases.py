"""The functions and methods on which `speed` races a sweep against a hand-written loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import Problem, lydia_free


def _rosenbrock(x: Any) -> Any:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def logistic(w: Any, features: Any, labels: Any) -> Any:
    """The loss of a logistic regression, for labels of 1 and -1."""
    return jnp.mean(jax.nn.softplus(-labels * (features @ w)))


def _network(params: Any, features: Any, targets: Any) -> Any:
    first, bias, second = params
    return jnp.mean((jnp.tanh(features @ first + bias) @ second - targets) ** 2)


def _regression(loss: Callable[..., Any], rows: int, columns: int) -> Problem:
    random = np.random.default_rng(0)
    data = random.normal(size=(rows, columns)), np.sign(random.normal(size=rows))
    return Problem(loss, np.zeros(columns), args=data)


def _two_layers(rows: int, columns: int, width: int) -> Problem:
    random = np.random.default_rng(0)
    first, second = random.normal(size=(columns, width)), random.normal(size=width)
    start = first / columns**0.5, np.zeros(width), second / width**0.5
    data = random.normal(size=(rows, columns)), random.normal(size=rows)
    return Problem(_network, start, args=data)


def _himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def _styblinski_tang(x: Any) -> Any:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x + 80) / 2


def _dixon_price(x: Any) -> Any:
    weights = np.arange(2, len(x) + 1)
    return (x[0] - 1) ** 2 + jnp.sum(weights * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def _cauchy(w: Any, features: Any, targets: Any) -> Any:
    return jnp.mean(jnp.log1p((features @ w - targets) ** 2))


# The sweep's choices for a CPU were made on these.
PROBLEMS = {
    "x⁴, 1 variable": Problem(lambda x: jnp.sum(x**4), np.ones(1)),
    "Rosenbrock, 2": Problem(_rosenbrock, np.array([-1.2, 1.0])),
    "quadratic, 20": Problem(lambda x: jnp.sum(np.arange(1, 21) * x**2), np.ones(20)),
    "logistic, 40 × 6": _regression(logistic, 40, 6),
    "logistic, 500 × 30": _regression(logistic, 500, 30),
    "network, 64 × 8 × 16": _two_layers(64, 8, 16),
}
METHODS: dict[str, Any] = {
    "lydia": "lydia",
    "lydia_free": "lydia_free",
    "chain": lambda s: optax.chain(optax.clip_by_global_norm(10.0), lydia_free(s)),
    "momentum": lambda s: optax.sgd(s, momentum=0.9),
    "adam": optax.adam,
}

# These played no part in those choices.
OTHER_PROBLEMS = {
    "Himmelblau, 2": Problem(_himmelblau, np.ones(2)),
    "Styblinski-Tang, 12": Problem(_styblinski_tang, np.ones(12)),
    "Dixon-Price, 40": Problem(_dixon_price, np.ones(40)),
    "Cauchy, 150 × 8": _regression(_cauchy, 150, 8),
}
OTHER_METHODS: dict[str, Any] = {
    "lydia": "lydia",
    "rmsprop": optax.rmsprop,
    "adagrad": optax.adagrad,
    "nadamw": optax.nadamw,
}
