"""What we rely on in `jax.extend.core`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia._base import jaxprs, signatures


def nested(data):
    """A jitted helper with data of its own, in a branch of a loop."""
    helper = jax.jit(lambda x: jnp.outer(x, data).sum(axis=1))

    def step(x, _):
        return jax.lax.cond(x[0] > 0, helper, jnp.negative, x), None

    return jax.make_jaxpr(lambda x: jax.lax.scan(step, x, length=7)[0])(np.ones(3))


def test_arrays_at_any_depth_are_found_and_compared():
    data = np.arange(100.0)
    jaxpr, captured = jaxprs.opened(nested(data))
    found = [*captured, *jaxprs.inner_constants(jaxpr)]
    assert any(np.array_equal(array, data) for array in found)
    same, other = (
        signatures.signature(nested(array)) for array in (data + 0, data + 1)
    )
    assert signatures.signature(nested(data)) == same != other


def test_the_bytes_that_a_branch_writes_are_counted():
    assert jaxprs.bytes_written(nested(np.ones(100))) >= 7 * 8 * 300


def with_vjp(x):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, c: (c,))
    return fn(x)


@pytest.mark.parametrize(
    ("fn", "names"),
    [
        (jax.nn.relu, jaxprs.RULES),
        (with_vjp, jaxprs.REVERSE_RULES),
        (jax.custom_batching.sequential_vmap(jnp.sin), jaxprs.BATCHING_RULES),
        (lambda x: jax.pure_callback(np.sin, x, x), jaxprs.CALLBACKS),
        (jnp.linalg.inv, jaxprs.LAPACK),
    ],
)
def test_primitives_have_the_names_that_we_look_for(fn, names):
    assert jaxprs.uses(jax.make_jaxpr(jax.jit(fn))(np.eye(2)), names)
    assert not jaxprs.uses(jax.make_jaxpr(jnp.sin)(1.0), names)
