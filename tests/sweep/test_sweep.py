import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import (
    Problem,
    Status,
    eval_params,
    lydia,
    lydia_adam,
    lydia_free,
    lydia_soap,
    sweep,
)
from optax_lydia._base import jaxprs
from optax_lydia._sweep.problem import batches
from tests.helpers import CURVATURES, bowl, compilations, train
from tests.sweep.interruption import before_each_call

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 3)), RANDOM.normal(size=12)
BOWL = Problem(bowl, np.ones(3))


def fit(params, a, b):
    return jnp.mean(jnp.sqrt(1 + (a @ params["w"] + params["b"] - b) ** 2))


OWN = Problem(fit, {"w": np.ones(3), "b": 2.0}, f_min=1.0, args=(A, B))
LOOPS = {
    "lydia": (lambda s: lydia(s, 1.0), True),
    "lydia_restart": (lambda s: lydia(s, 1.0, restart=True), True),
    "lydia_one_eval": (lambda s: lydia(s, 1.0), False),
    "lydia_heavy_ball": (lambda s: lydia(s, 1.0, nesterov=False), False),
    "lydia_unnormalized": (lambda s: lydia(s, 1.0, normalize=False), True),
    "lydia_free": (lydia_free, False),
    "lydia_adam": (lydia_adam, False),
    "lydia_soap": (lydia_soap, False),
    "heavy_ball": (lambda s: optax.sgd(s, momentum=0.9), False),
    "gd": (optax.sgd, False),
    "adam": (optax.adam, False),
    "schedule_free_sgd": (optax.contrib.schedule_free_sgd, False),
}


def curves(problem, x, step_size):
    """The gap and the energy of a path that starts at x_1."""
    x = jax.tree.map(
        lambda x0, rest: jnp.concatenate([jnp.asarray(x0)[None], rest]), problem.x0, x
    )
    gap = jax.vmap(lambda x: problem.fn(x, *problem.args))(x) - problem.f_min
    moves = sum(
        (np.diff(a, axis=0) ** 2).reshape(len(a) - 1, -1).sum(1)
        for a in jax.tree.leaves(x)
    )
    return gap, gap + np.r_[0, moves] / (2 * step_size)


@pytest.mark.parametrize("name", LOOPS)
def test_each_run_equals_a_plain_optax_loop(name):
    make, exact = LOOPS[name]
    method, iterate = {
        "adam": (make, lambda _, x: x),
        "schedule_free_sgd": (make, optax.contrib.schedule_free_eval_params),
    }.get(name, (name, eval_params if "lydia" in name else lambda _, x: x))
    result = sweep(
        OWN, [0.3, 0.01, 0.1], methods={name: method}, num_steps=50, record=12
    )
    x0 = jax.tree.map(jnp.asarray, OWN.x0)
    run = train(make(0.3), lambda x: fit(x, A, B), x0, 50, exact=exact, iterate=iterate)
    for found, expected in zip(
        (result.gap, result.energy), curves(OWN, run.x, 0.3), strict=True
    ):
        np.testing.assert_allclose(found[0, 0, 0], expected[result.steps], rtol=1e-8)


@pytest.mark.parametrize("name", ["nag", "nag_restart"])
def test_nesterovs_method_follows_its_definition(name):
    x, y, k, path = BOWL.x0, BOWL.x0, 0, []
    for _ in range(40):
        g = np.array(CURVATURES) * y
        d = y - 0.05 * g - x
        k = 0 if name == "nag_restart" and g @ d > 0 else k + 1
        x, y = x + d, x + d + k / (k + 3.1) * d
        path.append(x)
    result = sweep(BOWL, 0.05, methods=name, num_steps=40)
    np.testing.assert_allclose(
        result.energy[0, 0, 0], curves(BOWL, np.array(path), 0.05)[1]
    )


def test_new_step_sizes_data_and_step_counts_do_not_recompile():
    methods = ["lydia", optax.adam]
    first = sweep(OWN, [0.1, 0.2], methods=methods, num_steps=30, record=9)
    changed = dataclasses.replace(OWN, args=(2 * A, B), f_min=0.5)
    with compilations() as names:
        second = sweep(changed, [0.3, 0.05], methods=methods, num_steps=70, record=9)
    assert not names
    assert second.gap[0, 0, 0, 0] != first.gap[0, 0, 0, 0]


@pytest.mark.parametrize("method", ["lydia", "gd"])
def test_a_run_that_blows_up_keeps_its_curve_and_spares_its_neighbours(method):
    sizes = [0.1, 50.0, 1e-6, 0.21]
    result = sweep(BOWL, sizes, methods=method, num_steps=400)
    expected = [Status.CONVERGED, Status.DIVERGED, Status.MAX_STEPS, Status.DIVERGED]
    assert result.status[0, 0].tolist() == expected
    finite = np.isfinite(result.gap[0, 0, 1])
    assert finite[:20].all() and not finite[-1]
    assert np.all(np.diff(finite.astype(int)) <= 0)
    assert np.isfinite(result.gap[0, 0, 3]).all()
    calm = sweep(BOWL, [0.1, 0.1, 1e-6, 0.1], methods=method, num_steps=400)
    np.testing.assert_array_equal(result.gap[0, 0, ::2], calm.gap[0, 0, ::2])


def test_a_start_at_the_minimum_has_converged():
    result = sweep(
        Problem(bowl, np.zeros(3)), [0.1], methods=["lydia", "lydia_free"], num_steps=9
    )
    np.testing.assert_array_equal(result.status, Status.CONVERGED)
    np.testing.assert_array_equal(result.energy, 0)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "complex64"])
