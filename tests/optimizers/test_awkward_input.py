import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_auto,
    lydia_free,
    lydia_soap,
)
from tests.helpers import (
    OPTIMIZERS,
    WITH_POSITION,
    bowl,
    inertia,
    last,
    lydia_chain,
    train,
)

FORMS = {
    "lydia": lydia,
    "heavy_ball": functools.partial(lydia, nesterov=False),
    "unnormalized": functools.partial(lydia, normalize=False, restart=True),
    "free": lydia_free,
    "adam": lydia_adam,
    "soap": lydia_soap,
    "auto": lydia_auto,
    "chain": lydia_chain,
}
every_form = pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
both = pytest.mark.parametrize("make", [lydia, lydia_free])
every_optimizer = pytest.mark.parametrize("make", OPTIMIZERS)
X0 = (1.0, -2.0, 0.5)


@pytest.mark.slow
@every_form
def test_start_at_the_minimum_stays_and_follows_when_it_moves(make):
    x0, optimizer = jnp.array(X0), make(0.05)
    still = train(optimizer, lambda x: bowl(x - x0), x0, 5, exact=True)
    np.testing.assert_array_equal(still.params, np.tile(x0, (5, 1)))
    chex.assert_tree_all_finite(still.state)
    moved = train(optimizer, bowl, x0, 50, exact=True, state=last(still.state))
    assert bowl(last(moved.x)) < 0.1 * bowl(x0)
    # A metric remembers the gradients of 0.
    if make not in (lydia_adam, lydia_soap, lydia_auto):
        np.testing.assert_allclose(
            moved.x, train(optimizer, bowl, x0, 50, exact=True).x
        )


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("normalize", [True, False])
def test_a_loss_under_f_min_from_the_start_gives_lydia_free(exact, normalize):
    optimizer = lydia(0.05, normalize=normalize)
    run = train(optimizer, lambda x: bowl(x) - 70, jnp.array(X0), 60, exact=exact)
    free = train(lydia_free(0.05), bowl, jnp.array(X0), 60)
    np.testing.assert_allclose(run.x, free.x, atol=1e-14)


@pytest.mark.parametrize("form", ["lydia", "heavy_ball", "unnormalized"])
@pytest.mark.parametrize("f_min", [0.3, 100.0])
def test_a_wrong_f_min_still_gives_an_accelerated_run(form, f_min):
    def fn(x):
        return jnp.sum(jnp.logspace(-3, 0, 10) * x**2) / 2

    run = train(FORMS[form](1.0, f_min), fn, jnp.ones(10), 500)
    descent = train(optax.sgd(1.0), fn, jnp.ones(10), 500, iterate=lambda _, x: x)
    assert fn(last(run.x)) < 1e-3 * fn(last(descent.x))


def test_a_bound_that_is_exact_to_rounding_keeps_the_papers_rule():
    run = train(lydia(0.05, f_min=-7.0), lambda x: bowl(x) - 7, jnp.array(X0), 400)
    np.testing.assert_array_equal(run.state.E0, run.state.E0[0])


@every_form
def test_schedule_from_zero_to_zero_stands_still_at_both_ends(make):
    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.05, 10, 300)
    run = train(make(schedule), bowl, jnp.array(X0), 310)
    chex.assert_tree_all_finite(run)
    np.testing.assert_array_equal(run.params[0], X0)
    np.testing.assert_array_equal(run.params[-1], run.params[299])
    assert bowl(last(run.x)) < 1e-2


@pytest.mark.parametrize("form", ["lydia", "heavy_ball", "unnormalized"])
def test_one_bad_loss_does_not_poison_the_run(form):
    optimizer, x0 = FORMS[form](0.05), jnp.array(X0)

    @jax.jit
    def run(bad, when):
        def step(carry, k):
            x, state = carry
            value = jnp.where(k == when, bad, bowl(x))
            updates, state = optimizer.update(jax.grad(bowl)(x), state, x, value=value)
            return (x + updates, state), state

        return jax.lax.scan(step, (x0, optimizer.init(x0)), jnp.arange(200))

    for bad, when in itertools.product((np.nan, np.inf, -np.inf), (0, 5)):
        (x, state), states = run(bad, when)
        chex.assert_tree_all_finite(states)
        assert bowl(eval_params(state, x)) < 1e-2
        assert inertia(states).momentum[-20:].max() > 0.9


