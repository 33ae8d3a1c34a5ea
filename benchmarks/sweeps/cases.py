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


def _beale(x: Any) -> Any:
    terms = (c - x[0] + x[0] * x[1] ** k for k, c in enumerate((1.5, 2.25, 2.625), 1))
    return sum(term**2 for term in terms)


def _chained_rosenbrock(x: Any) -> Any:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _rastrigin(x: Any) -> Any:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _huber(w: Any, features: Any, targets: Any) -> Any:
    return optax.huber_loss(features @ w, targets).mean()


# The sweep's choices for a CPU were made on these.
PROBLEMS = {
    "x⁴, 1 variable": Problem(lambda x: jnp.sum(x**4), np.ones(1)),
    "Rosenbrock, 2": Problem(_rosenbrock, np.array([-1.2, 1.0])),
    "quadratic, 20": Problem(lambda x: jnp.sum(np.arange(1, 21) * x**2), np.ones(20)),
    "logistic, 40 × 6": _regression(logistic, 40, 6),
    "logistic, 1,000 × 50": _regression(logistic, 1000, 50),
    "network, 64 × 8 × 16": _two_layers(64, 8, 16),
}
METHODS: dict[str, Any] = {
    "lydia": "lydia",
    "lydia_free": "lydia_free",
    "chain": lambda s: optax.chain(optax.clip_by_global_norm(10.0), lydia_free(s)),
    "momentum": lambda s: optax.sgd(s, momentum=0.9),
    "adam": optax.adam,
}

# And they were checked on these.
OTHER_PROBLEMS = {
    "Beale, 2": Problem(_beale, np.ones(2)),
    "Rastrigin, 10": Problem(_rastrigin, np.linspace(1.1, 2.1, 10)),
    "chained Rosenbrock, 50": Problem(_chained_rosenbrock, np.zeros(50)),
    "Huber, 200 × 10": _regression(_huber, 200, 10),
    "network, 256 × 16 × 64": _two_layers(256, 16, 64),
}
OTHER_METHODS: dict[str, Any] = {
    "lydia": "lydia",
    "rmsprop": optax.rmsprop,
    "adagrad": optax.adagrad,
    "lion": optax.lion,
    "nadamw": optax.nadamw,
}
