"""A first guess at the parameters' units, so that no step depends on the user's."""

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching
from optax_lydia._solver.objective import Objective, Point

# Up to this many entries, each is taken to have a unit of its own.
_FEW = 16
# Guesses within this factor of the typical one are taken to differ by chance.
_CHANCE = 30.0


def sizes(x: Array, slope: Array) -> Array:
    """By how much each entry may be expected to change, up to a common factor.

    That is its own size. An entry at 0 has none, and gets the change that would lower
    the loss as much as the others' do. A wrong guess costs steps: `survey` mends it.
    """
    log_x, log_slope = jnp.log(jnp.abs(x)), jnp.log(jnp.abs(slope))
    guess = jnp.where(x != 0, log_x, _median(log_x + log_slope) - log_slope)
    typical = _median(guess)
    off = jnp.where(jnp.isfinite(guess), guess - typical, 0)
    # Many entries, or slopes alone, are more likely a sample of one unit. And a slope is
    # often next to 0 by chance, while too large a size does more harm than too small.
    off -= jnp.clip(off, -jnp.log(_CHANCE), jnp.log(_CHANCE))
    tempered = typical + jnp.where(x == 0, jnp.minimum(off, 0), off)
    has_own = jnp.isfinite(guess) & jnp.any(x != 0) & (x.size <= _FEW)
    return jnp.exp(jnp.where(has_own, guess, tempered))


def placeholders(objective: Objective, first: Point) -> tuple[Array, Array]:
    """The entries whose start is too small to be a size, and the calls that this took.

    Where no entry matters to the loss yet, each is doubled in turn. An amplitude keeps its
    slope then. A time constant does not, and must not grow along with it.
    """
    x, slope = first.x, first.gradient
    none = jnp.zeros_like(x, bool), jnp.int32(0)
    if x.size > _FEW:
        return none

    def keeps_its_slope(i: Array) -> Array:
        there = objective.evaluate(objective.in_box(x.at[i].multiply(2)), mend=False)
        return jnp.abs(there.gradient[i] - slope[i]) < 0.01 * jnp.abs(slope[i])

    def look(_: object) -> tuple[Array, Array]:
        return jax.lax.map(keeps_its_slope, jnp.arange(x.size)), jnp.int32(x.size)

    is_faint = jnp.sum(jnp.abs(x * slope)) < 0.01 * jnp.abs(first.value)
    return branching.when(is_faint & jnp.any(x * slope != 0), look, none)


def first_length(x: Array, direction: Array, slope: Array, value: Array) -> Array:
    """How far to go along `direction` at first: by a tenth, but not past a loss of 0."""
    fall = jnp.sum(jnp.abs(slope * direction))
    by_loss = jnp.where(value != 0, jnp.abs(value) / fall, jnp.inf)
    by_size = (
        0.1 * jnp.max(jnp.abs(x), initial=0) / jnp.max(jnp.abs(direction), initial=0)
    )
    length = jnp.fmin(by_loss, jnp.where(by_size > 0, by_size, jnp.inf))
    return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)


def _median(values: Array) -> Array:
    """Of those that are finite, or 0."""
    known = jnp.isfinite(values)
    middle = jnp.sort(jnp.where(known, values, jnp.inf))[jnp.sum(known) // 2]
    return jnp.where(known.any(), middle, 0)
