"""Which edits between two commands are told from none."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Range, lydia_adam
from optax_lydia._sweep.plan import make_plan
from optax_lydia._sweep.resume import comparing, factories, identity
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.table import Table
from tests.helpers import bowl

BOWL = Problem(bowl, np.ones(3))


def plan(problems=BOWL, step_sizes=0.1, methods="gd", **options):
    options = Options(methods=methods, num_steps=10, **options)
    return Table.of(make_plan(problems, step_sizes, options)).plan


def stale_methods(saved, now):
    """It raises where the sweep is refused."""
    stored = json.loads(json.dumps(identity.fingerprint(saved)))
    return comparing.compare(stored, now, identity.fingerprint(now))[1]


def around_ours(decay):
    return plan(methods={"ours": lambda s: lydia_adam(s, weight_decay=decay / 10)})


def with_helper(value, wrap):
    data = np.r_[np.ones(999), value]
    helper = jax.jit(lambda x: jnp.sum((x.sum() - data) ** 2))
    return plan(Problem(lambda x: wrap(helper, x), np.ones(3)))


def in_scan(helper, x):
    return jax.lax.scan(lambda total, _: (total + helper(x), None), 0.0, length=2)[0]


def in_cond(helper, x):
    return jax.lax.cond(x[0] > 0, helper, jnp.sum, x)


def decaying_matrices(decay):
    def factory(s):
        def mask(params):
            return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

        return optax.chain(optax.add_decayed_weights(decay, mask), optax.sgd(s))

    return plan([BOWL, Problem(lambda x: jnp.sum(x**2), np.eye(2))], methods=[factory])


def under(setting, value):
    old = jax.config.values[setting]
    jax.config.update(setting, value)
    try:
        return identity.fingerprint(plan())
    finally:
        jax.config.update(setting, old)


def with_state(step):
    return plan(
        Problem(lambda x, n: (bowl(x), n + step), (np.ones(3), 0), has_state=True)
    )


def with_default(scale):
    own = {"scale": scale}
    return plan(
        Problem(lambda x, scale: scale * bowl(x), np.ones(3), hyperparameters=own)
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda value: with_helper(value, in_scan), "the function of"),
        (lambda value: with_helper(value, in_cond), "the function of"),
        (decaying_matrices, "the method 'factory' on problem"),
        (around_ours, "the method 'ours'"),
        (lambda v: plan(schedule=lambda k: 1 / (k + v)), "the schedule"),
        (with_state, "the next state of"),
        (with_default, "hyperparameters"),
        (lambda v: plan(grid={"weight_decay": Range(1, 2 * v)}, trials=2), "ranges"),
        (lambda value: plan(prune=value > 1), "--prune"),
        (lambda value: plan(early_stopping=value > 1), "--early-stopping"),
    ],
)
def test_an_edit_is_refused_with_the_reason(make, words):
    assert stale_methods(make(1), make(1)) == []
    with pytest.raises(ValueError, match=words):
        stale_methods(make(1), make(2))


def with_a_late_drop(step):
    class Config:
        boundary = step

    def factory(s):
        drop = optax.piecewise_constant_schedule(1.0, {Config.boundary: 0.1})
        return optax.chain(optax.scale_by_schedule(drop), lydia_adam(s))

    return plan(methods=[factory])


def test_a_factory_around_ours_is_refused_after_an_edit_that_only_tells_late():
    with pytest.raises(ValueError, match="the method 'factory' has changed"):
        stale_methods(with_a_late_drop(20), with_a_late_drop(50))


@pytest.mark.parametrize(("boundary", "stale"), [(20, []), (50, ["factory"])])
def test_in_another_release_it_runs_again_unless_its_module_is_the_same(
    boundary, stale, monkeypatch
):
    saved = identity.fingerprint(with_a_late_drop(20))
    monkeypatch.setattr(factories, "_package_source", lambda: "sha256:another")
    now = with_a_late_drop(boundary)
    current = identity.fingerprint(now)
    assert comparing.compare(saved, now, current) == (current, stale)


def test_runs_of_a_line_search_whose_evaluations_were_counted_twice_start_again():
    now = plan(methods={"lbfgs": lambda: optax.lbfgs()})
    current = identity.fingerprint(now)
    saved = current | {factories.revision_part("lbfgs"): None}
    assert comparing.compare(saved, now, current) == (current, ["lbfgs"])


@pytest.mark.parametrize(
    ("setting", "value"),
    [("jax_threefry_partitionable", False), ("jax_default_prng_impl", "rbg")],
)
def test_other_random_numbers_are_refused(setting, value):
    with pytest.raises(ValueError, match="random numbers"):
        identity.check_same(identity.fingerprint(plan()), under(setting, value))


def test_a_callback_is_warned_of():
    def metrics(x):
        return {
            "first": jax.pure_callback(np.sin, x[0], x[0], vmap_method="sequential")
        }

    with pytest.warns(UserWarning, match="callback, which cannot be compared"):
        identity.warn_of_callbacks(plan(Problem(bowl, np.ones(3), metrics=metrics)))


def test_a_factory_around_ours_does_not_depend_on_the_number_of_devices(monkeypatch):
    def digests():
        problem = Problem(lambda x: jnp.sum(x**2), np.ones((16, 128)))
        return identity.fingerprint(plan(problem, methods=[lambda s: lydia_adam(s)]))

    on_two = digests()
    monkeypatch.setattr(jax, "device_count", lambda: 16)
    assert digests() == on_two


@pytest.mark.parametrize("version", [2, 3])
def test_in_an_older_format_a_factory_keeps_its_runs_with_a_warning(version):
    now = decaying_matrices(1)
    current = identity.fingerprint(now) | {identity.OLDER_TRIALS: None}
    later = [identity.FORMAT, *[identity.RANDOM] * (version == 2)]
    saved = {name: value for name, value in current.items() if name not in later}
    saved["the method 'factory'"] = "sha256:of an earlier release"
    with pytest.warns(UserWarning, match="would go unnoticed"):
        assert comparing.compare(saved, now, current) == (current, [])
