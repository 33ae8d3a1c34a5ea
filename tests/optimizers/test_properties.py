"""Seeded properties on random convex problems. The shapes repeat, to compile little."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

from optax_lydia import lydia, lydia_free
from tests.helpers import train

FORMS = {
    "exact": (lydia, True),
    "one evaluation": (lydia, False),
    "restart": (functools.partial(lydia, restart=True), True),
    "heavy ball": (functools.partial(lydia, nesterov=False), False),
    "free": (lydia_free, False),
}
SPLITS = {
    "whole": lambda x: x,
    "nested": lambda x: {"a": x[:1], "b": (x[1:5].reshape(2, 2), None), "c": [x[5]]},
}
seeds, forms = st.integers(0, 2**32 - 1), st.sampled_from(list(FORMS))
fractions = st.floats(0.01, 1.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(form, split, a, b, mix, x0, rate, scale):
    def fn(tree):
        r = a @ ravel_pytree(tree)[0] - b
        return scale * jnp.sum(mix * r**2 / 2 + (1 - mix) * (jnp.sqrt(1 + r**2) - 1))

    make, exact = FORMS[form]
    history = train(make(rate / scale), fn, SPLITS[split](x0), 40, exact=exact)
    return jax.vmap(lambda x: ravel_pytree(x)[0])(history.x), history.state


def run(form, seed, fraction, split="whole", scale=1.0):
    random = np.random.default_rng(seed)
    a = random.normal(size=(8, 6)) * np.exp(random.normal(size=6))
    x0, solution = 3 * random.normal(size=(2, 6))
    rate = fraction / np.linalg.norm(a, 2) ** 2
    return _run(form, split, a, a @ solution, random.uniform(), x0, rate, scale)


@given(st.sampled_from(["exact", "one evaluation", "restart"]), seeds, fractions)
def test_energy_never_rises_when_step_is_at_most_one_over_l(form, seed, fraction):
    _, state = run(form, seed, fraction)
    energy = np.r_[state.E0[0], state.energy]
    assert np.all(np.diff(energy) <= 1e-12 * energy[0])


@given(forms, seeds, st.floats(0.01, 20.0))
def test_momentum_stays_between_zero_and_one_at_any_step_size(form, seed, fraction):
    momentum = run(form, seed, fraction)[1].momentum
    assert np.all((momentum >= 0) & (momentum <= 1))


@settings(max_examples=40)
@given(forms, seeds, fractions)
def test_path_does_not_depend_on_the_split_into_leaves(form, seed, fraction):
    whole, nested = (run(form, seed, fraction, split)[0] for split in SPLITS)
    np.testing.assert_allclose(nested, whole, atol=1e-8)


@given(forms, seeds, fractions, st.floats(-12, 12))
def test_path_is_unchanged_when_f_and_one_over_s_scale_together(
    form, seed, fraction, power
):
    scaled = run(form, seed, fraction, scale=10.0**power)[0]
    np.testing.assert_allclose(scaled, run(form, seed, fraction)[0], atol=1e-8)
