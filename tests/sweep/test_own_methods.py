"""A researcher's own method: its iterate, its scalars, its evaluations and its profile."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, SweepResult, eval_params, lydia_auto, lydia_free, sweep
from tests.helpers import DATA, bowl, train

BOWL = Problem(bowl, np.ones(3))
STEEP = Problem(lambda x: bowl(x) + jnp.sum(x**4), np.full(3, 0.1), name="steep")


class OwnState(NamedTuple):
    k: Any
    lead: Any  # the look-ahead point minus the iterate

    def eval_params(self, params):
        return optax.tree.sub(params, self.lead)


def own_nag(s):
    def update(grads, state, params):
        k = state.k + 1
        moved = optax.tree.add_scale(state.lead, -s, grads)
        lead = optax.tree.scale(k / (k + 3.1), moved)
        return optax.tree.add_scale(lead, -s, grads), OwnState(k, lead)

    return optax.GradientTransformation(
        lambda params: OwnState(0, optax.tree.zeros_like(params)), update
    )


def test_a_copy_of_nag_is_read_at_its_iterate():
    result = sweep(BOWL, 0.01, methods=["nag", own_nag], num_steps=30)
    np.testing.assert_allclose(result.gap[0, 1], result.gap[0, 0], rtol=1e-9)


def test_eval_params_reads_an_own_iterate_in_a_part_of_the_tree():
    def loss(params):
        return bowl(params["a"]) + bowl(params["b"])

    parts = {"a": own_nag(0.01), "b": optax.sgd(0.01)}
    optimizer = optax.partition(parts, {"a": "a", "b": "b"})
    both = train(optimizer, loss, {"a": jnp.ones(3), "b": jnp.ones(3)}, 5)
    alone = train(own_nag(0.01), bowl, jnp.ones(3), 5, iterate=eval_params)
    chex.assert_trees_all_close(both.x, {"a": alone.x, "b": both.params["b"]})
    assert not np.allclose(alone.x, alone.params)


def test_watched_scalars_are_metrics_also_under_names_that_the_result_has(tmp_path):
    options = {"num_steps": 6, "record": range(7), "watch": ["momentum", "energy"]}
    result = sweep(BOWL, 0.02, methods=["lydia_free", "gd"], **options)
    states = train(lydia_free(0.02), bowl, jnp.ones(3), 6).state
    for name in options["watch"]:
        np.testing.assert_allclose(
            result.metrics[name][0, 0, 0, 1:], getattr(states, name)
        )
        assert np.isnan(result.metrics[name][0, 1]).all()
    data = result.to_xarray()
    np.testing.assert_array_equal(data.energy, result.energy)
    np.testing.assert_array_equal(data.energy_, result.metrics["energy"])


@pytest.fixture(scope="module")
def compared():
    methods = {"lbfgs": lambda: optax.lbfgs(), "lydia": "lydia", "gd": "gd"}
    with jax.enable_x64():
        sizes, record = [1e-3, 0.02, 0.09], range(151)
        return sweep(
            [BOWL, STEEP], sizes, methods=methods, num_steps=150, record=record
        )


@pytest.mark.slow
def test_evaluations_include_the_line_search(compared):
    optimizer, x, expected = optax.lbfgs(), jnp.full(3, 0.1), [0]
    state, update = (
        optimizer.init(x),
        jax.jit(optimizer.update, static_argnames="value_fn"),
    )
    for _ in range(6):
        value, grad = jax.value_and_grad(STEEP.fn)(x)
        step, state = update(grad, state, x, value=value, grad=grad, value_fn=STEEP.fn)
        x += step
        # Only the first step cannot reuse a line search's last evaluation.
        searched = optax.tree.get(state, "num_linesearch_steps")
        expected.append(max(expected[-1], 1) + searched)
    lbfgs, lydia, gd = compared.evaluations[1, :, 0, :7]
    assert lbfgs.tolist() == expected and expected[-1] > 7
    assert gd.tolist() == (lydia / 2).tolist() == list(range(7))
    np.testing.assert_array_equal(
        np.isnan(compared.evaluations), np.isnan(compared.loss)
    )


def test_a_method_without_a_step_size_runs_once_and_is_not_told_to_change_it(compared):
    assert np.isnan(compared.best()[:, 0]).all() and compared.best("steps")[0, 0] < 20
    row, *_ = (line for line in str(compared).splitlines() if "lbfgs" in line)
    assert "0 of 1" in row


@pytest.mark.parametrize("cost", ["steps", "evaluations"])
def test_the_profile_rises_at_each_methods_factor(cost, compared):
    steps = compared.best("steps")
    spent = steps * ([1, 2, 1] if cost == "evaluations" else 1)
    if cost == "evaluations":
        spent[:, 0] = compared.evaluations[[0, 1], 0, 0, steps[:, 0].astype(int)]
    factors = spent / spent.min(axis=1, keepdims=True)
    lines = compared.plot_profile(cost=cost).axes[0].lines
    for line, own in zip(lines, factors.T, strict=True):
        x, shares = line.get_data()
        np.testing.assert_allclose(shares, [np.mean(own <= at) for at in x])
        assert set(own[np.isfinite(own)]) <= set(x)


def test_the_step_size_panel_shows_the_steps_that_rank(compared):
    panel = compared.plot().axes[2]
    lowest = [np.nanmin(line.get_ydata()) for line in panel.lines[::3]]
    assert panel.get_ylabel() == "steps to tol"
    assert lowest == compared.best("steps")[0].tolist()


def test_without_step_sizes_a_factory_is_called_without_one():
    grid = {"weight_decay": [0.0, 0.1]}
    result = sweep(BOWL, methods=[lydia_auto], grid=grid, num_steps=20)
    expected = bowl(train(lydia_auto(weight_decay=0.1), bowl, jnp.ones(3), 20).x[-1])
    np.testing.assert_allclose(result.last_loss[0, 0, 0, 1], expected)
    assert np.isnan(result.energy).all() and "warning" not in str(result)
    assert [axis.get_xlabel() for axis in result.plot().axes] == [
        "step",
        "weight_decay",
    ]


def test_an_older_file_has_no_evaluations_to_draw():
    result = SweepResult.load(DATA / "sweep-v1.npz")
    assert np.isnan(result.evaluations).all()
    result.settings["tol"] = 0.9
    with pytest.raises(ValueError, match="not counted"):
        result.plot_profile(cost="evaluations")
