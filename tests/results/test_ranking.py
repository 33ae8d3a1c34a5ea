"""No false winner."""

import math

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Status, SweepResult, sweep
from tests.helpers import bowl


@pytest.mark.parametrize("x64", [True, False])
def test_a_loss_under_f_min_is_flagged_and_ranked_by_itself(x64, tmp_path, request):
    x64 or request.getfixturevalue("float32")
    problem = Problem(lambda x: jnp.exp(x) - 20 * x, 0.0)
    with pytest.warns(UserWarning, match="f_min"):
        result = sweep(problem, [0.001, 0.01, 0.15], methods="gd", num_steps=200)
    assert Status.CONVERGED not in result.status
    assert result.best().item() == 0.01
    assert result.best("loss").item() == pytest.approx(20 - 20 * math.log(20))
    result.save(tmp_path / "sweep.npz")
    assert "under f_min" in str(SweepResult.load(tmp_path / "sweep.npz"))


def test_rounding_under_a_true_minimum_is_not_flagged(float32):
    result = sweep("diabetes_least_squares", 0.2, methods="lydia_free", num_steps=2000)
    assert result.loss.min() <= np.float32(result.f_min[0])
    assert result.status.item() == Status.CONVERGED


def test_a_run_that_touches_tol_and_leaves_has_not_reached_it():
    # The step size 1 lands on the minimum at once, and the momentum carries it away.
    result = sweep(
        Problem(lambda x: x**2 / 2, 1.0),
        [1.0, 0.25],
        methods={
            "ball": lambda s: optax.sgd(s, momentum=jnp.where(s > 0.5, 0.99, 0.0))
        },
        num_steps=60,
    )
    assert result.gap[0, 0, 0, 1] == 0 and result.last_gap[0, 0, 0] > 1e-3
    assert (result.best().item(), result.best("steps").item()) == (0.25, 25)


@pytest.mark.parametrize("direction", ["lowest", "highest"])
def test_a_nan_metric_never_wins(direction):
    sign = 1 if direction == "lowest" else -1
    problem = Problem(
        jnp.square,
        1.0,
        metrics=lambda x: {"root": sign * jnp.sqrt(x), "never": x * jnp.nan},
    )
    options = {"methods": "gd", "num_steps": 1, "keep_params": True}
    result = sweep(problem, [0.9, 0.3, 0.1], **options, **{direction: "root"})
    assert np.isnan(result.last_metrics["root"][0, 0, 0])
    assert result.best().item() == 0.3
    hopeless = sweep(problem, [0.9, 0.3, 0.1], **options, **{direction: "never"})
    assert np.isnan(hopeless.best()).all() and "never ends as NaN" in str(hopeless)
    assert hopeless.best_params == {"square": {"gd": None}}


def test_without_f_min_a_blow_up_is_still_diverged():
    problem = Problem(lambda x: bowl(x) - 7.0, np.ones(3), None)
    result = sweep(problem, [0.01, 0.1, 0.21], methods="gd", num_steps=100)
    assert result.status[0, 0].tolist() == [*[Status.MAX_STEPS] * 2, Status.DIVERGED]
    assert result.best().item() == 0.1


def test_a_run_is_judged_by_its_own_seeds_start():
    def init(key):
        return 10.0 ** (3 * optax.tree.random_like(key, jnp.zeros(())))

    problem = Problem(jnp.square, init=init)
    result = sweep(problem, [1e-3, 0.25], methods="gd", num_steps=11, seeds=5)
    assert result.first_loss.max() > 1e4 * result.first_loss.min()
    assert result.status[0, 0].tolist() == [
        [Status.MAX_STEPS] * 5,
        [Status.CONVERGED] * 5,
    ]
