"""Optimizers that need more than the plain loop, and grids that cannot be traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import (
    Problem,
    Status,
    eval_params,
    lydia_auto,
    lydia_free,
    lydia_soap,
    sweep,
)
from optax_lydia._sweep.methods.method import NAMED
from tests.helpers import bowl, compilations, train

BOWL = Problem(bowl, np.ones(3))
GRADIENT = jax.grad(bowl)


def path_of(factory, problem=BOWL, steps=12, **options):
    """The losses from step 1 on, at the step size 0.05."""
    result = sweep(problem, 0.05, methods=[factory], num_steps=steps, **options)
    return result.loss[0, 0, 0, ..., 1:]


def plain(optimizer, iterate=lambda _, x: x, fn=bowl):
    return jax.vmap(fn)(train(optimizer, fn, jnp.ones(3), 12, iterate=iterate).x)


def test_lookahead_is_read_at_its_slow_weights():
    fast = slow = np.ones(3)
    expected = []
    for k in range(1, 13):
        fast = fast - 0.05 * GRADIENT(fast)
        if k % 3 == 0:
            fast = slow = (slow + fast) / 2
        expected.append(bowl(slow))
    found = path_of(lambda s: optax.lookahead(optax.sgd(s), 3, 0.5))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("opaque", [False, True])
def test_sam_is_never_read_at_its_adversarial_point(opaque):
    path = [jnp.ones(3)]
    for _ in range(12):
        x = path[-1]
        path.append(x - 0.05 * GRADIENT(x + 0.01 * GRADIENT(x)))

    def sam(s):
        return optax.contrib.sam(optax.sgd(s), optax.sgd(0.01), opaque_mode=opaque)

    expected = [bowl(path[k if opaque else k // 2]) for k in range(1, 13)]
    np.testing.assert_allclose(path_of(sam), expected)


@pytest.mark.slow
def test_each_part_of_a_partition_is_read_in_its_own_way():
    def mixed(s):
        parts = {"a": optax.contrib.schedule_free_sgd(s), "b": lydia_free(s)}
        return optax.partition(parts | {"c": optax.sgd(s)}, {n: n for n in "abc"})

    three = Problem(lambda p: sum(map(bowl, p.values())), dict.fromkeys("abc", BOWL.x0))
    parts = (optax.contrib.schedule_free_sgd, "lydia_free", "gd")
    np.testing.assert_allclose(path_of(mixed, three), sum(map(path_of, parts)), 1e-6)


@pytest.mark.parametrize(
    ("factory", "keyword"),
    [(optax.contrib.momo, "lower_bound"), (optax.polyak_sgd, "f_min")],
)
def test_a_method_that_takes_the_minimum_is_given_it(factory, keyword):
    def lowered(x):
        return bowl(x) - 50

    found = path_of(factory, Problem(lowered, BOWL.x0, -50.0))
    expected = plain(factory(0.05, **{keyword: -50.0}), fn=lowered)
    np.testing.assert_allclose(found, expected, 1e-6)
    unknown = Problem(lowered, BOWL.x0, None)
    with pytest.raises(ValueError, match=f"'{factory.__name__}' needs the minimum"):
        path_of(factory, unknown)
    bound = functools.partial(factory, **{keyword: -50.0})
    np.testing.assert_allclose(path_of(bound, unknown), expected, 1e-6)


def test_a_grid_compiles_once_for_each_value_that_cannot_be_traced():
    grid = {"nesterov": [False, True], "momentum": [0.2, 0.5, 0.7]}
    problem = Problem(lambda x: bowl(x) * 1.0, BOWL.x0)
    with compilations() as names:
        found = path_of(optax.sgd, problem, grid=grid)
    assert names.count("jit(run_blocks)") == 2
    for i, nesterov in enumerate(grid["nesterov"]):
        np.testing.assert_allclose(found[i, 2], plain(optax.sgd(0.05, 0.7, nesterov)))


def test_a_grid_takes_counts_none_and_text(tmp_path):
    def factory(s, momentum, every, kind):
        inner = {"sgd": optax.sgd, "=rms": optax.rmsprop}[kind](s, momentum=momentum)
        return optax.chain(*[optax.identity()] * every, inner)

    grid = {"momentum": [None, 0.5], "every": [2], "kind": ["sgd", "=rms"]}
    result = sweep(BOWL, 0.05, methods=[factory], grid=grid, num_steps=12)
    np.testing.assert_allclose(
        result.loss[0, 0, 0, 0, 0, 0, 1:], plain(optax.sgd(0.05))
    )
    assert result.grid["momentum"].tolist() == ["None", "0.5"]
    assert result.best("kind").item() in grid["kind"]
    result.to_csv(tmp_path / "table.csv")
    assert ",None,2,'=rms," in (tmp_path / "table.csv").read_text()


@pytest.mark.slow
def test_soap_takes_its_refresh_from_a_grid():
    def loss(w):
        return bowl(w @ jnp.arange(1.0, 3)) + bowl(w[:, 0] - 1)

    x0 = jnp.arange(6.0).reshape(3, 2)
    found = path_of("lydia_soap", Problem(loss, x0), grid={"refresh": [2, 7]})
    expected = jax.vmap(loss)(train(lydia_soap(0.05, refresh=7), loss, x0, 12).x)
    np.testing.assert_allclose(found[1], expected, 1e-5)
    assert not np.allclose(found[0], found[1], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_every_built_in_method_trains_bfloat16(name, float32):
    problem = Problem(bowl, jnp.ones(3, "bfloat16"))
    result = sweep(
        problem, 0.03, methods=name, num_steps=80, record=2, keep_params=True
    )
    assert result.status.item() != Status.DIVERGED and result.last_gap.item() < 0.5
    assert result.best_params["bowl"][name].dtype == "bfloat16"


@pytest.mark.parametrize("opaque", [False, True])
def test_sam_runs_beside_a_link_that_needs_the_loss(opaque):
    def sam(s):
        return optax.contrib.sam(optax.sgd(s), optax.sgd(0.01), opaque_mode=opaque)

    def on_plateau(s, rtol):
        plateau = optax.contrib.reduce_on_plateau(0.5, patience=2, rtol=rtol)
        return optax.chain(optax.clip(99.0), optax.chain(sam(s), plateau))

    never, always = path_of(on_plateau, grid={"rtol": [1e-9, 0.99]})
    np.testing.assert_allclose(never[:2], path_of(sam)[:2])
    assert always[-1] > 2 * never[-1]


def accumulating(optimizer):
    wrapped = optax.MultiSteps(optimizer, 1)
    return optax.GradientTransformationExtraArgs(wrapped.init, wrapped.update)


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize(
    "join",
    [
        lambda a, b: optax.partition({"a": a, "b": b}, {"a": "a", "b": "b"}),
        lambda a, b: optax.named_chain(
            ("a", optax.masked(a, {"a": True, "b": False})),
            ("b", optax.masked(b, {"a": False, "b": True})),
        ),
        lambda a, b: optax.apply_if_finite(
            optax.partition({"a": optax.chain(a), "b": b}, {"a": "a", "b": "b"}), 3
        ),
        lambda a, b: accumulating(
            optax.partition({"a": a, "b": b}, {"a": "a", "b": "b"})
        ),
    ],
    ids=["partition", "named_chain", "apply_if_finite", "MultiSteps"],
)
def test_beside_sam_the_other_parts_get_the_loss(join, opaque):
    """SAM's part has no gradient, so the run is that of lydia_auto alone."""

    def loss(params):
        return bowl(params["b"] - 0.01) + 0 * params["a"]

    def with_sam():
        sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=opaque)
        return join(sam, lydia_auto())

    problem = Problem(loss, {"a": 1.0, "b": np.zeros(3)})
    found = sweep(problem, methods=[with_sam], num_steps=12).loss[0, 0, 0, 1:]
    alone = train(lydia_auto(), lambda b: bowl(b - 0.01), np.zeros(3), 12).x
    np.testing.assert_allclose(found, jax.vmap(bowl)(alone - 0.01), rtol=1e-9)