@pytest.mark.slow
@every_form
def test_none_empty_scalar_complex_and_mixed_leaves(make):
    x0 = {
        "none": None,
        "empty": jnp.zeros((0, 2)),
        "scalar": jnp.array(2.0, "float64"),
        "complex": jnp.array([1 + 2j], "complex64"),
        "half": jnp.ones(2, "bfloat16"),
    }

    def fn(x):
        return sum(
            jnp.sum(jnp.abs(leaf) ** 2).astype(float) for leaf in jax.tree.leaves(x)
        )

    run = train(make(0.2), fn, x0, 200, exact=True)
    chex.assert_trees_all_equal_dtypes(last(run.x), x0)
    assert fn(last(run.x)) < 1e-2


@both
def test_a_complex_leaf_moves_like_its_two_real_parts(make):
    def fn(z):
        return bowl(z.real) + 0.5 * bowl(z.imag - 1)

    z0 = jnp.array(X0) * (1 + 2j)
    whole = train(make(0.05, state_dtype=jnp.float64), fn, z0, 30).x
    parts = train(make(0.05), lambda p: fn(p[0] + 1j * p[1]), (z0.real, z0.imag), 30).x
    np.testing.assert_allclose(whole, parts[0] + 1j * parts[1], atol=1e-12)


@every_optimizer
def test_a_tree_without_leaves_only_counts(make):
    optimizer = make(0.1)
    updates, state = optimizer.update({}, optimizer.init({}), {}, value=1.0)
    assert updates == {} and optax.tree.get(state, "count", 1) == 1


@pytest.mark.device
@pytest.mark.rounding
@both
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_sums_of_half_precision_leaves_do_not_overflow(make, dtype, float32):
    x, optimizer = jnp.full(100_000, 64.0, dtype), make(0.5)
    value = 100_000 * 64.0**2 / 2
    updates, state = optimizer.update(x, optimizer.init(x), x, value=value)
    np.testing.assert_allclose(state.energy, value, rtol=1e-5)
    chex.assert_tree_all_finite(updates)


@pytest.mark.rounding
@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_runs_can_be_differentiated_and_batched(dtype, float32):
    def slopes(dtype):
        def loss(rate):
            run = train(lydia_free(rate), lambda x: x @ x, jnp.ones(4, dtype), 5)
            return last(run.x).astype("float32").sum()

        return jax.vmap(jax.grad(loss))(jnp.array([0.01, 0.05]))

    np.testing.assert_allclose(slopes(dtype), slopes("float32"), rtol=0.05)


@pytest.mark.rounding
def test_a_wide_loss_keeps_its_digits_beside_narrow_parameters():
    x, optimizer = jnp.ones(1, "float32"), lydia(0.1, f_min=1e9)
    state = optimizer.update(x, optimizer.init(x), x, value=jnp.float64(1e9 + 0.5))[1]
    assert (state.E0, state.E0.dtype) == (0.5, jnp.float32)


@pytest.mark.slow
@pytest.mark.device
@every_form
def test_params_and_state_can_be_donated_together(make):
    optimizer, x = make(0.05), jnp.array(X0)
    expected = train(optimizer, bowl, x, 3).params[-1]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x, state):
        updates, state = optimizer.update(jax.grad(bowl)(x), state, x, value=bowl(x))
        return x + updates, state

    state = optimizer.init(x)
    for _ in range(3):
        x, state = step(x, state)
    np.testing.assert_allclose(x, expected)


@pytest.mark.slow
@pytest.mark.parametrize("make", [*list(FORMS.values())[:-2]])
def test_count_stops_at_the_limit_of_int32(make):
    optimizer, limit = make(0.05), np.iinfo(np.int32).max
    _, params, state = last(train(optimizer, bowl, jnp.array(X0), 3))
    old = optax.tree.set(state, count=jnp.int32(limit - 1))
    late = train(optimizer, bowl, params, 5, state=old)
    np.testing.assert_array_equal(inertia(late.state).count, limit)
    np.testing.assert_array_equal(
        late.x, train(optimizer, bowl, params, 5, state=state).x
    )


@pytest.mark.slow
@every_form
def test_gradient_through_a_run_matches_finite_differences(make):
    @jax.jit
    @jax.value_and_grad
    def outcome(rate):
        return bowl(last(train(make(rate), bowl, jnp.array(X0), 12, exact=True).x))

    expected = (outcome(0.03 + 1e-7)[0] - outcome(0.03 - 1e-7)[0]) / 2e-7
    np.testing.assert_allclose(outcome(0.03)[1], expected, rtol=1e-5)


