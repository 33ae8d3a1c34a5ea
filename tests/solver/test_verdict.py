"""The verdict, from measurements alone."""

import jax
import numpy as np
import pytest

from optax_lydia._solver.verdict import Measurements, Verdict, judge

UNPROVEN, NEAR, MINIMUM = Verdict
# A well-conditioned fit in float32, with nothing left to gain but rounding.
SOLVED = {
    "gain": 1e-13,
    "gain_beyond_noise": 0.0,
    "rounding": 1e-12,
    "scatter": 0.0,
    "least_curvature": 0.5,
    "is_by_entry": True,
    "has_flat_direction": False,
    "has_curved_valley": False,
    "flat_secant": 0.0,
    "flat_slope": 0.0,
    "flat_noise": 0.0,
    "flat_gain": 0.0,
    "has_run_off": False,
    "is_complete": True,
    "found_lower": False,
    "loss": 1.0,
    "decrease": 10.0,
    "size": 10.0,
}
FLAT = {"has_flat_direction": True, "flat_noise": 1e-3}


def gaining(gain):
    return {"gain": gain, "gain_beyond_noise": gain}


CASES = {
    "nothing to gain": ({}, MINIMUM),
    "a gain under the rounding": (gaining(5e-13), MINIMUM),
    "a gain for the last steps": (gaining(5e-9), NEAR),
    "the same in a narrow valley, beside a constant": (
        {**gaining(5e-9), "least_curvature": 1e-3, "loss": 1e3},
        UNPROVEN,
    ),
    "a gain that may be noise": ({"gain": 1e-4}, NEAR),
    "a real gain": (gaining(1e-4), UNPROVEN),
    "a real gain beside a constant": ({**gaining(1e-4), "loss": 1e9}, UNPROVEN),
    "a real gain after a far start": ({**gaining(1e-4), "decrease": 1e12}, UNPROVEN),
    "coarse rounding": ({**gaining(1e-3), "rounding": 1e-2}, MINIMUM),
    "rounding that hides the fit": ({**gaining(1e-2), "rounding": 1.0}, UNPROVEN),
    "the same beside a constant": (
        {**gaining(1e-2), "rounding": 1.0, "loss": 1e9},
        UNPROVEN,
    ),
    "no residuals": ({**gaining(1e-11), "rounding": 1e-10, "loss": 1e-11}, MINIMUM),
    "a minimum at x = 0": (
        {**gaining(1e-15), "rounding": 0.0, "size": 0.0, "decrease": 0.0},
        NEAR,
    ),
    "a check that gave up": ({"is_complete": False}, UNPROVEN),
    "a lower point": ({"found_lower": True}, UNPROVEN),
    "nearly dependent columns": ({"least_curvature": 1e-4}, MINIMUM),
    "a curvature like rounding": ({"least_curvature": 1e-6}, UNPROVEN),
    "a redundant column": ({**FLAT, "flat_slope": 1e-3, "flat_gain": 1e-6}, MINIMUM),
    "a slope without a curvature": (
        {**FLAT, "flat_slope": 0.1, "flat_gain": 1e-2},
        UNPROVEN,
    ),
    "a loss that stays level far away": ({**FLAT, "flat_secant": 0.1}, MINIMUM),
    "a loss that has risen far away": ({**FLAT, "flat_secant": 1.0}, UNPROVEN),
    "that rise beside a constant": (
        {**FLAT, "flat_secant": 10.0, "loss": 1e9},
        UNPROVEN,
    ),
    "a curved valley": ({"has_curved_valley": True}, MINIMUM),
    "a curved valley in a precise fit": (
        {"has_curved_valley": True, "loss": 1e-5},
        UNPROVEN,
    ),
    "a curved valley beside a constant": (
        {"has_curved_valley": True, "loss": 1e4},
        UNPROVEN,
    ),
    "a curved valley with a small loss that may be a constant": (
        {"has_curved_valley": True, "loss": 1e-2, "scatter": 1e-9},
        UNPROVEN,
    ),
    "a curved valley with a small loss that scatters": (
        {"has_curved_valley": True, "loss": 1e-2, "scatter": 1e-8},
        MINIMUM,
    ),
    "a small gain in a precise fit": ({**gaining(1e-9), "loss": 1e-5}, NEAR),
    "the same where a valley could pass for the curvature": (
        {**gaining(1e-9), "loss": 1e-5, "least_curvature": 1e-3},
        UNPROVEN,
    ),
    "a curved valley in an exact fit": (
        {"has_curved_valley": True, "loss": 1e-13},
        MINIMUM,
    ),
    "an entry that has run off": ({**FLAT, "has_run_off": True}, UNPROVEN),
    "flat beside nearly flat": ({**FLAT, "least_curvature": 1e-4}, UNPROVEN),
    "x far along a flat direction": (
        {**FLAT, "least_curvature": 0.5, "rounding": 1e-4},
        UNPROVEN,
    ),
    "x as far as a direction for each entry explains": (
        {**FLAT, "rounding": 1e-7},
        MINIMUM,
    ),
    "the same among many entries": (
        {**FLAT, "rounding": 1e-7, "is_by_entry": False},
        UNPROVEN,
    ),
    "x so far that its rounding passes for an exact fit": (
        {**FLAT, "rounding": 2.0},
        UNPROVEN,
    ),
    "a gain that is NaN": (gaining(np.nan), UNPROVEN),
    "a curvature that is NaN": ({"least_curvature": np.nan}, UNPROVEN),
}
# These are losses, or their roots. The other measurements have no unit.
POWERS = {name: 1 for name in SOLVED if name.startswith("gain")}
POWERS |= {"rounding": 1, "loss": 1, "decrease": 1, "size": 1, "flat_gain": 1}
POWERS |= {"scatter": 1}
POWERS |= {"flat_secant": 0.5, "flat_slope": 0.5, "flat_noise": 0.5}


@pytest.mark.parametrize(("changes", "expected"), CASES.values(), ids=CASES)
def test_each_verdict_holds_in_any_unit_of_the_loss(changes, expected):
    for unit in (1e-12, 1.0, 1e12):
        found = {
            name: np.float32(value * unit ** POWERS.get(name, 0))
            if isinstance(value, float)
            else np.bool_(value)
            for name, value in (SOLVED | changes).items()
        }
        assert jax.jit(judge)(Measurements(**found)) == expected
