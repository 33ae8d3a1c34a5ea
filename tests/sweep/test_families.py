"""Problems that compute the same run together, and each gets what it would alone."""

import dataclasses
import functools
import gc

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.experimental import io_callback

from optax_lydia import Problem, Status, sweep
from optax_lydia._base import platform
from optax_lydia._sweep.plan import make_plan
from optax_lydia._sweep.problem import first_loss
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.table import Table
from tests.helpers import bowl, compilations
from tests.sweep.interruption import before_each_call

RANDOM = np.random.default_rng(0)
MATRICES, TARGETS = RANDOM.normal(size=(5, 12, 3)), RANDOM.normal(size=(5, 12))
FLOATS = [0.5, 1.0, 1.5, 2.0, 2.5]
START, SIZES = np.ones(3), [0.003, 0.03, 0.2]
METHODS = ["lydia", optax.adam]


def squares(x, matrix, targets):
    return jnp.mean((matrix @ x - targets) ** 2)


def noisy(x, matrix, targets, key):
    return squares(x + 0.1 * jax.random.normal(key, x.shape), matrix, targets)


def with_a_count(x, count, matrix, targets):
    return squares(x, matrix, targets) * (1 + 1 / (count + 1)), count + 1


def penalized(x, strength):
    return bowl(x - 2) + strength * x @ x


def with_frozen_rows(params):
    return squares(params["x"], jnp.asarray(MATRICES[0])[params["rows"]], 1.0)


def closure(i):
    matrix, targets, weight = MATRICES[i], TARGETS[i], FLOATS[i]
    return lambda x: squares(x, matrix, targets) + weight * jax.nn.softplus(x).sum()


def in_control_flow(c):
    def loss(x):
        y = jax.lax.scan(lambda y, _: (jnp.tanh(c * y), None), x, length=2)[0]
        return jax.lax.cond(y[0] > 0, lambda: bowl(y - 0.1 * c), lambda: bowl(x) / c)

    return jax.jit(loss)


FAMILIES = {
    "args": lambda i: Problem(squares, START, args=(MATRICES[i], TARGETS[i])),
    "a float in args": lambda i: Problem(squares, START, args=(MATRICES[0], FLOATS[i])),
    "closures": lambda i: Problem(closure(i), START),
    "floats in control flow": lambda i: Problem(in_control_flow(FLOATS[i]), START),
    "x0": lambda i: Problem(bowl, jnp.array(MATRICES[i, 0])),
    "f_min": lambda i: Problem(bowl, START, -FLOATS[i]),
    "defaults": lambda i: Problem(
        penalized, START, hyperparameters={"strength": FLOATS[i]}
    ),
    "frozen leaves": lambda i: Problem(
        with_frozen_rows, {"x": START, "rows": jnp.arange(i, i + 4)}
    ),
    "keys": lambda i: Problem(noisy, START, args=(MATRICES[0], 1.0, jax.random.key(i))),
    "state": lambda i: Problem(
        with_a_count, (START, i), args=(MATRICES[i], TARGETS[i]), has_state=True
    ),
    "init and metrics": lambda i: Problem(
        bowl,
        init=lambda key: FLOATS[i] * jax.random.normal(key, (3,)),
        metrics=lambda x: {"distance": jnp.abs(x - FLOATS[i]).sum()},
    ),
}


def family(kind, count=5):
    return {f"{kind} {i}": FAMILIES[kind](i) for i in range(count)}


def count_families(problems):
    plan = make_plan(problems, SIZES, Options(methods="gd", num_steps=1))
    return len({problem.first.family for problem in plan.problems})


def assert_each_is_as_alone(problems, methods=METHODS, rtol=1e-9, **options):
    options |= {"methods": methods, "num_steps": 20, "keep_params": True}
    together = sweep(problems, SIZES, **options)
    for i, (label, problem) in enumerate(problems.items()):
        alone = sweep({label: problem}, SIZES, **options)
        for name in ("loss", "gap", "energy", "evaluations", "first_loss", "status"):
            found, expected = getattr(together, name)[i], getattr(alone, name)[0]
            np.testing.assert_allclose(found, expected, rtol, 1e-14, err_msg=name)
        for name, expected in alone.metrics.items():
            np.testing.assert_allclose(together.metrics[name][i], expected[0], rtol)
        chex.assert_trees_all_close(
            together.best_params[label], alone.best_params[label], rtol=rtol, atol=1e-14
        )
    return together


