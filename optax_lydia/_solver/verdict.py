"""Whether a point is a minimum, from what `check` has measured around it.

Every test compares two losses or two slopes, so none depends on the units. A constant can
make the loss as large as it likes, so a test that uses it has a second limit that does not,
or takes it at the level of ε².

A direction is flat if it shows no curvature at any length that was tried. It may be
redundant, or its curvature may be too small for the dtype, and then it can hide a gain.
After changing a test, run benchmarks/fitting/false_claims.py and units.py.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A gain under this share of the loss's scale is left to the last steps, unchecked.
NEAR_SHARE = 1e-8
# Rounding may excuse a gain up to these shares. Beyond them, it would hide the fit itself.
# The second is the one that holds if the loss has a constant.
_EXCUSED_OF_LOSS, _EXCUSED_OF_SIZE = 3e-3, 3e-4
# It always excuses an error in x of this many ε, as terms that cancel to 1% cause.
_CANCELLATION = 200
# The loss of a precise fit, with residuals of 1e-5 of the data, as a share of the size.
_PRECISE_SHARE = 1e-10
# Along flat directions, a slope up to this multiple of the samples of its noise is noise.
_FLAT_NOISE = 3.0
# Along a redundant direction the loss changes only as its terms round: by less than this
# share of ε times the step's length times the root of their size.
LEVEL_SHARE = 0.5


class Verdict(enum.IntEnum):
    """What a check can say of a point, from the least to the most."""

    UNPROVEN = 0
    NEAR = 1  # A minimum lies so near that the next steps will reach it.
    MINIMUM = 2  # What is left to gain is rounding.


class Measurements(NamedTuple):
    """Scalars in the solver's dtype. A gain is a fall of the loss that a step would give."""

    gain: Array  # of Newton's step along the directions that have a curvature
    gain_beyond_noise: Array  # the same, from the slopes less their noise
    rounding: Array  # what moving x by a few units in the last place costs
    scatter: Array  # the most that such a move has changed the loss
    least_curvature: Array  # of those directions: √(sᵀHs / sᵀ diag(H) s)
    is_by_entry: Array  # each has had a direction of its own
    has_flat_direction: Array  # one without a curvature, of entries that do have one
    has_curved_valley: Array  # along some direction, so that no step could go far
    flat_secant: Array  # the loss's largest change along one, over ε times the length
    flat_slope: Array  # the norm of the slopes along those that have no secant
    flat_noise: Array  # that of the flat directions' noise
    flat_gain: Array  # if they had the most curvature that could have gone unseen
    has_run_off: Array  # some entry, to where the loss no longer depends on it
    is_complete: Array  # no direction has been left out
    found_lower: Array  # a probe has come to a lower point
    loss: Array  # its magnitude
    decrease: Array  # of the loss, since the start
    size: Array  # of x, as a loss: xᵀHx / 2


def margin(like: Array) -> float:
    """By how much a measurement must exceed its rounding: 54, or 8,192 in float64."""
    return epsilon(like) ** -0.25


