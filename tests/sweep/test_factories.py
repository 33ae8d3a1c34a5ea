"""Factories that cannot be traced, and optimizers that need more than a gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, sweep
from tests.helpers import bowl, train

START = np.ones(3)
BOWL = Problem(bowl, START)


def last_loss(optimizer, loss, x0, steps):
    run = train(
        optimizer, loss, x0, steps, exact=True, iterate=lambda _, params: params
    )
    return loss(run.x[-1])


def warmed_up(step_size, weight_decay=0.0):
    schedule = optax.warmup_cosine_decay_schedule(0.0, step_size, 10, 200)
    return optax.adamw(schedule, weight_decay=weight_decay)


def test_a_schedule_that_is_built_from_the_step_size_runs_with_advice():
    sizes, decays = [0.01, 0.1], [0.0, 0.5]
    options = {"methods": [warmed_up], "grid": {"weight_decay": decays}}
    with pytest.warns(UserWarning, match="faster.*schedule=") as warned:
        result = sweep(BOWL, sizes, num_steps=30, **options)
    expected = [
        [last_loss(warmed_up(s, d), bowl, START, 30) for d in decays] for s in sizes
    ]
    np.testing.assert_allclose(result.last_loss[0, 0], expected)
    assert len(warned) == 1


def test_under_schedule_it_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="with schedule=, which traces its step size"):
        sweep(BOWL, 0.1, methods=[warmed_up], num_steps=30, schedule="warmup_decay")


def test_another_error_does_not_blame_the_tracing():
    def twice(s):
        return optax.chain(optax.scale_by_adam(), optax.adam(s))

    with pytest.raises(ValueError, match="several values called 'count'") as error:
        sweep(BOWL, 0.1, methods=[twice], num_steps=1, watch=["count"])
    assert "trace" not in str(error.value)


@pytest.mark.parametrize("opaque", [False, True])
def test_normalize_beside_sam_is_not_taken_for_it(opaque):
    def sam(s):
        adversary = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
        return optax.contrib.sam(optax.sgd(s), adversary, opaque_mode=opaque)

    def factory(s):
        return optax.chain(optax.contrib.normalize(), sam(s))

    optimizer, x = sam(0.1), START
    state = optimizer.init(x)
    for _ in range(6):
        gradient = jax.grad(bowl)(x)
        updates, state = optimizer.update(
            gradient / jnp.linalg.norm(gradient),
            state,
            x,
            grad_fn=lambda x, _: jax.grad(bowl)(x),
        )
        x = x + updates
    result = sweep(BOWL, 0.1, methods=[factory], num_steps=6)
    np.testing.assert_allclose(result.last_loss.item(), bowl(x))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def backtracking():
    search = optax.scale_by_backtracking_linesearch(15, store_grad=True)
    return optax.chain(optax.sgd(0.01), search)


def optaxs_own_loop(optimizer, steps, reuses):
    """The last loss on Rosenbrock's function, and how often that was evaluated."""
    calls = []

    def loss(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x)

    @jax.jit
    def step(x, state):
        if reuses:
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return x + updates, state

    x = jnp.array([-1.2, 1.0])
    state = jax.tree.map(lambda a: jnp.asarray(a).astype(a.dtype), optimizer.init(x))
    for _ in range(steps):
        x, state = step(x, state)
    jax.effects_barrier()
    return rosenbrock(x), len(calls)


@pytest.mark.parametrize(
    ("make", "reuses"),
    [
        (lambda: optax.lbfgs(), True),
        (backtracking, True),
        (lambda: optax.chain(optax.lbfgs(), optax.scale(0.5)), False),
        (lambda: optax.chain(optax.lbfgs(), optax.clip(0.05)), False),
    ],
    ids=["zoom", "backtracking", "scaled", "clipped"],
)
def test_a_line_searchs_last_evaluation_is_reused_if_the_step_ends_there(make, reuses):
    problem = Problem(rosenbrock, np.array([-1.2, 1.0]))
    result = sweep(problem, methods=[make], num_steps=20)
    loss, evaluations = optaxs_own_loop(make(), 20, reuses)
    np.testing.assert_allclose(result.last_loss.item(), loss, rtol=1e-6)
    assert result.last_evaluations.item() == evaluations


def test_a_noisy_loss_is_evaluated_anew():
    def counts(**noise):
        problem = Problem(
            lambda x, y: rosenbrock(x) + y.mean(), np.zeros(2), args=(np.zeros(4),)
        )
        result = sweep(problem, methods=[lambda: optax.lbfgs()], num_steps=5, **noise)
        return result.last_evaluations.item()

    assert counts(batch_size=2, record=2) == counts() + 4
