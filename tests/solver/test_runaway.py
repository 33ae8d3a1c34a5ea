"""A parameter that runs off to where the model no longer depends on it is no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia import Status, minimize

X = np.linspace(0, 10, 100)
START = np.array([1.0, 0.0, 1.0])  # a height, a centre and a width
PEAKS = {
    "Gaussian": (lambda z: jnp.exp(-(z**2) / 2), (6.0, 1.5)),
    "Lorentzian": (lambda z: 1 / (1 + z**2), (7.0, 0.5)),
}
CASES = [
    ("Gaussian", "float64"),
    pytest.param("Gaussian", "float32", marks=pytest.mark.slow),
    pytest.param("Lorentzian", "float64", marks=pytest.mark.slow),
    pytest.param("Lorentzian", "float32", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("shape", "dtype"), CASES)
def test_a_peak_that_has_become_a_flat_line_is_not_converged(shape, dtype):
    profile, place = PEAKS[shape]

    def model(p):
        return p[0] * profile((X - p[1]) / p[2])

    def loss(p, y):
        return jnp.sum((model(p) - y) ** 2)

    flat_lines = 0
    with jax.enable_x64(dtype == "float64"):
        for height in (300.0, 3.0):
            for seed in range(12):
                noise = 0.03 * height * np.random.default_rng(seed).normal(size=100)
                y = model((height, *place)) + noise
                fit = minimize(loss, START, args=(y,))
                if np.ptp(model(fit.params)) < 1e-3 * height:
                    flat_lines += 1
                    assert fit.status != Status.CONVERGED
                elif fit.value <= np.sum(noise**2):
                    assert fit.status == Status.CONVERGED
    assert flat_lines, "These starts no longer run off. Choose some that do."


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_nor_is_a_sigmoid_that_has_saturated_after_a_short_way(dtype):
    def model(p):
        return p[0] * jax.nn.sigmoid(p[2] * (X - p[1]))

    def loss(p, y):
        return jnp.sum((model(p) - y) ** 2)

    with jax.enable_x64(dtype == "float64"):
        noise = 0.09 * np.random.default_rng(0).normal(size=(10, 100))
        fits = [
            minimize(loss, np.array(start), args=(y,))
            for y in model((3.0, 6.0, -1.5)) + noise
            for start in ([1.0, 5.0, 1.0], [1.0, 1.0, 1.0])
        ]
        flat = [fit for fit in fits if np.ptp(model(fit.params)) < 1e-3]
    assert flat and all(fit.status != Status.CONVERGED for fit in flat)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flat",
    [lambda y: y**4, lambda y: y**8, lambda y: jnp.maximum(abs(y) - 0.5, 0) ** 2],
)
def test_a_flat_minimum_beside_a_steep_one_is_converged(flat):
    fit = minimize(lambda p: (p[0] - 3) ** 2 + flat(p[1] - 2) + 1, np.array([1.0, 0.5]))
    assert fit.status == Status.CONVERGED and fit.value == pytest.approx(1)


@pytest.mark.slow
def test_redundant_and_unused_parameters_may_go_far_from_a_tiny_start():
    def loss(p):
        return jnp.sum(((p[0] + p[1]) * X - 1e6 * X - np.sin(X)) ** 2) + 0 * p[2]

    fit = minimize(loss, np.full(3, 1e-6))
    assert fit.status == Status.CONVERGED
    slope = np.linalg.lstsq(X[:, None], 1e6 * X + np.sin(X))[0]
    np.testing.assert_allclose(fit.params[:2].sum(), slope[0], rtol=1e-10)


@pytest.mark.slow
def test_a_large_fit_needs_under_90_times_the_memory_of_its_parameters():
    def fit(curvatures):
        return minimize(lambda x: curvatures @ (x - 1) ** 2, jnp.zeros_like(curvatures))

    curvatures = jnp.geomspace(1.0, 100.0, 10**5)
    memory = jax.jit(fit).lower(curvatures).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 90 * curvatures.nbytes
