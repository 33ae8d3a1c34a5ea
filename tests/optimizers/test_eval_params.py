"""The point to keep, after a state has been edited or flattened."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import eval_params, lydia, lydia_adam, lydia_auto, lydia_free
from tests.helpers import bowl, last, train

FORMS = [lydia, functools.partial(lydia, nesterov=False), lydia_free, lydia_adam]
LOADED = np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize("make", [*FORMS, lydia_auto])
def test_a_fresh_state_with_a_later_count_starts_at_rest_from_loaded_weights(make):
    optimizer = make(lambda count: jnp.where(count < 100, 0.0, 0.05))

    def later(seen):
        return optax.tree.set(optimizer.init(seen), count=jnp.int32(100))

    state = later(jnp.full(3, 9.0))
    np.testing.assert_array_equal(eval_params(state, LOADED), LOADED)
    run = jax.jit(lambda state: train(optimizer, bowl, LOADED, 5, state=state).x)
    np.testing.assert_array_equal(run(state), run(later(LOADED)))
    assert bowl(run(state)[-1]) < bowl(LOADED)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lydia_free, lydia_auto])
@pytest.mark.parametrize("x0", [{"a": LOADED[:2], "b": LOADED[2]}, LOADED[:, None]])
def test_under_flatten_it_has_the_shape_of_the_parameters(make, x0):
    def loss(tree):
        return bowl(jax.flatten_util.ravel_pytree(tree)[0])

    run = train(optax.flatten(make(0.05)), loss, x0, 9)
    chex.assert_trees_all_equal_shapes(last(run.x), x0)
    expected = train(make(0.05), bowl, LOADED, 9).x
    np.testing.assert_allclose(
        jax.vmap(lambda x: jax.flatten_util.ravel_pytree(x)[0])(run.x), expected
    )
    chex.assert_trees_all_close(eval_params(run.state, run.params), run.x)
