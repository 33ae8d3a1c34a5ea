"""Entries that the loss depended on at the start, and no longer holds in place.

Such an entry may lie at a flat minimum, as that of x⁴ is. Or it has run off to where the
model ignores it, as the width of a peak or the centre of a sigmoid can. Then the point is
no solution. Nothing near the point tells the two apart, but the way there or a look beyond
it does: past a minimum the slope turns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._solver.noise import CheckedPoint
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.totals import Totals
from optax_lydia._solver.verdict import margin

# An entry has gone far if it is this many times its start, or if its first slope would have
# gained this many times the real decrease on its way. To the minimum of x^p, that is p.
_FAR = 30.0
# The look beyond goes this many times as far as the entry has come.
_BEYOND = 4.0


class Loose(NamedTuple):
    """Both fields have an entry for each of x, which is 0 unless that is loose."""

    has_gone_far: Array
    beyond: Array  # a step downhill, or away from the start where there is no slope


def loose(
    objective: Objective,
    start: Point,
    checked: CheckedPoint,
    root_diagonal: Array,
    totals: Totals,
) -> Loose:
    """From the root of the curvature of each entry, as a check has measured it."""
    x, first_slope = checked.point.x, jnp.abs(start.gradient)
    decrease, way = objective.merit(start) - checked.merit, jnp.abs(x - start.x)
    # On a quadratic, the first slope is at most √(2 decrease) times that root.
    has_faded = first_slope > margin(x) * jnp.sqrt(2 * decrease) * root_diagonal
    is_negligible = margin(x) * jnp.abs(x) * root_diagonal < jnp.sqrt(totals.size)
    is_loose = has_faded & (totals.is_flat_entry | is_negligible) & (decrease > 0)
    is_loose &= checked.free

    has_grown = (jnp.abs(x) > _FAR * jnp.abs(start.x)) & (start.x != 0)
    has_overrun = first_slope * way > _FAR * decrease
    onward = jnp.sign(jnp.where(checked.slope == 0, x - start.x, -checked.slope))
    beyond = jnp.where(is_loose, _BEYOND * way * onward, 0)
    return Loose(is_loose & (has_grown | has_overrun), beyond)
