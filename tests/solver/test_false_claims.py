"""Constants, units and many parameters give no wrong CONVERGED."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.fitting import hard_fits
from benchmarks.fitting.hard_fits import (
    curve_fit,
    generalized,
    histogram,
    outcome,
    regression,
)
from optax_lydia import Status, minimize

pytestmark = pytest.mark.rounding
SEEDS = st.integers(0, 2**32 - 1)
CONSTANTS = st.sampled_from(hard_fits.CONSTANTS)
WELL_CONDITIONED = ["standardized", "units from 1e-6 to 1e6", "redundant categories"]
POLYNOMIALS = ["year², 1990 to 2025", "year³, 1990 to 2025", "year³, 2015 to 2025"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@settings(max_examples=40)
@given(st.sampled_from([*WELL_CONDITIONED, *POLYNOMIALS]), SEEDS, CONSTANTS)
def test_a_few_raw_columns(dtype, kind, seed, constant):
    with jax.enable_x64(dtype == "float64"):
        found, _ = outcome(regression(kind, 5, seed, dtype), constant)
    # Under a huge constant, float32 cannot show that a direction is level.
    is_hidden = kind == "redundant categories" and constant > 1
    must_be_right = dtype == "float64" or (kind in WELL_CONDITIONED and not is_hidden)
    assert found == "right" if must_be_right else found != "false"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@settings(max_examples=6)
@given(st.sampled_from([*WELL_CONDITIONED, *POLYNOMIALS]), SEEDS, CONSTANTS)
def test_hundreds_of_columns(dtype, kind, seed, constant):
    with jax.enable_x64(dtype == "float64"):
        found, _ = outcome(regression(kind, 200, seed, dtype), constant)
    assert found == "right" if kind in WELL_CONDITIONED else found != "false"


@pytest.mark.slow
@pytest.mark.parametrize("kind", hard_fits.FOR_LIKELIHOODS)
def test_a_logistic_fit_whose_curvature_fades_along_a_long_probe(kind, float32):
    fits = [generalized("logistic", kind, 6, seed, "float32") for seed in range(12)]
    found = {outcome(fit, 0.0)[0] for fit in fits}
    is_resolvable = kind in ("standardized", "categories, age and income")
    assert found == {"right"} if is_resolvable else "false" not in found


@pytest.mark.slow
def test_a_valley_too_flat_for_float32_is_solved_in_float64():
    fits = (curve_fit("thermistor", seed, "float64") for seed in range(8))
    assert {outcome(fit, 0.0)[0] for fit in fits} == {"right"}


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_fits.CURVES)
def test_float32_makes_no_false_claim_in_a_curved_valley(name, float32):
    fits = [curve_fit(name, seed, "float32") for seed in range(30)]
    assert "false" not in {outcome(f, c)[0] for f in fits for c in hard_fits.CONSTANTS}


@pytest.mark.slow
def test_among_hundreds_of_columns_a_nearly_redundant_one_is_told_apart(float32):
    def outcomes(kind):
        fits = [generalized("pseudo-Huber", kind, 200, s, "float32") for s in (0, 1)]
        return {outcome(fit, c)[0] for fit in fits for c in hard_fits.CONSTANTS}

    assert "false" not in outcomes("Unix times of one hour")
    assert outcomes("categories, age and income") == {"right"}


@pytest.mark.slow
def test_a_factorization_converges_although_its_minima_form_a_curved_set(float32):
    def loss(factors, matrix):
        return jnp.sum((factors[0] @ factors[1] - matrix) ** 2)

    random = np.random.default_rng(0)
    for _ in range(4):
        matrix, *start = (random.normal(size=s) for s in ((8, 6), (8, 2), (2, 6)))
        found = minimize(loss, start, args=(matrix,))
        assert found.status == Status.CONVERGED
        least = np.sum(np.linalg.svd(matrix).S[2:] ** 2)
        np.testing.assert_allclose(found.value, least, rtol=1e-5)


def test_a_cubic_in_years_stalls_in_float32(float32):
    fit = regression("year³, 1990 to 2025", 5, 0, "float32")
    found = minimize(fit.loss, fit.x0, args=(*fit.data, np.float64(0)))
    assert found.status == Status.STALLED


@pytest.mark.slow
def test_hundreds_of_columns_with_a_cubic_in_years_are_mostly_solved_in_float64():
    """About one in twenty is flagged, and the machine's rounding decides which."""
    fits = (
        regression("year³, 1990 to 2025", 200, seed, "float64") for seed in range(3)
    )
    found = {outcome(fit, 0.0)[0] for fit in fits}
    assert "right" in found and "false" not in found


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_poisson_fit_of_many_counts_and_a_second_call_from_its_result(seed, float32):
    fit = histogram(1e7, seed)
    assert outcome(fit, 0.0)[0] == "right"
    first = minimize(fit.loss, fit.x0, args=(*fit.data, np.float64(0)))
    assert outcome(fit._replace(x0=np.asarray(first.params, float)), 0.0)[0] == "right"


@pytest.mark.slow
def test_thousands_of_well_conditioned_entries_take_few_evaluations(float32):
    curvatures = np.geomspace(1, 100, 5000, dtype="float32")
    found = minimize(lambda x: curvatures @ (x - 1) ** 2 + 1, jnp.zeros(5000))
    assert (found.status, found.evaluations < 500) == (Status.CONVERGED, True)
    np.testing.assert_allclose(found.params, 1, atol=1e-4)
