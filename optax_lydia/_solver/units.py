"""A first guess at the parameters' units, so that no step depends on the user's."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._solver.objective import Objective, Point

# Up to this many entries, each is taken to have a unit of its own.
_FEW = 16
# Guesses within this factor of the typical one are taken to differ by chance.
_CHANCE = 30.0
# A start does not matter to the loss yet if doubling it changes under this share of the
# loss, and an entry is a mere factor if doubling it changes under this share of its slope.
_NEGLIGIBLE = 0.01
# The first step changes x by at most this share.
_FIRST_STEP = 0.1


def sizes(x: Array, slope: Array) -> Array:
    """By how much each entry may be expected to change, up to a common factor.

    That is its own size. An entry at 0 has none, and gets the change that would lower
    the loss as much as the others' do. A wrong guess costs steps: the check mends it.
    """
    log_x, log_slope = jnp.log(jnp.abs(x)), jnp.log(jnp.abs(slope))
    guess = jnp.where(x != 0, log_x, _median(log_x + log_slope) - log_slope)
    typical = _median(guess)
    off = jnp.where(jnp.isfinite(guess), guess - typical, 0)
    # Where there are many entries, or only slopes to go by, the entries most likely share a
    # unit, so the guesses are drawn towards the typical one. An entry at 0 never gets a
    # larger guess: its slope is often small by chance, and too large a size does more harm.
    off -= jnp.clip(off, -jnp.log(_CHANCE), jnp.log(_CHANCE))
    tempered = typical + jnp.where(x == 0, jnp.minimum(off, 0), off)
    has_own = jnp.isfinite(guess) & jnp.any(x != 0) & (x.size <= _FEW)
    return jnp.exp(jnp.where(has_own, guess, tempered))


def evaluate_start(objective: Objective, x: Array) -> tuple[Point, Array]:
    """The first point, and the entries whose start is too small to be a size.

    Where no entry matters to the loss yet, each is doubled in turn. An amplitude keeps its
    slope then. A time constant does not, and must not grow along with it.
    """
    none = jnp.zeros_like(x, bool)
    if x.size > _FEW:
        return objective.evaluate(x), none

    def is_wanted(entry: Array, first: Point) -> Array:
        effect = jnp.sum(jnp.abs(x * first.gradient))
        is_faint = (effect > 0) & (effect < _NEGLIGIBLE * jnp.abs(first.value))
        return (entry < 0) | (is_faint & (entry < x.size))

    # Entry -1 stands for x itself, so that the loss is compiled once.
    def doubling(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        entry, first, found = carry
        is_doubled = (jnp.arange(x.size) == entry) & is_wanted(entry, first)
        there = objective.evaluate(jnp.where(is_doubled, objective.in_box(2 * x), x))
        change = jnp.abs(there.gradient - first.gradient)
        found |= is_doubled & (change < _NEGLIGIBLE * jnp.abs(first.gradient))
        calls = first.calls + jnp.where(is_wanted(entry, first), there.calls, 0)
        return (
            entry + 1,
            optax.tree.where(entry < 0, there, first._replace(calls=calls)),
            found,
        )

    unknown = Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x), calls=jnp.int32(0))
    _, first, found = jax.lax.while_loop(
        lambda carry: branching.anywhere(is_wanted(*carry[:2])),
        doubling,
        (jnp.int32(-1), unknown, none),
    )
    return first, found


def first_length(x: Array, direction: Array, slope: Array, value: Array) -> Array:
    """How far to go along `direction` at first: by a tenth, but not past a loss of 0."""
    fall = jnp.sum(jnp.abs(slope * direction))
    by_loss = jnp.where(value != 0, jnp.abs(value) / fall, jnp.inf)
    by_size = (
        _FIRST_STEP
        * jnp.max(jnp.abs(x), initial=0)
        / jnp.max(jnp.abs(direction), initial=0)
    )
    length = jnp.fmin(by_loss, jnp.where(by_size > 0, by_size, jnp.inf))
    return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)


def _median(values: Array) -> Array:
    """The median of the finite values, or 0 without any."""
    known = jnp.isfinite(values)
    middle = jnp.sort(jnp.where(known, values, jnp.inf))[jnp.sum(known) // 2]
    return jnp.where(known.any(), middle, 0)
