"""What `make test-device` adds to the contract and the sweep: models and fits in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from optax_lydia import Status, lydia_auto, minimize, prox

pytestmark = [pytest.mark.device, pytest.mark.slow, pytest.mark.usefixtures("float32")]
RANDOM = np.random.default_rng(0)
COLUMNS = RANDOM.normal(size=(200, 6)) * np.geomspace(1e-2, 1e2, 6) + 1
TARGETS = COLUMNS @ (RANDOM.normal(size=6) / COLUMNS.std(0)) + RANDOM.normal(size=200)


def squares(w, targets):
    return jnp.mean((COLUMNS @ w - targets) ** 2)


def test_a_batch_of_fits_on_raw_columns_gives_least_squares():
    targets = TARGETS + RANDOM.normal(size=(4, 200))
    fits = jax.vmap(lambda y: minimize(squares, jnp.zeros(6), args=(y,)))(targets)
    np.testing.assert_array_equal(fits.status, Status.CONVERGED)
    expected = np.linalg.lstsq(COLUMNS, targets.T)[0].T
    np.testing.assert_allclose(fits.params, expected, rtol=0.01)


def test_a_fit_under_bounds_gives_scipys():
    bounded = prox.box(0.0, jnp.inf)
    fit = minimize(squares, jnp.zeros(6), args=(-TARGETS,), prox=bounded)
    expected, _ = optimize.nnls(COLUMNS, -TARGETS)
    assert fit.status == Status.CONVERGED and 0 < np.count_nonzero(expected) < 6
    np.testing.assert_allclose(fit.params, expected, rtol=0.01)


def test_a_fit_with_more_steps_than_pairs_reaches_its_minimum():
    curvatures = np.geomspace(1, 1000, 6000, dtype="float32")
    fit = minimize(lambda x: curvatures @ (x - 1) ** 2, jnp.zeros(6000))
    assert fit.status == Status.CONVERGED and 12 < fit.steps < 1000
    np.testing.assert_allclose(fit.params, 1, atol=1e-4)


def test_layers_of_one_shape_take_the_steps_that_each_takes_alone():
    """With a given rate and no momentum, nothing ties the layers together."""
    shapes = [(140, 60), (60,), (60, 140), (140, 60), (60,), (2, 70, 60)]
    params = [RANDOM.normal(size=shape).astype("float32") for shape in shapes]
    grads = [RANDOM.normal(size=(12, *shape)).astype("float32") for shape in shapes]
    optimizer = lydia_auto(0.01, max_momentum=0.0)

    @jax.jit
    def steps(params, grads):
        def step(state, g):
            return optimizer.update(g, state, params)[::-1]

        return jax.lax.scan(step, optimizer.init(params), grads)[1]

    together = steps(params, grads)
    for i in (3, 4):
        alone = steps(params[i], grads[i])
        assert optax.tree.norm(together[i] - alone) < 0.02 * optax.tree.norm(alone)
