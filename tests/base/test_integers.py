"""An integer in the start is refused if the loss uses it as a number, and else stays."""

import collections
import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia import Problem, Status, minimize, ode

Line = collections.namedtuple("Line", ["w", "b"])


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))


def by_minimize(fn, x0):
    return minimize(fn, x0)


def under_jit(fn, x0):
    return jax.jit(lambda x0: minimize(fn, x0))(x0)


def with_aux(fn, x0):
    return minimize(lambda x: (fn(x), {"name": "fit"}), x0, has_aux=True)


def by_ode(fn, x0):
    return ode.solve(Problem(fn, x0), [0, 1], ode.constant(2.0))


@pytest.mark.parametrize("solve", [by_minimize, under_jit, with_aux, by_ode])
@pytest.mark.parametrize(
    ("fn", "x0", "leaf"),
    [
        (rosenbrock, (-1.2, 1), "[1]"),
        (jax.jit(rosenbrock), [1, -1.2], "[0]"),
        (lambda x: rosenbrock(jnp.array(x)), [-1.2, np.int32(1)], "[1]"),
        (lambda p: (p["w"] + p["b"] - 1) ** 2, {"w": 0.0, "b": 0}, "['b']"),
        (lambda p: square(p.w + p.b), Line(1.0, 0), ".b"),
        (
            lambda p: rosenbrock(p[0]["w"]) * p[1],
            ({"w": np.arange(2)}, 1.0),
            "[0]['w']",
        ),
        (lambda p: p[1][p[0]] * p[2], (0, jnp.ones(2), 3), "[2]"),
    ],
)
def test_the_error_names_the_leaf_and_both_remedies(solve, fn, x0, leaf):
    with pytest.raises(TypeError, match=rf"at {re.escape(leaf)},.*1\.0.*to args"):
        solve(fn, x0)


class Scaled(eqx.Module):
    w: jax.Array
    factor: int


USES = {
    "unused": (7, lambda w, n: w),
    "a size": (2, lambda w, n: w.reshape(n, -1).ravel() * n / 2),
    "a count": (1, lambda w, n: sum(w for _ in range(n))),
    "indices": (np.array([1, 0]), lambda w, order: w[order]),
    "a label": (jnp.array(0), lambda w, k: w * jax.nn.one_hot(k, 3).sum()),
    "a switch": (1, jax.jit(lambda w, k: jnp.where(k > 0, w, -w))),
    "a key": (
        np.zeros(2, np.uint32),
        lambda w, key: jax.random.permutation(key, w),
    ),
    "a flag": (True, lambda w, flag: w * flag),
    "in a module": (Scaled(jnp.zeros(0), 2), lambda w, m: w * m.factor / 2),
}


@pytest.mark.parametrize(("value", "use"), USES.values(), ids=USES)
def test_any_other_integer_stays_as_it_is(value, use):
    def loss(p):
        return jnp.sum((use(p["w"], p["n"]) - 3) ** 2)

    found = minimize(loss, {"w": jnp.zeros(2), "n": value}, tol=1e-4)
    assert found.status == Status.CONVERGED and eqx.tree_equal(found.params["n"], value)
    np.testing.assert_allclose(found.params["w"], 3, atol=1e-4)


def test_an_integer_in_a_dataclass_is_refused_too():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Point:
        x: float
        y: float

    with pytest.raises(TypeError, match=r"integer at \.y"):
        minimize(lambda p: (p.x - 2) ** 2 + (p.y - 2) ** 2, Point(-1.2, 1))
