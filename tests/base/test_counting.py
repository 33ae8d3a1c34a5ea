"""Marked values are counted as a run in plain Python counts them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia._base import counting, tracing


def halving(f, x):
    return jax.lax.while_loop(lambda x: f(x) > 1, lambda x: x - jax.grad(f)(x) / 4, x)


def in_a_branch_of_a_scan(f, x):
    def step(x, scale):
        return jax.lax.cond(x > 1, lambda: scale * f(x) / x, lambda: x), x

    last, earlier = jax.lax.scan(step, x, jnp.linspace(0.3, 0.4, 6))
    return last + earlier.sum()


def under_jit(f, x):
    return jax.jit(lambda x: halving(f, x) + f(x))(x)


@pytest.mark.parametrize("fn", [halving, in_a_branch_of_a_scan, under_jit])
def test_a_count_that_depends_on_the_input_is_right_for_each_run_of_a_batch(fn):
    def in_python(x):
        calls = []
        with jax.disable_jit():
            return fn(lambda x: calls.append(x) or x**2, jnp.array(x)), len(calls)

    traced = tracing.trace(lambda x: fn(lambda x: counting.mark(x**2), x), 1.0)
    assert counting.fixed_count(traced.program.jaxpr) is None
    starts = np.array([0.5, 3.0, 40.0])
    found = jax.vmap(traced.counted)(starts)
    np.testing.assert_allclose(np.transpose(found), list(map(in_python, starts)))


def test_a_fixed_count_includes_loops_of_fixed_length_and_batches():
    def fn(x):
        each = jax.vmap(counting.mark)(x)
        return jax.lax.fori_loop(0, 4, lambda _, x: counting.mark(x), each.sum())

    assert counting.fixed_count(jax.make_jaxpr(fn)(np.ones(3))) == 3 + 4


def test_an_iterative_solve_cannot_be_counted():
    def fn(b):
        return jax.scipy.sparse.linalg.cg(lambda v: v * counting.mark(b[0]), b)[0]

    assert not counting.is_countable(jax.make_jaxpr(fn)(np.ones(3)))
