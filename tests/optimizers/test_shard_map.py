"""A user's own sweep inside `jax.shard_map`, with a learning rate for each shard."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

from optax_lydia import eval_params, lydia, lydia_auto, lydia_free, prox
from optax_lydia._optimizers.nag import nag
from tests.helpers import OPTIMIZERS, lydia_chain

START = {
    "w": np.array([[1.0, 0.3], [-2.0, 1.0], [0.5, -0.7]]),
    "b": np.array([0.2, -0.4]),
    "c": np.array([0.1, 0.6]),
}
RATES = np.array([0.01, 0.03])
MAKERS = {make.__name__: make for make in OPTIMIZERS} | {
    "heavy ball": functools.partial(lydia, nesterov=False),
    "unnormalized": functools.partial(lydia, normalize=False, weight_decay=0.1),
    "prox": functools.partial(lydia_free, prox=prox.l1(0.1)),
    "nag": functools.partial(nag, restart=True),
    "unrotated": functools.partial(lydia_auto, rotate=False),
    "auto, decay": lambda rate: lydia_auto(weight_decay=rate),
    "auto, fixed rate": lambda rate: lydia_auto(0.01, weight_decay=rate),
}


def loss(params):
    return jnp.sum((params["w"] - params["b"]) ** 2 + jnp.cosh(params["c"]))


def trained(optimizer, params, state):
    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (params, state), length=5)
    return eval_params(state, params)


def on_shards(run, kind=AxisType.Auto):
    mesh = jax.make_mesh((2,), ("rates",), (kind,))
    spec = jax.P("rates")

    def of_shard(rates):
        return jax.tree.map(lambda leaf: leaf[None], run(rates[0]))

    mapped = jax.shard_map(of_shard, mesh=mesh, in_specs=spec, out_specs=spec)
    return functools.partial(
        mapped, jax.device_put(RATES, jax.NamedSharding(mesh, spec))
    )


def varying_start():
    return jax.lax.pcast(jax.tree.map(jnp.asarray, START), "rates", to="varying")


def run_on_a_shard(make, rate):
    optimizer, params = make(rate), varying_start()
    return trained(optimizer, params, optimizer.init(params))


@pytest.mark.parametrize("name", MAKERS)
def test_init_and_a_scanned_update_pass_the_check_of_types(name):
    run = functools.partial(run_on_a_shard, MAKERS[name])
    jax.jit(on_shards(run, AxisType.Explicit)).lower()


@pytest.mark.parametrize(
    "make", [make for make in OPTIMIZERS if make is not lydia_chain]
)
def test_the_state_may_be_made_before_the_start_varies(make):
    def run(rate):
        return trained(make(rate), varying_start(), make(rate).init(START))

    jax.eval_shape(on_shards(run))


@pytest.mark.parametrize(
    "name",
    [n if n == "lydia" else pytest.param(n, marks=pytest.mark.slow) for n in MAKERS],
)
def test_each_shard_takes_the_steps_of_its_rate_alone(name):
    make = MAKERS[name]
    found = jax.jit(on_shards(functools.partial(run_on_a_shard, make)))()

    def alone(rate):
        return trained(make(rate), START, make(rate).init(START))

    expected = jax.lax.map(alone, RATES)
    chex.assert_trees_all_close(jax.device_get(found), expected, atol=1e-7)
