"""Which directions the check probes, so that none that is nearly flat can hide.

Up to `_FEW` entries get a direction each. For more, conjugate gradients solve H e = 0 from
a random e. They remove its parts along all directions that have a curvature. So either e
vanishes, and there is no flat direction, or it becomes one. That takes about as many
iterations as the fit itself, whatever the number of entries. Then they go on with the slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._solver import lbfgs
from optax_lydia._solver.noise import SMALL_NUDGES, CheckedPoint
from optax_lydia._solver.probe import Basis, Reading
from optax_lydia._solver.vectors import dot, inverse, norm, pseudorandom

_FEW = 128  # The pairs of L-BFGS have room for all their directions.
# Along any one direction e starts at about 1. It starts under this once in 400 times.
_VANISHED = 3e-3
# H e is updated from noisy differences, so every so many directions it is measured anew.
_REFRESH = 8
# Conjugate gradients need one direction for each entry, and in floats some more.
_MOST_PER_ENTRY = 4


class Remainder(NamedTuple):
    """What is left of the random vector e."""

    vector: Array
    image: Array  # H e
    units: Array  # the size that each entry started with
    is_done: Array  # It has vanished, or it is flat.
    refreshed: Array  # e as it was last measured
    removed: Array  # dᵀHd, for the part d that has been removed since


def _is_small(x: Array) -> bool:
    """Whether each entry gets a direction of its own."""
    return x.size <= _FEW


def kept(x: Array) -> int:
    """How many directions the check keeps, and hands on to L-BFGS."""
    return x.size if _is_small(x) else lbfgs.room(x)


def most(x: Array, steps: Array) -> Array:
    """How many it takes before it gives up, in a run that may take so many steps."""
    if _is_small(x):
        return jnp.int32(x.size)
    return jnp.minimum(min(_MOST_PER_ENTRY * x.size, 2**30), steps)


def first_remainder(
    checked: CheckedPoint, scales: Array, seed: Array
) -> Remainder | None:
    """With each free entry at about the root of its inverse curvature."""
    if _is_small(scales):
        return None
    random = pseudorandom(-1 - seed, scales)
    vector = jnp.where(checked.free, scales * (random + jnp.sign(random) / 2), 0)
    return Remainder(
        vector=vector,
        image=jnp.zeros_like(vector),
        units=scales,
        is_done=jnp.array(False),
        refreshed=vector,
        removed=jnp.zeros_like(checked.merit),
    )


def preconditioner(checked: CheckedPoint, basis: Basis, scales: Array) -> Array:
    """The guessed `scales`, within the bounds that the measured changes put on them."""
    changes = jnp.max(jnp.abs(checked.changes[:SMALL_NUDGES]), axis=0)
    of_nudges = changes * inverse(jnp.sqrt(checked.rounding))
    largest = inverse(jnp.fmax(basis.root_diagonal, of_nudges))
    bounded = jnp.clip(scales, largest / scales.size, largest)
    return jnp.where(largest > 0, bounded, scales)


def is_refresh(number: Array, remainder: Remainder | None) -> Array:
    """Whether the direction with this number is e itself."""
    if remainder is None:
        return jnp.array(False)
    return (number % _REFRESH == 0) & ~remainder.is_done


def direction(
    number: Array, remainder: Remainder | None, slope: Array, scales: Array
) -> Array:
    """The one with this number, scaled to a curvature of about 1."""
    if remainder is None:
        return jnp.where(jnp.arange(scales.size) == number, scales, 0)
    scaled = scales * jnp.where(remainder.is_done, slope, remainder.image)
    scaled = jnp.where(is_refresh(number, remainder), remainder.vector / scales, scaled)
    return scales * (scaled * inverse(norm(scaled)))


def updated(old: Remainder, number: Array, reading: Reading) -> Remainder:
    """After the direction with this number."""
    s, y, units = reading.s, reading.y, old.units
    along = dot(old.vector / units, s / units) / dot(s / units, s / units)
    part, is_own = dot(s, old.image), is_refresh(number, old)
    new = old._replace(
        vector=jnp.where(is_own, along * s, old.vector - part * s),
        image=jnp.where(is_own, along * y, old.image - part * y),
        refreshed=jnp.where(is_own, along * s, old.refreshed),
        removed=jnp.where(is_own, 0, old.removed + part**2),
    )
    new = optax.tree.where(reading.is_resolved, new, old)
    has_vanished = norm(new.vector / units) <= _VANISHED
    is_flat = is_own & ~reading.is_resolved
    return new._replace(is_done=old.is_done | has_vanished | is_flat)


def curvature_removed(remainder: Remainder, scales: Array) -> Array:
    """The relative curvature of what e has lost since it was measured, or 1 for little.

    Each direction mixes flat parts with steep ones, so only their sum shows the flat ones.
    """
    part = remainder.refreshed - remainder.vector
    is_large = norm(part / remainder.units) >= 10 * _VANISHED
    return jnp.where(is_large, jnp.sqrt(remainder.removed) / norm(part / scales), 1)
