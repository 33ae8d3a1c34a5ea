"""`lydia_auto` and `lydia_soap` under constraints, beside a tuned Adam under the same."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import eval_params, lydia_auto, lydia_soap
from optax_lydia._optimizers.auto import landing
from tests.helpers import last, train
from tests.optimizers import constrained, frozen
from tests.optimizers.constrained import ON_ENTRIES, ON_NORMS, best_loss, trained

pytestmark = pytest.mark.usefixtures("float32")
TASKS = ON_ENTRIES | ON_NORMS
QUICK = ("non-negative least squares", "l2 ball")
each_task = pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in TASKS],
)


@functools.cache
def bound(name):
    """Rounding alone moves a held-out loss after minibatches by some percent."""
    is_tight = name in ON_ENTRIES and TASKS[name].held_out is None
    return (1.05 if is_tight else 1.1) * constrained.tuned_adam(TASKS[name])


@each_task
def test_lydia_auto_does_as_well_as_a_tuned_adam(name):
    task = TASKS[name]
    params, state = trained(task, lydia_auto(total_steps=task.steps))
    assert task.score(params) <= bound(name)
    if name != "unit rows":  # That set is not convex.
        average = eval_params(state, params)
        chex.assert_trees_all_close(task.project(average), average, rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in TASKS if "classifier" not in name][::2]
)
def test_so_does_lydia_soap(name):
    assert best_loss(TASKS[name], lydia_soap, [1e-3, 3e-3, 1e-2]) <= bound(name)


def test_pinned_entries_are_found_without_momentum_too():
    task = TASKS["non-negative least squares"]
    params, _ = trained(task, lydia_auto(total_steps=task.steps, max_momentum=0.0))
    assert task.score(params) <= bound("non-negative least squares")


@functools.cache
def frozen_error():
    return jax.jit(functools.partial(frozen.error, lydia_auto()))


@pytest.mark.parametrize("is_held_at_0", [False, True])
@pytest.mark.parametrize("name", frozen.TRAINED)
def test_a_partly_frozen_matrix_ends_within_twice_adams_error(name, is_held_at_0):
    if is_held_at_0 and name == "a 256th of the entries":
        pytest.xfail("A start of almost 0 needs a gain that rare rows cannot raise.")
    is_trained = frozen.TRAINED[name]
    start = np.where(is_trained | ~np.bool_(is_held_at_0), frozen.START, 0)
    error = frozen_error()(is_trained, start)
    assert error < 2 * frozen.tuned_adam(is_trained, start)


SQUARES = constrained.least_squares(lambda w: w)


def squares(w):
    return SQUARES.loss(w, *SQUARES.data)


def test_an_entry_that_is_pinned_from_the_start_leaves_when_its_gradient_turns():
    optimizer = optax.chain(lydia_auto(), optax.keep_params_nonnegative())

    def towards(target):
        return lambda w: jnp.sum((w - target) ** 2)

    first = jnp.array([[-1.0, 0.5], [0.5, -1.0]])
    _, w, state = last(train(optimizer, towards(first), jnp.zeros((2, 2)), 200))
    np.testing.assert_array_equal(jnp.diag(w), 0)
    run = train(optimizer, towards(0.5), w, 600, state=state)
    np.testing.assert_allclose(last(run.x), 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("link", "dtype"),
    [
        (optax.identity(), "float32"),
        (optax.identity(), "bfloat16"),
        (optax.scale_by_schedule(lambda k: 0.3 + 0.2 * jnp.sin(k)), "float32"),
        (optax.clip_by_global_norm(1e-3), "float32"),
        (optax.ema(0.5), "float32"),
        (optax.apply_every(4), "float32"),
    ],
    ids=["alone", "bfloat16", "schedule", "clip", "ema", "apply_every"],
)
def test_no_rounding_factor_or_short_delay_counts_as_a_constraint(link, dtype):
    optimizer = optax.chain(lydia_auto(weight_decay=0.1), link)
    run = train(optimizer, squares, jnp.array(SQUARES.start, dtype), 200)
    assert run.state[0].landing.deflections.max() < landing.MOST_STEPS


@pytest.mark.parametrize("make", [lydia_auto, functools.partial(lydia_soap, 0.01)])
def test_a_state_of_zeros_starts_afresh(make):
    optimizer = make()
    _, params, state = last(train(optimizer, squares, SQUARES.start, 10))
    reset = train(
        optimizer, squares, params, 40, state=jax.tree.map(jnp.zeros_like, state)
    )
    np.testing.assert_allclose(
        reset.x, train(optimizer, squares, params, 40).x, atol=1e-5
    )


@pytest.mark.parametrize("make", [lydia_auto, functools.partial(lydia_soap, 0.01)])
@pytest.mark.parametrize("rows", [3, 40])
def test_a_resized_leaf_is_named_with_the_remedy(make, rows):
    optimizer, params = make(), {"head": jnp.ones((10, 6)), "other": jnp.ones((6, 100))}

    def resized(leaf):
        return jnp.resize(leaf, (rows, 6)) if leaf.shape == (10, 6) else leaf

    state = optax.tree_map_params(optimizer, resized, optimizer.init(params))
    params = jax.tree.map(resized, params)
    with pytest.raises(
        ValueError, match=r"leaf \['head'\] has another shape.*new state"
    ):
        optimizer.update(params, state, params)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1 / 12, 1])
def test_weight_decay_does_not_hold_back_the_gains_of_a_small_start(size):
    task = constrained.classifier(lambda w: w)
    task = task._replace(start=optax.tree.scale(size, task.start))
    adamw = functools.partial(optax.adamw, weight_decay=0.1)
    params, _ = trained(task, lydia_auto(total_steps=task.steps, weight_decay=0.1))
    assert task.score(params) <= 1.1 * best_loss(task, adamw, [0.003, 0.01, 0.03])


@pytest.mark.parametrize("share", [1.0, 0.9])
def test_entries_that_are_released_take_no_leap(share):
    is_frozen = np.random.default_rng(0).random(SQUARES.start.shape) < share

    def freeze(updates, count, params=None):
        return jnp.where(is_frozen & (count < 100), 0, updates), count + 1

    link = optax.GradientTransformation(lambda _: jnp.int32(0), freeze)
    held = train(optax.chain(lydia_auto(), link), squares, SQUARES.start, 130).params
    free = train(lydia_auto(), squares, SQUARES.start, 130).params
    steps = (np.abs(np.diff(path, axis=0))[:, is_frozen] for path in (held, free))
    assert next(steps).max() < 3 * next(steps).max()