@pytest.mark.slow
@every_form
def test_gradient_through_a_converged_run_is_finite(make, float32):
    def outcome(rate, x0):
        return last(train(make(rate), lambda x: x**2 / 2, x0, 200, exact=True).x) ** 2

    # A step of 1 lands on the minimum exactly, and the others underflow towards it.
    rates, starts = (
        jnp.array([1.0, 1.0, 0.9, 0.9, 0.0]),
        jnp.array([1.0, 0.0, 1.0, 1e-12, 1.0]),
    )
    chex.assert_tree_all_finite(jax.jit(jax.vmap(jax.grad(outcome)))(rates, starts))


@functools.cache
def mean_and_slope(make, shape):
    """The mean of a leaf after four steps, and its derivative in the rate."""

    def outcome(rate, x0):
        run = train(make(rate), lambda x: jnp.sum(jnp.cosh(x) - 1), x0, 4)
        return last(run.x).mean()

    return jax.jit(jax.value_and_grad(outcome))(0.1, np.ones(shape))


# All take their sums by the same code, which has a way for each of these shapes.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        *((lydia, shape) for shape in [(7,), (65_537,), (65_536,), (256, 256)]),
        (lydia_free, (65_536,)),
        (lydia_adam, (256, 256)),
    ],
)
def test_leaves_of_any_size_step_and_differentiate_alike(make, shape):
    np.testing.assert_allclose(mean_and_slope(make, shape), mean_and_slope(make, ()))


@pytest.mark.slow
@every_form
def test_init_takes_shapes_in_place_of_arrays(make):
    optimizer, x0 = make(0.05), jnp.array(X0)
    state = optimizer.init(jax.ShapeDtypeStruct(x0.shape, x0.dtype))
    np.testing.assert_allclose(
        train(optimizer, bowl, x0, 9, state=state).x, train(optimizer, bowl, x0, 9).x
    )


@pytest.mark.slow
@pytest.mark.parametrize("when", [0, 5])
def test_a_bad_loss_does_not_poison_the_rate_of_lydia_auto(when):
    optimizer, w = lydia_auto(), jnp.eye(2)

    def rates(bad):
        def step(carry, k):
            (x, state), value = carry, jnp.where(k == when, bad, 0.01)
            updates, state = optimizer.update(w, state, x, value=value)
            return (x + updates, state), state.rate

        return jax.lax.scan(step, (w, optimizer.init(w)), jnp.arange(9))[1]

    good, *others = jax.vmap(rates)(jnp.array([0.01, np.nan, np.inf, -np.inf]))
    for found in others:
        assert 0 <= found[when] <= good.max() < 0.005
        # A first value that is missing counts as 0 in the mean of these nine.
        np.testing.assert_allclose(found[-1], good[-1], rtol=1e-3 if when else 0.12)


def test_lydia_auto_survives_a_zero_gradient_and_the_limit_of_int32():
    optimizer, limit = lydia_auto(), np.iinfo(np.int32).max
    state = optax.tree.set(optimizer.init(jnp.eye(2)), count=jnp.int32(limit - 1))
    run = train(optimizer, lambda w: 0 * w.sum(), jnp.eye(2), 3, state=state)
    chex.assert_tree_all_finite(run)
    np.testing.assert_array_equal(run.state.count, limit)


def test_a_missing_loss_points_to_lydia_free():
    x, optimizer = jnp.ones(2), lydia(0.1)
    with pytest.raises(TypeError, match="lydia_free"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="scalar"):
        optimizer.update(x, optimizer.init(x), x, value=x)


@pytest.mark.parametrize("make", [*WITH_POSITION, lydia_auto])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learning_rate": -0.1}, "learning_rate"),
        ({"learning_rate": np.nan}, "learning_rate"),
        ({"learning_rate": "0.1"}, "learning_rate"),
        ({"learning_rate": 0.1, "weight_decay": -1.0}, "weight_decay"),
        ({"learning_rate": 0.1, "state_dtype": jnp.int32}, "state_dtype"),
    ],
)
def test_a_bad_argument_is_named(make, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make(**options)


@pytest.mark.parametrize("make", [*WITH_POSITION, lydia_auto])
@pytest.mark.parametrize(
    ("params", "words"),
    [
        (None, "needs the current params"),
        ({"b": np.ones(2)}, "match"),
        ({"a": 1.0}, "match"),
    ],
)
def test_missing_and_mismatched_params_say_so(make, params, words):
    grads, optimizer = {"a": jnp.ones(2)}, make(0.1)
    with pytest.raises(ValueError, match=words):
        optimizer.update(grads, optimizer.init(grads), params, value=1.0)
