"""LYDIA in a metric: what it equals, what it stores, and the shapes that it takes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import lydia_adam, lydia_free, lydia_preconditioned, lydia_soap
from tests.helpers import bowl, last, train

X0 = np.array([1.0, -2.0, 0.5])
MIX = np.array([[1.0, 0.3, 0.0], [0.2, 0.5, 0.1], [0.0, -0.4, 0.4]])
metrics = pytest.mark.parametrize("make", [lydia_adam, lydia_soap])


def wavy(x):
    return bowl(x) + jnp.sum(jnp.log(jnp.cosh(3 * x[::-1] - 1)))


def size(tree):
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def test_in_the_plain_metric_it_is_lydia_free():
    ours = train(lydia_preconditioned(0.04, optax.identity()), wavy, X0, 40)
    plain = train(lydia_free(0.04), wavy, X0, 40)
    np.testing.assert_allclose(ours.params, plain.params, atol=1e-10)
    assert 0 in plain.state.momentum[1:] and plain.state.momentum.max() > 0.5


def test_in_a_constant_metric_it_is_lydia_free_after_the_change_of_variables():
    metric = optax.stateless(lambda g, _: MIX @ MIX.T @ g)
    ours = train(lydia_preconditioned(0.05, metric), wavy, MIX @ X0, 40)
    plain = train(lydia_free(0.05), lambda z: wavy(MIX @ z), X0, 40)
    np.testing.assert_allclose(ours.x, plain.x @ MIX.T, atol=1e-10)


def test_lydia_adam_has_the_metric_of_scale_by_rms():
    metric = optax.scale_by_rms(0.9, 1e-3, eps_in_sqrt=False, bias_correction=True)
    ours = train(lydia_adam(0.05, b2=0.9, eps=1e-3), wavy, X0, 40)
    theirs = train(lydia_preconditioned(0.05, metric), wavy, X0, 40)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


@pytest.mark.slow
@metrics
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_does_not_matter(make, scale):
    def run(scale):
        x0 = np.outer(X0, [1.0, 2.0]) + MIX[:, :2]
        return train(make(0.05, eps=0.0), lambda w: scale * wavy(w @ w[0]), x0, 15).x

    np.testing.assert_allclose(run(scale), run(1.0), atol=1e-6)


@metrics
def test_weight_decay_is_decoupled_and_a_leaf_without_a_gradient_stays(make):
    x0 = {"used": X0, "idle": np.ones((2, 3)), "decayed": np.ones(2)}
    mask = {"used": False, "idle": False, "decayed": True}
    run = train(
        make(0.1, weight_decay=0.5, mask=mask), lambda p: wavy(p["used"]), x0, 30
    )
    np.testing.assert_array_equal([run.params["idle"], run.x["idle"]], 1)
    np.testing.assert_allclose(run.x["decayed"][1:], 0.95 * run.params["decayed"][:-1])
    np.testing.assert_allclose(run.x["used"], train(make(0.1), wavy, X0, 30).x)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_lydia_adam_stores_what_adam_stores_and_a_few_scalars(dtype):
    params = jax.ShapeDtypeStruct((300, 300), dtype)
    ours, adam = (jax.eval_shape(m(0.1).init, params) for m in (lydia_adam, optax.adam))
    assert size(ours) <= size(adam) + 32


def test_soap_does_not_depend_on_the_basis_of_a_matrix():
    turn = np.linalg.qr(MIX)[0]

    def loss(w):
        return jnp.sum(jax.vmap(wavy)(w @ MIX))

    x0, optimizer = MIX.T + X0, lydia_soap(0.05, refresh=3)
    turned = train(optimizer, lambda w: loss(turn @ w @ turn), turn.T @ x0 @ turn.T, 12)
    np.testing.assert_allclose(
        turn @ turned.x @ turn, train(optimizer, loss, x0, 12).x, 1e-5
    )


@pytest.mark.slow
def test_soap_takes_every_shape_and_squares_no_long_axis(float32):
    shapes = [(), (5,), (3, 3, 2, 4), (100_000, 4), (1, 6), (0, 3)]
    x0 = [jnp.ones(shape, "bfloat16") for shape in shapes]
    state = lydia_soap(0.1).init(x0)
    assert size(state.metric) < 2.01 * size(x0)
    assert all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(state.metric))

    def loss(x):  # Each gradient has rank one.
        return sum(jnp.mean(leaf.astype(float) ** 2) for leaf in x if leaf.size)

    run = last(train(lydia_soap(0.5, refresh=4), loss, x0[:3] + x0[4:], 30))
    chex.assert_tree_all_finite(run)
    assert loss(run.x) < 0.2


def test_soap_learns_after_gradients_of_zero(float32):
    optimizer, x0 = (
        lydia_soap(optax.linear_schedule(0.1, 0.0, 65), refresh=2),
        jnp.array(MIX),
    )
    idle = last(train(optimizer, lambda w: 0 * w.sum(), x0, 5))
    np.testing.assert_array_equal(idle.params, x0)
    run = train(optimizer, lambda w: jnp.sum(w**2), x0, 60, state=idle.state)
    assert np.abs(last(run.x)).max() < 1e-2


@pytest.mark.parametrize(
    ("name", "value"),
    [("b2", 1.0), ("b2", -0.1), ("eps", -1e-8), ("refresh", 0), ("max_dim", 2.5)],
)
def test_a_bad_setting_of_the_metric_is_named(name, value):
    for make in (lydia_soap, *[lydia_adam] * (name in ("b2", "eps"))):
        with pytest.raises((TypeError, ValueError), match=name):
            make(0.1, **{name: value})


@pytest.mark.slow
def test_soap_gives_the_cpu_no_batch_of_matrices_to_factor():
    """jaxlib 0.10 can hang on those, though not every time."""

    def updates(grads):
        optimizer = lydia_soap(0.1)
        return optimizer.update(grads, optimizer.init(grads), grads)[0]

    grads = jax.random.normal(jax.random.key(0), (2, 3, 5, 5))
    batched = jax.jit(jax.vmap(jax.vmap(updates)))
    lines = batched.lower(grads).as_text().splitlines()
    calls = [line for line in lines if "@lapack_" in line]
    assert calls and all(": (tensor<5x5xf64>" in line for line in calls)
    np.testing.assert_allclose(batched(grads)[1, 2], updates(grads[1, 2]), atol=1e-9)