def epsilon(like: Array) -> float:
    """The relative spacing of the floats of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def judge(found: Measurements) -> Array:
    """A `Verdict`, as an integer. A measurement that is NaN proves nothing."""
    eps, factor = epsilon(found.gain), margin(found.gain)
    excusable = _excusable(found)
    is_rounding = found.gain <= jnp.minimum(found.rounding, excusable)
    # Only the next steps can show whether a slope that looks like noise is noise.
    is_noise = (found.gain_beyond_noise <= found.rounding) & (found.gain <= excusable)
    # Where the curvature is this small, a valley's own curve could have passed for it.
    is_close = found.gain <= jnp.minimum(factor**2 * found.rounding, excusable)
    is_close &= (found.least_curvature > 1 / factor) | _is_valley_harmless(found)
    is_near = (
        is_noise
        | is_close
        | (found.gain <= NEAR_SHARE * _scale(found))
        | (found.gain <= eps**2 * found.loss)  # At x = 0 nothing else gives a scale.
    )
    verdict = jnp.select(
        [~is_reliable(found), is_rounding, is_near],
        [Verdict.UNPROVEN, Verdict.MINIMUM, Verdict.NEAR],
        Verdict.UNPROVEN,
    )
    return verdict.astype(jnp.int32)


def is_reliable(found: Measurements) -> Array:
    """Whether `gain` is all that there is to gain, as far as the dtype can show."""
    eps, factor = epsilon(found.gain), margin(found.gain)
    # Each power of a raw column is flatter than the last by one factor. So a flat direction
    # is known to be redundant only if the next in such a series would have been resolved.
    least = jnp.where(found.has_flat_direction, (factor * eps) ** 0.5, factor * eps)
    is_level = found.flat_slope <= _FLAT_NOISE * found.flat_noise
    # A flat direction is found only so exactly, and has a little of the others' slope.
    is_level |= found.flat_gain <= found.gain / factor
    # Far from x, a loss that is not quadratic can have risen without showing a curvature.
    misfit = jnp.maximum(found.loss, factor**2 * found.rounding)
    term_size = jnp.minimum(found.size, misfit)
    is_level &= found.flat_secant <= LEVEL_SHARE * jnp.sqrt(term_size)
    is_level &= ~found.has_curved_valley | _is_valley_harmless(found)
    is_conditioned = found.least_curvature >= least
    # x may be no larger than those curvatures explain, or its rounding would hide a slope.
    is_small = found.rounding <= _FLAT_NOISE**2 * (eps / least) ** 2 * found.size
    is_small &= found.is_by_entry | (found.rounding <= _PRECISE_SHARE * found.size)
    is_exact = found.loss <= jnp.minimum(found.rounding, _EXCUSED_OF_SIZE * found.size)
    is_conditioned &= is_small | is_exact | ~found.has_flat_direction
    is_level &= ~found.has_run_off
    return found.is_complete & ~found.found_lower & is_conditioned & is_level


def _is_valley_harmless(found: Measurements) -> Array:
    """Whether the fit is exact, or so rough that an unseen slope could not matter."""
    unseen_gain = epsilon(found.gain) * found.size  # Of a slope lost in the noise.
    # The loss may be a constant beside a precise fit: a small one whose last digits do not
    # scatter, or one over the few times the size that a likelihood's own can reach.
    is_misfit = margin(found.gain) * found.loss >= found.size
    is_misfit |= found.scatter > epsilon(found.gain) * found.loss
    is_misfit &= found.loss <= jnp.minimum(4 * found.size, found.decrease)
    precise = jnp.minimum(_PRECISE_SHARE * found.size, found.loss)
    misfit = jnp.where(is_misfit, found.loss, precise)
    return (unseen_gain <= _EXCUSED_OF_LOSS * misfit) | (found.loss <= found.rounding)


def _scale(found: Measurements) -> Array:
    """The loss that a gain is compared with.

    A loss over the size or the decrease may have a constant, which hides how precise the
    fit is. In a narrow valley, a precise fit can have far more to gain than Newton's step.
    """
    of_x = jnp.minimum(found.size, found.decrease)
    return jnp.where(found.loss <= of_x, found.loss, found.least_curvature**2 * of_x)


def _excusable(found: Measurements) -> Array:
    """The largest gain that may be put down to rounding."""
    eps = epsilon(found.gain)
    of_loss = jnp.minimum(_EXCUSED_OF_LOSS * found.loss, _EXCUSED_OF_SIZE * found.size)
    # These two are for a fit without residuals, whose loss is all rounding.
    of_x = (_CANCELLATION * eps) ** 2 * jnp.maximum(found.size, found.decrease)
    of_decrease = eps * jnp.minimum(found.decrease, found.size)
    return jnp.maximum(of_loss, jnp.maximum(of_x, of_decrease))
