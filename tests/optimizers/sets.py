"""Least squares, convex sets for its weights, and the minima that SciPy finds there."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from optax import projections
from scipy import optimize

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(60, 5)) * np.logspace(0, -0.5, 5) + 0.3
TARGETS = FEATURES @ RANDOM.normal(size=(5, 2)) + RANDOM.normal(1.0, 0.3, (60, 2))
SMOOTHNESS = np.linalg.norm(np.c_[FEATURES, np.ones(60)], 2) ** 2 / 60
START = {"b": np.full(2, 1 / 12), "w": np.full((5, 2), 1 / 12)}
SIZE = 12


def loss(params):
    return jnp.sum((FEATURES @ params["w"] + params["b"] - TARGETS) ** 2) / 120


def tree(vector):
    return {"b": vector[:2], "w": vector[2:].reshape(5, 2)}


def flat(params):
    return ravel_pytree(params)[0]


def full(value):
    return tree(np.full(SIZE, value))


def at_most(excess):
    return {"constraints": {"type": "ineq", "fun": lambda x: -excess(x)}}


def equal(excess):
    return {"constraints": {"type": "eq", "fun": excess}}


NORMAL = np.linspace(-1, 2, SIZE)
IS_FREE = np.arange(SIZE) % 3 > 0
# Each set's projection, and the set in SciPy's terms. START lies in all of them.
SETS = {
    "mask": (
        lambda p: tree(jnp.where(IS_FREE, flat(p), 1 / 12)),
        equal(lambda x: x[~IS_FREE] - 1 / 12),
    ),
    "non_negative": (
        projections.projection_non_negative,
        {"bounds": [(0, None)] * SIZE},
    ),
    "box": (
        lambda p: projections.projection_box(p, full(-0.2), full(0.5)),
        {"bounds": [(-0.2, 0.5)] * SIZE},
    ),
    "hypercube": (
        lambda p: tree(projections.projection_hypercube(flat(p))),
        {"bounds": [(0, 1)] * SIZE},
    ),
    "linf_ball": (
        lambda p: projections.projection_linf_ball(p, 0.4),
        {"bounds": [(-0.4, 0.4)] * SIZE},
    ),
    "l2_ball": (projections.projection_l2_ball, at_most(lambda x: x @ x - 1)),
    "l1_ball": (
        lambda p: projections.projection_l1_ball(p, 2.0),
        None,  # See `minimum`.
    ),
    "simplex": (
        projections.projection_simplex,
        {"bounds": [(0, None)] * SIZE} | equal(lambda x: x.sum() - 1),
    ),
    "hyperplane": (
        lambda p: projections.projection_hyperplane(p, tree(NORMAL), 0.5),
        equal(lambda x: NORMAL @ x - 0.5),
    ),
    "halfspace": (
        lambda p: projections.projection_halfspace(p, full(1.0), 1.0),
        at_most(lambda x: x.sum() - 1),
    ),
}


def solve(fn, x0, **constraints):
    found = optimize.minimize(
        jax.jit(jax.value_and_grad(fn)),
        x0,
        jac=True,
        method="SLSQP",
        tol=1e-14,
        **constraints,
    )
    return found.fun


@functools.cache
def minimum(name):
    if (
        name == "l1_ball"
    ):  # SLSQP needs it smooth, as a difference of two positive parts.
        return solve(
            lambda z: loss(tree(z[:SIZE] - z[SIZE:])),
            np.zeros(2 * SIZE),
            bounds=[(0, None)] * 2 * SIZE,
            **at_most(lambda z: z.sum() - 2),
        )
    return solve(lambda x: loss(tree(x)), flat(START), **SETS[name][1])


def minimum_with(factors):
    """Over the leaves whose factor is not 0."""
    is_frozen = np.r_[[factors["b"] == 0] * 2, [factors["w"] == 0] * 10]
    return solve(lambda x: loss(tree(jnp.where(is_frozen, 1 / 12, x))), flat(START))
