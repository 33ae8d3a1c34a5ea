"""The problems that the benchmarks compare methods on."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import Problem, problems
from optax_lydia.problems._data import least_squares, load, logistic, softmax
from optax_lydia.problems._minimum import with_minimum

# Their curvature vanishes at the minimum.
FLAT = ("flat", "quartic", "uneven", "sixth_power", "cubic_residuals")


def twelve() -> list[Problem]:
    """The built-in problems, without the two that only the paper's figures use."""
    names = [name for name in problems.names() if name not in ("non_kl", "contmin")]
    return [problems.get(name) for name in names]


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
    return [dataclasses.replace(problem, name=name) for name, problem in suite.items()]
