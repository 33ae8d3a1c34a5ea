"""The step size of the inertial steps: judge one trial step, and propose the next size.

The rule reads gradients and not differences of losses, which rounding hides near the
minimum. A step goes from the look-ahead point y to x' = y - s G, where the force G is
the gradient or the gradient mapping. Its curvature term is ⟨∇f(x') - ∇f(y), x' - y⟩, and for a
convex objective F, prox term included,

    F(x) - F(x') ≥ -⟨G, x' - x⟩ - curvature.

The margin adds these drops up, less (s/4)‖G‖² for each step, and no step may make it
negative. So F falls by at least the sum of (s/4)‖G‖², and G tends to 0 if F is bounded
below. A step without momentum always passes once s ≤ 3/(4L), so s stays away from 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._solver import units
from optax_lydia._solver.objective import Point
from optax_lydia._solver.vectors import dot, norm

# The factors by which the size may change: after an accepted step, after a rejected
# one, and until the first rejection, since the first guess can be off by many orders.
_ACCEPTED, _REJECTED, _SEARCHING = (0.5, 2.0), (0.1, 0.5), (0.5, 4.0)


class Search(NamedTuple):
    """The state of the rule."""

    size: Array
    margin: Array
    settled: Array  # whether a step has been rejected yet


def first_guess(point: Point) -> Array:
    """A size in the units of x and of the loss."""
    steepness = norm(point.gradient)
    unit = point.gradient / steepness
    length = units.first_length(point.x, unit, point.gradient, point.value)
    size = safe.ratio(length, steepness, otherwise=1.0)
    return jnp.maximum(size, jnp.finfo(size.dtype).tiny)


def judge(
    search: Search, origin: Point, trial: Point, slope: Array, has_momentum: Array
) -> tuple[Array, Array, Search]:
    """Whether to accept the step, whether to drop the momentum, and the next state.

    `slope` is ⟨G, x' - x⟩.
    """
    step, change = trial.x - origin.x, trial.gradient - origin.gradient
    curvature, work = dot(change, step), dot(step, step) / search.size
    margin = search.margin - slope - curvature - work / 4
    # A negative curvature means that the momentum has left the region where f is convex.
    sound = trial.is_finite & jnp.isfinite(curvature) & (margin >= 0)
    sound &= (curvature >= 0) | ~has_momentum
    accepted = sound & (curvature <= work)

    # The secant's inverse curvature, over s. For a convex function it is at least 1/(sL).
    scaled = search.size * change
    along = jnp.abs(dot(scaled, step))
    secant = safe.ratio(along, dot(scaled, scaled), otherwise=jnp.inf)
    wanted = jnp.where(trial.is_finite & ~jnp.isnan(secant), secant, 0)
    # At a fixed point of a prox, a step longer than x would only round x's digits away.
    is_long = search.size * norm(origin.gradient) > norm(origin.x)
    wanted = jnp.where(jnp.all(step == 0) & is_long, 1, wanted)
    factor = jnp.select(
        [~accepted, search.settled],
        [jnp.clip(wanted, *_REJECTED), jnp.clip(wanted, *_ACCEPTED)],
        jnp.clip(wanted, *_SEARCHING),
    )
    margin = jnp.where(accepted, margin, search.margin)
    return (
        accepted,
        ~sound,
        Search(search.size * factor, margin, search.settled | ~accepted),
    )
