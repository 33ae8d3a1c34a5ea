"""Fits on which a solver is apt to stop too soon.

The least loss of each is known. A claim of success is false if the fit's excess over it
is more than `ALLOWED`, in float64 on the data as the solver saw it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from optax_lydia import Status, minimize

ROWS = 600
CONSTANTS = (0.0, 1e7, -0.49, 1e12)
# A share of the least loss for least squares, and nats for the others. Half a nat is what
# one standard error of one parameter costs.
ALLOWED = {"least squares": 0.01, "likelihood": 0.5, "histogram": 0.01}


def powers(low: float, high: float, degree: int) -> Callable[..., np.ndarray]:
    """1, t, t², ... for t between two bounds."""
    return lambda random: np.vander(random.uniform(low, high, ROWS), degree + 1)


def categories(random: np.random.Generator) -> np.ndarray:
    """An intercept beside a column for each category, so that one is redundant."""
    return np.c_[np.ones(ROWS), np.eye(3)[random.integers(0, 3, ROWS)]]


def survey(random: np.random.Generator) -> np.ndarray:
    """Those, with an age in years and an income in dollars."""
    age, income = random.uniform(18, 90, ROWS), random.lognormal(10.5, 0.7, ROWS)
    return np.c_[categories(random), age, income]


COLUMNS = {
    "standardized": lambda random: random.normal(size=(ROWS, 4)),
    "units from 1e-6 to 1e6": lambda r: (
        r.normal(size=(ROWS, 4)) * np.logspace(-6, 6, 4)
    ),
    "redundant categories": categories,
    "categories, age and income": survey,
    "year², 1990 to 2025": powers(1990, 2025, 2),
    "year³, 1990 to 2025": powers(1990, 2025, 3),
    "year³, 2015 to 2025": powers(2015, 2025, 3),
    "Unix times of one hour": powers(1.7e9, 1.7e9 + 3600, 1),
}
FOR_LIKELIHOODS = (
    "standardized",
    "categories, age and income",
    "year³, 1990 to 2025",
    "Unix times of one hour",
)


class Fit(NamedTuple):
    """A loss whose last argument is an added constant."""

    loss: Callable[..., jax.Array]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    is_right: Callable[[np.ndarray], bool]


def squares(w: Any, features: Any, targets: Any, constant: Any) -> jax.Array:
    """Half the mean squared error."""
    return jnp.mean((features @ w - targets) ** 2) / 2 + constant


def design(
    kind: str, size: int, random: np.random.Generator, dtype: str
) -> tuple[np.ndarray, np.ndarray]:
    """Columns of one kind, then standardized ones, and an orthonormal basis of them all."""
    raw = COLUMNS[kind](random)
    features = np.c_[raw, random.normal(size=(ROWS, size - raw.shape[1]))]
    features = features.astype(dtype).astype(float)
    directions, values, _ = np.linalg.svd(features / abs(features).max(0), False)
    return features, directions[:, values > 1e-14 * values[0]]


def regression(kind: str, size: int, seed: int, dtype: str) -> Fit:
    """Least squares, with an effect along each direction."""
    random = np.random.default_rng(seed)
    features, directions = design(kind, size, random, dtype)
    effects = random.normal(size=directions.shape[1]) * ROWS**0.5
    targets = (directions @ effects + random.normal(size=ROWS)).astype(dtype)
    least = np.mean((directions @ (directions.T @ targets) - targets) ** 2)

    def is_right(w: np.ndarray) -> bool:
        found = np.mean((features @ w - targets) ** 2)
        return bool(found <= (1 + ALLOWED["least squares"]) * least)

    return Fit(squares, np.zeros(size), (features, targets), is_right)


class Likelihood(NamedTuple):
    """Of a target, given a linear predictor."""

    loss: Callable[..., Any]  # for NumPy or jax.numpy, which is its last argument
    sample: Callable[[np.random.Generator, np.ndarray], np.ndarray]


LIKELIHOODS = {
    "logistic": Likelihood(
        loss=lambda z, y, xp: xp.logaddexp(0, z) - y * z,
        sample=lambda random, z: z + random.logistic(size=ROWS) > 0,
    ),
    "pseudo-Huber": Likelihood(
        loss=lambda z, y, xp: xp.sqrt(1 + (z - y) ** 2),
        sample=lambda random, z: z + random.standard_t(3, ROWS),
    ),
    "Poisson": Likelihood(
        loss=lambda z, y, xp: xp.exp(z) - y * z,
        sample=lambda random, z: random.poisson(np.exp(z)),
    ),
}


@functools.cache
def total_loss(name: str) -> Callable[..., jax.Array]:
    """One function for each likelihood, so that its fits share a program."""

    def loss(w: Any, features: Any, targets: Any, constant: Any) -> jax.Array:
        return jnp.sum(LIKELIHOODS[name].loss(features @ w, targets, jnp)) + constant

    return loss


def generalized(name: str, kind: str, size: int, seed: int, dtype: str) -> Fit:
    """A convex loss that is not quadratic, so that a long probe misreads its curvature."""
    random, likelihood = np.random.default_rng(seed), LIKELIHOODS[name]
    features, directions = design(kind, size, random, dtype)
    truth = random.normal(size=directions.shape[1]) * (ROWS / size) ** 0.5
    targets = likelihood.sample(random, directions @ truth).astype(dtype).astype(float)

    def total(predictor: np.ndarray) -> float:
        return float(np.sum(likelihood.loss(predictor, targets, np)))

    least = optimize.minimize(lambda z: total(directions @ z), truth).fun
    return Fit(
        total_loss(name),
        np.zeros(size),
        (features, targets),
        lambda w: total(features @ w) <= least + ALLOWED["likelihood"],
    )


def spectrum(p: Any, energy: Any, xp: Any = jnp) -> Any:
    """A peak on a falling background, in counts a bin."""
    peak = p[2] * xp.exp(-(((energy - p[3]) / p[4]) ** 2) / 2)
    return p[0] * xp.exp(-energy / p[1]) + peak


def poisson(p: Any, energy: Any, counts: Any, constant: Any) -> jax.Array:
    """The negative log-likelihood as it is usually written, with its large constant."""
    mean = spectrum(p, energy)
    return jnp.sum(mean - counts * jnp.log(mean)) + constant


def histogram(level: float, seed: int) -> Fit:
    """With about so many counts a bin, and a start that is read off a plot."""
    random, energy = np.random.default_rng(seed), np.linspace(0, 100, 100)
    truth = np.array([level, 60, 30 * level**0.5, 50, 4])
    counts = random.poisson(spectrum(truth, energy, np)).astype("float32").astype(float)

    def deviance(p: np.ndarray) -> float:
        mean = spectrum(p, energy, np)
        return float(np.sum(mean - counts - counts * np.log(mean / counts)))

    options = {"xatol": 1e-9, "fatol": 1e-9, "maxiter": 10**4}
    least = optimize.minimize(
        lambda z: deviance(z * truth), np.ones(5), method="Nelder-Mead", options=options
    ).fun
    x0 = truth * np.array([0.9, 1.1, 0.7, 1.02, 1.2])
    return Fit(
        poisson,
        x0,
        (energy, counts),
        lambda p: deviance(p) <= least + ALLOWED["histogram"],
    )


class Curve(NamedTuple):
    """A model whose parameters the data ties together, along a curved valley."""

    model: Callable[..., Any]  # of parameters, inputs, and NumPy or jax.numpy
    truth: tuple[float, ...]
    inputs: tuple[float, float]
    noise: float


# The first two are like NIST's Lanczos and MGH10.
CURVES = {
    "three decays": Curve(
        model=lambda p, t, xp: xp.exp(-t[:, None] * p[3:]) @ p[:3],
        truth=(0.1, 0.9, 1.5, 1.0, 3.0, 5.0),
        inputs=(0, 1.2),
        noise=1e-3,
    ),
    "thermistor": Curve(
        model=lambda p, t, xp: p[0] * xp.exp(p[1] / (t + p[2])),
        truth=(5.6e-3, 6181.0, 345.0),
        inputs=(50, 125),
        noise=2.0,
    ),
    "growth by year": Curve(
        model=lambda p, t, xp: p[0] * xp.exp(p[1] * t) + p[2],
        truth=(1e-8, 0.01, 3.0),
        inputs=(2000, 2025),
        noise=1e-2,
    ),
}


@functools.cache
def curve_loss(name: str) -> Callable[..., jax.Array]:
    """One function for each curve, so that its fits share a program."""

    def loss(p: Any, inputs: Any, targets: Any, constant: Any) -> jax.Array:
        return jnp.mean((CURVES[name].model(p, inputs, jnp) - targets) ** 2) + constant

    return loss


def curve_fit(name: str, seed: int, dtype: str) -> Fit:
    """Sixty precise points, and a start that is about a tenth off."""
    random, curve = np.random.default_rng(seed), CURVES[name]
    truth = np.array(curve.truth)
    inputs = random.uniform(*curve.inputs, 60).astype(dtype).astype(float)
    targets = curve.model(truth, inputs, np) + curve.noise * random.normal(size=60)
    targets = targets.astype(dtype).astype(float)

    def residuals(p: np.ndarray) -> np.ndarray:
        return curve.model(p, inputs, np) - targets

    def is_right(p: np.ndarray) -> bool:
        least = optimize.least_squares(residuals, p, x_scale="jac", gtol=None).cost
        return np.sum(residuals(p) ** 2) / 2 <= (1 + ALLOWED["least squares"]) * least

    start = truth * np.exp(0.1 * random.normal(size=len(truth)))
    return Fit(curve_loss(name), start, (inputs, targets), is_right)


def outcome(fit: Fit, constant: float) -> tuple[str, int]:
    """Whether the fit is right, flagged or false, and its evaluations."""
    found = minimize(fit.loss, fit.x0, args=(*fit.data, np.float64(constant)))
    if found.status != Status.CONVERGED:
        return "flagged", int(found.evaluations)
    is_right = fit.is_right(np.asarray(found.params, float))
    return "right" if is_right else "false", int(found.evaluations)
