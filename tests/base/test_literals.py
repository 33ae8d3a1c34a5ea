"""Floats in closures become inputs. These fail if JAX's primitives change their form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia._base import literals, tracing

X = np.array([0.3, -1.2, 2.0])


def scanned(c):
    def step(carry, row):
        return jnp.sin(c * carry) + row * X[0], carry + 2 * c

    return lambda x: sum(map(jnp.sum, jax.lax.scan(step, x, jnp.eye(3), reverse=True)))


FUNCTIONS = {
    "plain": lambda c: lambda x: jnp.sum(c * x * x + jnp.abs(x) ** (1 + c) - 7.0),
    "where": lambda c: lambda x: jnp.where(x > c, x, c).sum(),
    "jit": lambda c: jax.jit(lambda x: jax.jit(lambda y: y * c)(x) @ X + c),
    "cond": lambda c: (
        lambda x: jax.lax.cond(x[0] > c - 1, lambda: c * x[1], lambda: x[2] / c)
    ),
    "scan": scanned,
    "beside a rule": lambda c: lambda x: jax.nn.relu(x - c).sum(),
    "complex": lambda c: lambda x: jnp.abs(x + c * 1j).sum(),
}


@pytest.mark.parametrize("make", FUNCTIONS.values(), ids=FUNCTIONS)
def test_functions_that_differ_in_a_float_get_one_program_and_keep_their_values(make):
    functions = [make(c) for c in (0.5, 1.5, 0.5, 2.25)]
    traced = literals.unified([tracing.trace(fn, X) for fn in functions], True)
    assert len({own.program for own in traced}) == 1
    for own, fn in zip(traced, functions, strict=True):
        found, expected = (jax.value_and_grad(f)(X) for f in (own, fn))
        np.testing.assert_allclose(np.r_[found], np.r_[expected])


def test_floats_that_agree_stay_in_the_program():
    traced = [tracing.trace(lambda x, c=c: c * x.sum() + 7.0, X) for c in (1.0, 2.0)]
    assert [own.captured for own in literals.unified(traced, True)] == [[1.0], [2.0]]
