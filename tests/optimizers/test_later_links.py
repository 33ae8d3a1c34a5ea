"""Whatever follows an optimizer that reads its iterate back, it finds SciPy's minimum."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_free,
    lydia_preconditioned,
    lydia_soap,
    prox,
)
from tests.helpers import inertia, last, train
from tests.optimizers.sets import (
    SETS,
    SMOOTHNESS,
    START,
    full,
    loss,
    minimum,
    minimum_with,
)

STEPS = 1500


def falling(rate):
    return optax.linear_schedule(rate, 0.0, STEPS)


# Each takes the step size 1/L, over the largest later factor, and the minimum.
PLAIN = {
    "lydia": lambda s, f_min: lydia(s, f_min),
    "lydia with a lower bound": lambda s, f_min: lydia(s),
    "lydia_free": lambda s, f_min: lydia_free(s),
}
PRECONDITIONED = {
    "lydia_adam": lambda s, f_min: lydia_adam(falling(s / 20)),
    "lydia_soap": lambda s, f_min: lydia_soap(falling(s / 20)),
    "lydia_preconditioned": lambda s, f_min: lydia_preconditioned(
        falling(s / 20), optax.scale_by_rms(0.999, bias_correction=True)
    ),
}
HEAVY_BALL = {"heavy ball": lambda s, f_min: lydia(s, f_min, nesterov=False)}
ALL = PLAIN | PRECONDITIONED | HEAVY_BALL


def as_link(project):
    def change(updates, params):
        return optax.tree.sub(project(optax.apply_updates(params, updates)), params)

    return optax.stateless(change)


def in_the_loop(optimizer, project, iterate=eval_params):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        params = project(optax.apply_updates(params, updates))
        return (params, state), iterate(state, params)

    return jax.lax.scan(step, (START, optimizer.init(START)), length=STEPS)[1]


def assert_all_inside(points, project):
    chex.assert_trees_all_close(jax.vmap(project)(points), points, rtol=0, atol=1e-13)


def cases(optimizers, links, quick):
    return [
        pytest.param(
            name, link, marks=() if (name, link) in quick else pytest.mark.slow
        )
        for name in optimizers
        for link in links
    ]


@pytest.mark.parametrize(
    ("name", "where"), cases(PLAIN, SETS, [("lydia", "box"), ("lydia_free", "simplex")])
)
def test_the_constrained_minimum_is_reached_from_inside_the_set(name, where):
    project, optimizer = SETS[where][0], PLAIN[name](1 / SMOOTHNESS, minimum(where))
    chained = train(optax.chain(optimizer, as_link(project)), loss, START, STEPS).x
    for points in (chained, in_the_loop(optimizer, project)):
        assert_all_inside(points, project)
        assert loss(last(points)) == pytest.approx(minimum(where), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "where"), cases(PRECONDITIONED, SETS, [("lydia_adam", "non_negative")])
)
def test_the_preconditioned_ones_do_as_well_as_adam_inside_a_set(name, where):
    project = SETS[where][0]
    points = in_the_loop(PRECONDITIONED[name](1 / SMOOTHNESS, None), project)
    adam = in_the_loop(optax.adam(falling(0.05)), project, lambda _, params: params)
    assert_all_inside(points, project)
    assert loss(last(points)) <= 1.1 * loss(last(adam))


FACTORS = {
    "2": {"b": 2, "w": 2},
    "10": {"b": 10, "w": 10},
    "0.3": {"b": 0.3, "w": 0.3},
    "2 and 1": {"b": 2, "w": 1},
    "0.5 and 3": {"b": 0.5, "w": 3},
    "0 and 2": {"b": 0, "w": 2},
    "3 and 0": {"b": 3, "w": 0},
}


@pytest.mark.parametrize(
    ("name", "which"), cases(ALL, FACTORS, [("lydia", "2"), ("lydia_free", "0 and 2")])
)
def test_a_factor_for_each_leaf_leads_to_the_same_minimum(name, which):
    factors = FACTORS[which]
    f_min = minimum_with(factors)
    optimizer = ALL[name](1 / SMOOTHNESS / max(1, *factors.values()), f_min)
    link = optax.stateless(
        lambda updates, _: jax.tree.map(jnp.multiply, factors, updates)
    )
    run = train(optax.chain(optimizer, link), loss, START, STEPS)
    assert loss(last(run.x)) - f_min < 1e-4 * (loss(START) - f_min)


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) for n in ALL])
@pytest.mark.parametrize(
    "link",
    [
        optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, STEPS)),
        contrib.reduce_on_plateau(0.5, 50),
    ],
    ids=["schedule", "plateau"],
)
def test_a_falling_factor_leads_to_the_same_minimum(name, link):
    f_min = minimum_with({"b": 1, "w": 1})
    optimizer = optax.chain(ALL[name](1 / SMOOTHNESS, f_min), link)
    run = train(optimizer, loss, START, STEPS)
    assert loss(last(run.x)) - f_min < 1e-4 * (loss(START) - f_min)


@pytest.mark.parametrize("name", ["lydia", "lydia_adam"])
def test_a_factor_of_0_stops_eval_params(name):
    stop = optax.scale_by_schedule(lambda count: jnp.where(count < 10, 1.0, 0.0))
    run = train(optax.chain(ALL[name](0.05, 0.0), stop), loss, START, 80)
    chex.assert_trees_all_equal(last(run.x), jax.tree.map(lambda a: a[9], run.params))


@pytest.mark.rounding
@pytest.mark.parametrize(
    ("dtype", "state_dtype"),
    [
        ("float32", None),
        ("bfloat16", None),
        ("bfloat16", "float32"),
        ("float32", "bfloat16"),
    ],
)
@pytest.mark.parametrize(
    "make", [lydia, lydia_adam, functools.partial(lydia_free, prox=prox.l1(0.1))]
)
def test_a_frozen_leaf_keeps_its_bits(make, dtype, state_dtype):
    start = {"b": jnp.array([0.1, 0.0], dtype), "w": jnp.ones((5, 2), dtype)}
    optimizer = make(0.05, weight_decay=0.1, state_dtype=state_dtype)
    run = train(
        optax.chain(optimizer, optax.freeze({"b": True, "w": False})), loss, start, 60
    )
    np.testing.assert_array_equal(run.x["b"], np.tile(start["b"], (60, 1)))
    assert loss(last(run.x)) < loss(start) / 2


@pytest.mark.parametrize(
    "name",
    [n if n == "lydia_adam" else pytest.param(n, marks=pytest.mark.slow) for n in ALL],
)
def test_an_edit_stands_and_adds_no_velocity(name):
    optimizer = ALL[name](0.1 / SMOOTHNESS, 0.0)
    x, params, state = last(train(optimizer, loss, START, 10))
    edited = optax.tree.add(params, full(50.0))
    lead, edited_lead = (
        optax.tree.norm(optax.tree.sub(p, eval_params(state, p)))
        for p in (params, edited)
    )
    assert edited_lead <= lead * (1 + 1e-9)
    # Without a gradient, only the velocity moves the run.
    zeros = optax.tree.zeros_like(params)
    coast, _ = optimizer.update(zeros, state, edited, value=0.0)
    last_step = optax.tree.norm(optax.tree.sub(x, inertia(state).prev_params))
    assert optax.tree.norm(coast) <= last_step * (1 + 1e-9)


@pytest.mark.parametrize("name", ["lydia_adam", "lydia_free"])
def test_good_weights_that_are_loaded_into_a_run_stay_good(name):
    good = last(train(lydia_free(1 / SMOOTHNESS), loss, START, 500).x)
    optimizer = ALL[name](0.1 / SMOOTHNESS, 0.0)
    state = last(train(optimizer, loss, full(3.0), 3).state)
    run = train(optimizer, loss, good, 3, state=state)
    assert loss(last(run.x)) - loss(good) < 0.01 * loss(full(3.0))
