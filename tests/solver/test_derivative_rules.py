"""Derivatives through `minimize` of losses that bring rules of their own."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

from optax_lydia import Problem, minimize, ode, prox
from tests.helpers import compilations

pytestmark = pytest.mark.slow

TIMES = np.array([0.0, 0.5, 1.0])
DATA = np.array([1.0, 0.55, 0.4])


@jax.custom_vjp
def exp(x):
    return jnp.exp(x)


exp.defvjp(lambda x: (exp(x), x), lambda x, cotangent: (exp(x) * cotangent,))


def by_diffrax(rate, **options):
    term, saveat = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(
        term,
        diffrax.Euler(),
        0,
        1,
        1 / 32,
        1.0,
        rate,
        saveat=saveat,
        max_steps=32,
        **options,
    ).ys


MODELS = {
    "custom_vjp": lambda rate: exp(-rate * TIMES),
    "odeint": lambda rate: odeint(lambda y, t, k: -k * y, 1.0, TIMES, rate),
}


def fitted(model, data, operator=None):
    def loss(rate, data):
        return jnp.sum((model(rate) - data) ** 2)

    return minimize(loss, 0.5, args=(data,), prox=operator).params


def expected(data, curve=lambda rate: jnp.exp(-rate * TIMES)):
    """By the implicit function theorem."""

    def loss(rate, data):
        return jnp.sum((curve(rate) - data) ** 2)

    slope = jax.jit(jax.grad(loss))
    rate = optimize.brentq(slope, 0, 5, args=(data,))
    by_rate, by_data = jax.jit(jax.grad(slope, (0, 1)))(rate, data)
    return -by_data / by_rate


@pytest.mark.parametrize("name", ["custom_vjp", "odeint"])
def test_reverse_mode_works(name):
    found = jax.jit(jax.grad(lambda data: fitted(MODELS[name], data)))(DATA)
    np.testing.assert_allclose(found, expected(DATA), rtol=1e-5, atol=1e-9)


def test_reverse_mode_works_through_a_backward_rule_with_a_loop():
    def by_eulers_method(rate):
        return (1 - rate / 32) ** (32 * TIMES)

    found = jax.jit(jax.grad(lambda data: fitted(by_diffrax, data)))(DATA)
    np.testing.assert_allclose(found, expected(DATA, by_eulers_method), 1e-5, 1e-9)


def test_reverse_mode_works_under_vmap_and_an_opaque_prox_and_compiles_once():
    slopes = jax.vmap(
        jax.grad(lambda d: fitted(MODELS["custom_vjp"], d, lambda x, s: x))
    )
    slopes(np.stack([DATA, DATA]))
    with compilations() as names:
        found = slopes(np.stack([DATA, DATA**2]))
    assert not names
    np.testing.assert_allclose(found, [expected(DATA), expected(DATA**2)], atol=1e-6)


def test_a_second_derivative_that_jax_lacks_is_named():
    @jax.custom_vjp
    def on_the_host(x):
        return jnp.exp(x)

    on_the_host.defvjp(
        lambda x: (on_the_host(x), x),
        lambda x, c: (jax.pure_callback(np.exp, x, x) * c,),
    )
    with pytest.raises(TypeError, match="needs a second derivative"):
        jax.grad(lambda d: fitted(lambda rate: on_the_host(-rate * TIMES), d))(DATA)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.grad(lambda s: jax.grad(lambda t: fitted(exp, t * DATA))(s))(1.0)


def with_curvature(curvature):
    """x² / 2, with the gradient x, whose own derivative is said to be `curvature`."""

    @jax.custom_jvp
    def slope(x):
        return x

    @jax.custom_jvp
    def half_square(x):
        return x**2 / 2

    slope.defjvp(lambda x, dx: (slope(*x), curvature * dx[0]))
    half_square.defjvp(lambda x, dx: (half_square(*x), slope(*x) * dx[0]))
    return half_square


@pytest.mark.parametrize(
    "outer", [jax.grad, lambda fn: jax.grad(jax.jit(fn)), jax.jacfwd]
)
def test_losses_that_differ_only_in_a_second_derivative_each_get_their_own(outer):
    for curvature in (1.0, 4.0):
        bowl = with_curvature(curvature)

        def solved(t, bowl=bowl):
            return minimize(lambda x: bowl(x) - t * x, 0.0, prox=prox.l1(0.1)).params

        assert outer(solved)(2.0) == pytest.approx(1 / curvature)


def test_a_differential_equation_does_so_too():
    def end(x0, curvature):
        problem = Problem(with_curvature(curvature), x0)
        return ode.solve(problem, [0.0, 1.0], ode.constant(0.0), rtol=1e-6).x[-1]

    found = [jax.grad(end)(1.0, curvature) for curvature in (1.0, 4.0)]
    np.testing.assert_allclose(found, np.cos([1, 2]), rtol=1e-3)


def test_losses_that_differ_only_in_bwd_each_get_their_own():
    def make(shift):
        @jax.custom_vjp
        def loss(x, t):
            return (x - t) ** 2 / 2

        def backward(kept, cotangent):
            x, t = kept
            return cotangent * (x - shift * t), cotangent * (t - x)

        loss.defvjp(lambda x, t: (loss(x, t), (x, t)), backward)
        return lambda t: (
            minimize(loss, 0.0, args=(t,), learning_rate=0.5, tol=1e-9).params
        )

    for shift in (1.0, 3.0):
        np.testing.assert_allclose(
            jax.value_and_grad(make(shift))(2.0), (2 * shift, shift)
        )