def test_every_part_of_a_partition_follows_the_schedule():
    def parts(s, other=optax.inject_hyperparams(optax.sgd)):  # noqa: B008
        return optax.partition({"a": optax.sgd(s), "b": other(s)}, {n: n for n in "ab"})

    two = Problem(lambda p: sum(map(bowl, p.values())), dict.fromkeys("ab", BOWL.x0))
    found = path_of(parts, two, schedule=lambda k: 1 / (k + 1.0))
    np.testing.assert_allclose(
        found, 2 * plain(optax.sgd(lambda k: 0.05 / (k + 1))), 1e-6
    )
    with pytest.warns(UserWarning, match="schedule cannot reach"):
        path_of(lambda s: parts(s, optax.rprop), two, schedule="warmup_decay")


def test_a_healthy_sweep_runs_while_jax_looks_for_nan():
    expected = path_of("gd")
    with jax.debug_nans(True):
        np.testing.assert_array_equal(path_of("gd"), expected)


def test_by_name_the_step_size_is_the_learning_rate_of_lydia_auto():
    expected = plain(lydia_auto(0.05), iterate=eval_params)
    np.testing.assert_allclose(path_of("lydia_auto"), expected)


def test_algorithm_1_trails_nesterovs_method_and_with_restarts_draws_level():
    methods = ["lydia", "nag", "lydia_restart", "nag_restart"]
    options = {"num_steps": 600, "record": 601, "tol": 1e-8}
    steps = sweep("quadratic", 1 / 20, methods=methods, **options).best("steps")[0]
    lydia_steps, nag, lydia_restart, nag_restart = np.fmin(steps, 600)
    assert lydia_steps > nag > lydia_restart
    assert lydia_restart == pytest.approx(nag_restart, rel=0.4)
