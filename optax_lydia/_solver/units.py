"""A first guess at the parameters' units, so that no step depends on the user's."""

import jax.numpy as jnp
from jax import Array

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
