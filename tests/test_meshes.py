"""Two devices give what one gives, on automatic and on explicit axes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType

import optax_lydia as ol
from tests.helpers import inertia, lydia_chain

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(8, 4)), RANDOM.normal(size=(8, 6))
PARAMS = {"w": RANDOM.normal(size=(4, 6)), "b": np.zeros(6)}
SPLIT, WHOLE = {"w": P(None, "d"), "b": P("d")}, {"w": P(), "b": P()}
OPTIMIZERS = {
    "lydia": ol.lydia(0.1),
    "lydia_free": ol.lydia_free(0.1, weight_decay=0.1),
    "lydia_adam": ol.lydia_adam(0.1),
    "lydia_soap": ol.lydia_soap(0.1, refresh=2, eps=1e-3),
    "lydia_auto": ol.lydia_auto(weight_decay=0.1),
    "scale_by_lydia": lydia_chain(0.1),
    "lydia_preconditioned": ol.lydia_preconditioned(0.1, optax.scale_by_rss()),
}


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=lambda kind: kind.name)
def mesh(request):
    return jax.make_mesh((2,), ("d",), (request.param,))


def loss(params, x, y):
    return jnp.mean((x @ params["w"] + params["b"] - y) ** 2)


def test_the_state_of_lydia_auto_is_sharded_but_for_its_bases_and_stays_so(mesh):
    optimizer = ol.lydia_auto()
    params = jax.device_put(
        PARAMS, {k: jax.NamedSharding(mesh, SPLIT[k]) for k in SPLIT}
    )

    def step(params, state):
        updates, state = optimizer.update(params, state, params, value=1.0)
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    compiled = jax.jit(step).lower(params, state).compile()
    for _ in range(3):
        params, state = compiled(params, state)
    leaves = jax.tree.leaves(state._replace(landing=None))
    large = [leaf for leaf in leaves if leaf.size > 2]
    assert len(large) == 10
    bases = {id(stack.basis) for stack in state.motion.metric.frames}
    for leaf in large:
        assert leaf.sharding.is_fully_replicated == (id(leaf) in bases)


# Of the parameters, the state and the data. Automatic axes trace the same code for all.
LAYOUTS = [
    (AxisType.Auto, (SPLIT, SPLIT, P("d"))),
    (AxisType.Explicit, (WHOLE, SPLIT, P("d"))),
    (AxisType.Explicit, (SPLIT, SPLIT, P())),
    (AxisType.Explicit, (SPLIT, WHOLE, P())),
]


@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_training_steps(optimizer):
    @jax.jit
    def step(params, state, x, y):
        value, grads = jax.value_and_grad(loss)(params, x, y)
        updates, state = optimizer.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return params, state, ol.eval_params(state, params)

    def train(params, state, *data):
        for _ in range(3):
            params, state, x = step(params, state, *data)
        return jax.device_get((x, inertia(state).momentum))

    expected = train(PARAMS, optimizer.init(PARAMS), X, Y)
    for axis_type, layouts in LAYOUTS:
        with jax.set_mesh(jax.make_mesh((2,), ("d",), (axis_type,))):
            params, seen, data = map(jax.device_put, (PARAMS, PARAMS, (X, Y)), layouts)
            found = train(params, optimizer.init(seen), *data)
            chex.assert_trees_all_close(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("make", [ol.lydia, ol.lydia_free, ol.lydia_adam])
def test_a_vmap_over_sharded_step_sizes(make, mesh):
    @jax.jit
    @jax.vmap
    def train(step_size):
        optimizer = make(step_size)
        params, state = PARAMS, optimizer.init(PARAMS)
        for _ in range(2):
            value, grads = jax.value_and_grad(loss)(params, X, Y)
            updates, state = optimizer.update(grads, state, params, value=value)
            params = optax.apply_updates(params, updates)
        return params["w"]

    sizes = np.array([0.01, 0.1])
    expected = train(sizes)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(train(jax.device_put(sizes, P("d"))), expected)


@pytest.mark.parametrize(
    ("method", "batch_size", "layouts"),
    [("lydia", None, (WHOLE, P("d"))), ("lydia_adam", 4, (SPLIT, P()))],
)
def test_sweeps(method, batch_size, layouts, mesh):
    def run(x0, data):
        problem = ol.Problem(loss, x0, args=data, metrics=lambda p: {"b": p["b"].sum()})
        options = {"num_steps": 6, "batch_size": batch_size, "keep_params": True}
        result = ol.sweep(problem, [0.1, 0.03], methods=method, **options)
        return jax.device_get((result.loss, result.metrics, result.best_params))

    expected = run(PARAMS, (X, Y))
    with jax.set_mesh(mesh):
        chex.assert_trees_all_close(run(PARAMS, (X, Y)), expected)
        sharded = jax.device_put((PARAMS, (X, Y)), layouts)
        chex.assert_trees_all_close(run(*sharded), expected)
    chex.assert_trees_all_close(run(*sharded), expected)


def test_a_derivative_through_minimize(mesh):
    def total(scale, x0):
        return ol.minimize(loss, x0, args=(X, scale * Y), tol=1e-10).params["b"].sum()

    expected = np.linalg.lstsq(np.c_[X, np.ones(8)], Y)[0][-1].sum()
    with jax.set_mesh(mesh):
        found = jax.grad(total)(2.0, jax.device_put(PARAMS, SPLIT))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_differential_equation(mesh):
    def last(x0):
        return ol.ode.solve(ol.Problem(loss, x0, args=(X, Y)), [0.0, 1.0]).energy[-1]

    expected = last(PARAMS)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(last(jax.device_put(PARAMS, SPLIT)), expected, 1e-6)
