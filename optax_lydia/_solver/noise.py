"""The rounding noise at the point that is checked, from nudges of its last digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._solver.history import Rated, rounding
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import dot, pseudorandom
from optax_lydia._solver.verdict import epsilon

# In units of ε. The first two show the rounding of x. The others change every term of the
# gradient, and so show the rounding of their sum. One of a kind could be small by chance.
_SIZES = (4, 4, 64, 64)
NUDGES, SMALL_NUDGES = len(_SIZES), 2
# Up to this multiple of the nudges' effect counts as noise.
FACTOR = 4


class CheckedPoint(NamedTuple):
    """The point that is checked, and the noise there."""

    point: Point
    merit: Array
    slope: Array
    free: Array  # the entries that no bound or kink holds
    prox_step: Array  # the step size of an opaque prox
    changes: Array  # nudge x entry: how each has moved the slope
    rounding: Array  # the largest ⟨s, y⟩ of the small nudges
    loss_noise: Array  # the least change of the loss that is taken to be real
    scatter: Array  # the largest change of the loss under a small nudge

    @classmethod
    def of(cls, objective: Objective, best: Rated, start: Point) -> "CheckedPoint":
        """Before the nudges, in a run that began at `start`."""
        x, merit = best.point.x, objective.merit(best.point)
        prox_step = jnp.max(best.scales) ** 2
        slope, free = objective.slope(best.point, prox_step)
        # A constant adds to the loss's rounding, but not to the share of it that matters.
        scale = jnp.minimum(jnp.abs(merit), objective.merit(start) - merit)
        return cls(
            point=best.point,
            merit=merit,
            slope=slope,
            free=free,
            prox_step=prox_step,
            changes=jnp.zeros((NUDGES, x.size), x.dtype),
            rounding=jnp.zeros_like(merit),
            loss_noise=jnp.maximum(2 * rounding(merit), epsilon(x) ** 0.5 * scale),
            scatter=jnp.zeros_like(merit),
        )

    @property
    def term_size(self) -> Array:
        """The size of the terms that the gradient sums, as a loss.

        The loss bounds it, but may have a constant. So does x's own size, unless x is 0.
        """
        of_x = self.rounding / epsilon(self.merit) ** 2
        return jnp.minimum(jnp.abs(self.merit), jnp.where(of_x > 0, of_x, jnp.inf))

    def change(self, objective: Objective, there: Point) -> Array:
        """The change of the free entries' slope, from here to there."""
        return objective.change(self.point, there, self.free, self.prox_step)


def nudge(checked: CheckedPoint, number: Array, seed: Array) -> Array:
    """The step of the nudge with this number."""
    x = checked.point.x
    size = jnp.array(_SIZES, x.dtype).at[number].get(mode="clip") * epsilon(x)
    random = pseudorandom(NUDGES * seed + number, x)
    return jnp.where(checked.free, size * x * random, 0)


def after_nudge(
    objective: Objective, checked: CheckedPoint, number: Array, there: Point
) -> CheckedPoint:
    """Takes in its result. One that leaves the domain shows nothing."""
    y = checked.change(objective, there)
    cost = jnp.abs(dot(there.x - checked.point.x, y))
    moved = jnp.abs(objective.merit(there) - checked.merit)
    of_loss = FACTOR * (moved + cost)
    counts = (number < SMALL_NUDGES) & jnp.isfinite(of_loss)
    return checked._replace(
        changes=checked.changes.at[number].set(jnp.where(jnp.isfinite(y), y, 0)),
        rounding=jnp.maximum(checked.rounding, jnp.where(counts, cost, 0)),
        loss_noise=jnp.maximum(checked.loss_noise, jnp.where(counts, of_loss, 0)),
        scatter=jnp.maximum(checked.scatter, jnp.where(counts, moved, 0)),
    )
