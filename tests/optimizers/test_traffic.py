"""The sums that are arranged for XLA's sake, on a CPU's path and on an accelerator's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia._optimizers import traffic

SHAPES = [
    (4, 300),
    (3, 7),
    (),
    (4, 256),
    (2, 4, 300),
    (5, 3, 100),
    (0, 2),
    (512,),
    (4, 300),
]
IS_STACK = tuple(shape in [(3, 7), (2, 4, 300)] for shape in SHAPES)


@pytest.fixture(params=["cpu", "default"])
def platform(request, monkeypatch):
    def chosen(*args, **branches):
        return branches[request.param](*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", chosen)
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_each_leaf_gets_its_inner_products_and_their_derivatives(platform):
    random = np.random.default_rng(0)
    first, second = ([random.normal(size=shape) for shape in SHAPES] for _ in range(2))

    def sums(first):
        pairs = [[(a, a), (a, b)] for a, b in zip(first, second, strict=True)]
        return traffic.stacked_inner_products(pairs, IS_STACK, jnp.dtype("float64"))

    def leaves(arrays):
        pairs = zip(arrays, IS_STACK, strict=True)
        return [
            leaf for array, stack in pairs for leaf in (array if stack else [array])
        ]

    pairs = list(zip(leaves(first), leaves(second), strict=True))
    aa, ab, bb = np.transpose(
        [[np.vdot(a, a), np.vdot(a, b), np.vdot(b, b)] for a, b in pairs]
    )
    found, slopes = jax.jvp(sums, (first,), (second,))
    np.testing.assert_allclose(found, [aa, ab])
    np.testing.assert_allclose(slopes, [2 * ab, bb])