@pytest.mark.parametrize(
    "kind",
    [
        k if k == "closures" else pytest.param(k, marks=pytest.mark.slow)
        for k in FAMILIES
    ],
)
def test_each_member_gets_what_it_would_alone(kind):
    assert_each_is_as_alone(family(kind, 3), prune=kind != "closures")


@pytest.mark.parametrize("kind", FAMILIES)
def test_these_are_one_family(kind):
    assert count_families(family(kind)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_accelerator", [False, True])
@pytest.mark.parametrize("max_memory", [None, 30_000])
def test_so_it_does_on_noisy_minibatches_in_any_pieces(
    is_accelerator, max_memory, monkeypatch
):
    monkeypatch.setattr(platform, "is_accelerator", lambda: is_accelerator)
    problems = {
        label: dataclasses.replace(problem, fn=noisy, takes_key=True)
        for label, problem in family("args").items()
    }
    options = {"seeds": 2, "batch_size": 4, "schedule": "warmup_decay", "prune": True}
    assert_each_is_as_alone(problems, max_memory=max_memory, record=4, **options)


@pytest.mark.device
def test_a_family_is_right_in_float32(float32):
    assert_each_is_as_alone(family("args", 3), ["lydia_free"], rtol=1e-3)


def test_a_mixed_list_traces_and_compiles_once_for_each_family():
    traces, calls = [], []

    def counted(x, matrix, targets):
        traces.append("loss")
        return squares(x, matrix, targets) * 1.25

    def method(step_size):
        traces.append("method")
        return optax.sgd(step_size)

    def run(count):
        traces.clear()
        calls.clear()
        problems = [Problem(lambda x: 1.25 * bowl(x) ** 2, START)]
        for i in range(count):
            problems += [Problem(counted, START, args=(MATRICES[i], TARGETS[i]))]
            problems += [Problem(lambda x, c=FLOATS[i]: c * bowl(x - 1.25), START * 2)]
        with compilations() as names, before_each_call(lambda *_: calls.append(1)):
            sweep(problems, SIZES, methods=[method], num_steps=5)
        return list(traces), names.count("jit(run_blocks)"), len(calls)

    (few, _, _), (many, compiled, launched) = run(2), run(5)
    assert few == many and few.count("loss") == 1 and compiled <= launched == 3


def with_a_rule(c):
    @jax.custom_jvp
    def identity(x):
        return x

    identity.defjvp(lambda primals, tangents: (primals[0], c * tangents[0]))
    return lambda x: c * bowl(identity(x))


def in_a_while_loop(c):
    def loss(x):
        scale = jax.lax.while_loop(lambda a: a < 3, lambda a: a + c, 0.0)
        return scale * bowl(x)

    return loss


def powered(x, power):
    return bowl(x) ** {"one": 1, "two": 2}[power]


@pytest.mark.parametrize(
    "pair",
    [
        [Problem(with_a_rule(c), START) for c in (1.0, 2.0)],
        [Problem(in_a_while_loop(c), START) for c in (1.0, 2.0)],
        [Problem(lambda x, n=n: jnp.sum(x**n), START / 2) for n in (2, 4)],
        [Problem(lambda x, i=i: (x[i] - 2) ** 2, MATRICES[0, 0]) for i in (0, 1)],
        [Problem(powered, START / 4, args=(power,)) for power in ("one", "two")],
        [
            Problem(powered, START / 4, static={"power": power})
            for power in ("one", "two")
        ],
        [Problem(bowl, START, f_min) for f_min in (0.0, None)],
        [Problem(bowl, START, metrics=lambda x, n=n: {n: x[0]}) for n in "ab"],
    ],
    ids=["rule", "while", "power", "index", "text", "static", "minimum", "names"],
)
def test_problems_that_compute_different_things_stay_apart(pair):
    assert count_families(pair) == 2
    assert_each_is_as_alone(dict(zip("ab", pair, strict=True)), ["gd"])


def test_a_member_that_diverges_or_holds_nan_spoils_no_other():
    def with_a_hole(x, matrix, targets, hole):
        return squares(x, matrix, targets) * jnp.where(x[0] < 0.999, hole, 1)

    problems = {
        name: Problem(with_a_hole, START, args=(scale * MATRICES[0], 0.0, hole))
        for name, scale, hole in [
            ("ok", 1, 1.0),
            ("steep", 1e20, 1.0),
            ("nan", 1, np.nan),
        ]
    }
    result = assert_each_is_as_alone(problems, ["lydia"])
    assert (result.status[0] != Status.DIVERGED).all()
    assert (result.status[1:] == Status.DIVERGED).all()


@pytest.mark.parametrize("kind", ["pure", "ordered"])
def test_a_callback_sees_one_members_data(kind):
    def shifted(centre):
        return np.sort(centre) - np.mean(centre)

    def loss(x, centre):
        if kind == "ordered":
            return bowl(
                x - io_callback(shifted, jax.typeof(centre), centre, ordered=True)
            )
        call = functools.partial(jax.pure_callback, vmap_method="expand_dims")
        return bowl(x - call(shifted, jax.typeof(centre), centre))

    problems = {str(i): Problem(loss, START, args=(MATRICES[i, 0],)) for i in range(3)}
    assert_each_is_as_alone(problems, ["gd"])


def test_a_callback_in_a_backward_rule_sees_one_members_data():
    @jax.custom_vjp
    def distance(x, centre):
        return bowl(x - centre.mean())

    def backward(kept, weight):
        x, centre = kept
        mean = jax.pure_callback(
            lambda c: np.full(c.shape, c.mean()),
            centre,
            centre,
            vmap_method="expand_dims",
        )
        return weight * jax.grad(bowl)(x - mean), None

    distance.defvjp(lambda *args: (distance(*args), args), backward)
    problems = {
        str(i): Problem(distance, START, args=(MATRICES[i, 0],)) for i in range(3)
    }
    assert_each_is_as_alone(problems)


def sequential(held_out):
    return jax.custom_batching.sequential_vmap(
        lambda x: jnp.sum(held_out**2) + 0 * x[0]
    )


def only_in_the_rule(held_out):
    fn = jax.custom_batching.custom_vmap(lambda x: x[0])
    fn.def_vmap(lambda size, _, x: (jnp.sum(held_out**2) + 0 * x[:, 0], True))
    return fn


@pytest.mark.parametrize("make", [sequential, only_in_the_rule])
def test_a_batching_rule_keeps_its_own_data_also_in_later_sweeps(make):
    def problem(scale):
        metric = make(np.full(9, scale))
        return Problem(bowl, START, metrics=lambda x: {"size": metric(x)})

    for scales in ([1.0, 10.0, 100.0], [2.0]):
        result = sweep(list(map(problem, scales)), SIZES[:2], methods="gd", num_steps=2)
        found = result.last_metrics["size"][:, 0, 0]
        np.testing.assert_allclose(found, 9 * np.square(scales))


def halvings(size):
    """It never ends for an infinite size."""
    return jax.lax.while_loop(
        lambda a: a[0] > 1, lambda a: (a[0] / 2, a[1] + 1), (size, 1.0)
    )[1]


def guarded(x, size):
    return bowl(x) / jax.lax.cond(jnp.isfinite(size), halvings, lambda _: 1.0, size)


@jax.custom_vjp
def guarded_backwards(x, size):
    return bowl(x)


guarded_backwards.defvjp(
    lambda *args: (bowl(args[0]), args),
    lambda args, weight: (weight * jax.grad(guarded)(*args), None),
)


@pytest.mark.parametrize("loss", [guarded, guarded_backwards])
def test_a_loop_that_a_members_data_skips_is_not_entered(loss):
    def refuse_to_hang(call, *_):
        assert call.fitted.placed.shape.members == 1

    problems = {str(size): Problem(loss, START, args=(size,)) for size in (8.0, np.inf)}
    with before_each_call(refuse_to_hang):
        assert_each_is_as_alone(problems, ["lydia"])


def test_members_may_lie_on_different_devices():
    problems = {
        str(i): Problem(
            squares,
            jax.device_put(START, device),
            args=jax.device_put((MATRICES[i], TARGETS[i]), device),
        )
        for i, device in enumerate(jax.devices()[:2])
    }
    assert_each_is_as_alone(problems, ["gd"])


def test_an_operation_that_refuses_a_batch_of_members_or_seeds_gets_none():
    def loss(x, matrix, targets):
        return squares(x, eqx.internal.nonbatchable(matrix), targets)

    problems = {
        label: dataclasses.replace(p, fn=loss) for label, p in family("args", 2).items()
    }
    assert_each_is_as_alone(problems, ["gd"], seeds=2, batch_size=4, record=2)


def test_the_first_losses_of_a_family_take_one_launch(monkeypatch):
    launches, evaluate = [], first_loss.xla_options.Compilation.result

    def counted(self):
        program = evaluate(self)
        return lambda *leaves: launches.append(1) or program(*leaves)

    monkeypatch.setattr(first_loss.xla_options.Compilation, "result", counted)
    table = Table.of(
        make_plan(family("args"), 0.1, Options(methods=METHODS, num_steps=1))
    )
    expected = np.mean((MATRICES @ START - TARGETS) ** 2, axis=1)
    np.testing.assert_allclose(table.first_loss, expected.repeat(2))
    assert len(launches) == 1


def test_each_member_gets_its_own_numbers_from_a_generator_that_batches_them():
    problems = {
        label: dataclasses.replace(problem, fn=noisy, takes_key=True)
        for label, problem in family("args", 2).items()
    }
    sweep(problems, 0.1, methods="gd", num_steps=1)  # with the usual generator
    with jax.default_prng_impl("rbg"):
        assert_each_is_as_alone(problems, ["gd"], seeds=2)


def test_a_function_that_is_edited_between_two_calls_is_traced_anew():
    scale = [1.0]

    def loss(x):
        return scale[0] * bowl(x)

    problems = [Problem(loss, START), Problem(loss, 2 * START)]
    before = sweep(problems, SIZES, num_steps=2).first_loss
    scale[0] = 3.0
    np.testing.assert_allclose(
        sweep(problems, SIZES, num_steps=2).first_loss, 3 * before
    )


def bytes_on_a_device():
    gc.collect()
    shards = (a.addressable_shards[0].data for a in jax.live_arrays() if a.size > 1000)
    return sum({a.unsafe_buffer_pointer(): a.nbytes for a in shards}.values())


@pytest.mark.parametrize("way", ["args", "closure", "pandas"])
def test_data_that_problems_share_stands_once(way, float32):
    matrix, held = RANDOM.normal(size=(20_000, 3)), []
    frame = pd.DataFrame(matrix)

    def problem(c):
        if way == "closure":
            return Problem(lambda x: squares(x, matrix, c), START)
        return Problem(squares, START, args=(frame if way == "pandas" else matrix, c))

    before = bytes_on_a_device()
    with before_each_call(lambda *_: held.append(bytes_on_a_device() - before)):
        sweep([problem(c) for c in FLOATS], 0.1, methods="gd", num_steps=2)
    assert max(held) == matrix.size * 4


def test_data_that_waits_stays_off_the_device():
    matrices, held = RANDOM.normal(size=(8, 20_000, 3)), []
    problems = [Problem(squares, START, args=(matrix, 1.0)) for matrix in matrices]
    before, one = bytes_on_a_device(), matrices[0].nbytes
    with before_each_call(lambda *_: held.append(bytes_on_a_device() - before)):
        sweep(problems, 0.1, methods="gd", num_steps=2, max_memory=3 * one)
    assert len(held) >= 4 and one <= max(held) <= 2 * one