def test_narrow_and_complex_starts(dtype, float32):
    start = jnp.full(2, 1 + 1j if dtype == "complex64" else 1, dtype)
    result = sweep(
        Problem(lambda x: jnp.sum(jnp.abs(x) ** 2), start), [0.2], num_steps=200
    )
    assert (result.dtype, result.status.item()) == ("float32", Status.CONVERGED)


def test_recorded_steps():
    def steps(num_steps, record):
        return sweep(BOWL, [0.1], num_steps=num_steps, record=record).steps.tolist()

    assert steps(1, 200) == [0, 1]
    assert steps(1000, 2) == [0, 1000]
    assert steps(1000, 5) == [0, 1, 10, 100, 1000]
    assert steps(6, 6) == [0, 1, 2, 3, 4, 6]
    chosen = sweep(BOWL, [0.1], num_steps=400, record=[7, 3])
    assert (chosen.steps.tolist(), chosen.status.item()) == ([3, 7], Status.CONVERGED)
    np.testing.assert_allclose(
        chosen.gap, sweep(BOWL, [0.1], num_steps=7).gap[..., [3, 7]]
    )


def test_a_grid_adds_axes_and_other_methods_are_constant_along_them():
    grid = {"weight_decay": [0.0, 0.3], "momentum": [0.1, 0.5, 0.8]}
    result = sweep(
        BOWL, [0.01, 0.05], methods=["heavy_ball", "lydia"], grid=grid, num_steps=20
    )
    assert result.gap.shape == (1, 2, 2, 2, 3, 21)
    ball = optax.chain(optax.add_decayed_weights(0.3), optax.sgd(0.01, momentum=0.8))
    path = train(ball, bowl, BOWL.x0, 20, iterate=lambda _, x: x).x
    np.testing.assert_allclose(result.gap[0, 0, 0, 1, 2], curves(BOWL, path, 0.01)[0])
    path = train(lydia(0.05, weight_decay=0.3), bowl, BOWL.x0, 20, exact=True).x
    np.testing.assert_allclose(
        result.gap[0, 1, 1, 1], [curves(BOWL, path, 0.05)[0]] * 3
    )
    assert np.isnan(result.best("momentum")[0, 1])


@pytest.mark.filterwarnings("ignore:.*as much as its training")
def test_the_same_seed_gives_the_same_run():
    def run(seeds, batch_size=5):
        return sweep(
            OWN, [0.1, 0.3], num_steps=30, batch_size=batch_size, seeds=seeds
        ).gap

    three = run(3)
    assert three.shape == (1, 1, 2, 3, 31)
    np.testing.assert_array_equal(run([2, 9, 0])[..., ::2, :], three[..., ::-2, :])
    assert not np.allclose(three[..., 0, :], three[..., 1, :])
    np.testing.assert_allclose(run(None, 12), sweep(OWN, [0.1, 0.3], num_steps=30).gap)


@pytest.mark.parametrize("order_rows", [2**16, 30, 1])
def test_batches_follow_the_documented_shuffle(order_rows, monkeypatch):
    def loss(x, rows, other, scalar):
        return 0 * x + scalar * jnp.sum(rows + other["double"])

    monkeypatch.setattr(batches, "_ORDER_ROWS", order_rows)
    rows = 2.0 ** np.arange(13)  # A sum of these tells which were in the batch.
    args = (rows, {"double": 2 * rows}, 1 / 3)
    problem = Problem(loss, 0.0, None, args=args, metrics=lambda x: {"x": x})
    options = {"num_steps": 15, "record": range(1, 16), "batch_size": 4, "seeds": [7]}
    found = sweep(problem, 0.1, methods="gd", **options).loss.reshape(5, 3)
    for epoch, sums in enumerate(found):
        order = jax.random.permutation(jax.random.fold_in(jax.random.key(7), epoch), 13)
        np.testing.assert_allclose(sums, rows[order[:12]].reshape(3, 4).sum(axis=1))


def test_unhashable_functions_repeated_labels_and_progress(capsys):
    @dataclasses.dataclass
    class Scaled:
        scale: float

        def __call__(self, x):
            return self.scale * x**2

    pair = [Problem(Scaled(1.0), 1.0), Problem(Scaled(2.0), 1.0)]
    result = sweep(pair, [0.1], num_steps=2, progress=True)
    assert result.problems == ("problem", "problem (2)")
    assert result.first_gap.tolist() == [1, 2]
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("runs", [2, 600])
def test_a_start_that_is_committed_to_one_device(runs):
    pinned = Problem(bowl, jax.device_put(BOWL.x0, jax.devices()[-1]))
    sizes = np.geomspace(1e-3, 0.1, runs)
    found, expected = (sweep(p, sizes, num_steps=9).gap for p in (pinned, BOWL))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("batch_size", "chosen", "expected"),
    [(None, None, "HIGHEST"), (4, None, None), (None, "tensorfloat32", "HIGH")],
)
def test_a_loss_without_noise_gets_the_highest_precision(batch_size, chosen, expected):
    def products(call, *_):
        equations = jaxprs.equations(call.fitted.shared.stepper.following.program.jaxpr)
        stated = (e.params["precision"] for e in equations if "precision" in e.params)
        seen.update(precision and precision[0].name for precision in stated)

    seen = set()
    with jax.default_matmul_precision(chosen), before_each_call(products):
        sweep(OWN, 0.1, methods="gd", num_steps=1, record=2, batch_size=batch_size)
    assert seen == {expected}
