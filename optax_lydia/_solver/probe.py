"""The curvature along one direction, from a difference of gradients.

The step is as short as rounding allows, so that the curvature is the one at the point. A
step that shows none is made conjugate to the earlier directions again, and longer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._solver.history import rounding
from optax_lydia._solver.noise import SMALL_NUDGES, Site
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.vectors import dot, norm
from optax_lydia._solver.verdict import LEVEL_SHARE, epsilon, margin

# Each try lengthens a step up to 13 times in float32, so these span the dtype's range.
_TRIES = 24
# A length is chosen for this multiple of the curvature that is needed, to be safely over it.
_AIM = 4.0
# A secant is taken over a step whose rounding is this share of the terms of the loss. A
# shorter one misses columns that differ in their last digits, and a longer one is all noise.
_SECANT_REACH = 0.25


class Basis(NamedTuple):
    """Conjugate steps s and the changes y that they make to the slope, with ⟨s, y⟩ = 1."""

    steps: Array
    changes: Array
    root_diagonal: Array  # of the Hessian, as far as these directions show it

    def conjugate(self, step: Array) -> Array:
        """`step`, less its parts along these directions."""
        return step - product(product(self.changes, step), self.steps)

    def with_pair(self, number: Array, reading: "Reading", wanted: Array) -> "Basis":
        """With one more direction if it is wanted, in the place of the oldest."""
        slot = number % len(self.steps)
        return Basis(
            self.steps.at[slot].set(jnp.where(wanted, reading.s, self.steps[slot])),
            self.changes.at[slot].set(jnp.where(wanted, reading.y, self.changes[slot])),
            jnp.hypot(self.root_diagonal, jnp.where(wanted, reading.y, 0)),
        )


class Probe(NamedTuple):
    """The step to try next, and what the earlier tries along its direction have shown."""

    step: Array
    tries: Array
    too_short: Array  # as a factor on `step`
    too_long: Array

    @classmethod
    def of(cls, step: Array) -> "Probe":
        """Before its first try."""
        zero = jnp.zeros((), step.dtype)
        return cls(step, tries=jnp.int32(0), too_short=zero, too_long=zero + jnp.inf)


class Reading(NamedTuple):
    """What a try has shown. s and y are scaled by the curvature, or else the one needed."""

    is_done: Array
    is_resolved: Array  # the curvature stands out of the rounding
    is_finite: Array
    is_lower: Array  # the point that was tried
    has_secant: Array  # the loss's values can tell whether the direction is level
    secant: Array  # the most that they may have changed, over ε times the step's length
    s: Array
    y: Array


def first_step(site: Site, direction: Array) -> Array:
    """A guess at the shortest step, along a direction that is scaled to a curvature of 1."""
    x = site.point.x
    eps, factor = epsilon(x), margin(x)
    least_length = factor * eps * jnp.sqrt(site.term_size)
    step = _AIM * jnp.sqrt(_needed(site, least_length)) * direction
    # Some entry must move by many times its own spacing.
    step *= jnp.fmax(1, 2 * factor * eps / jnp.nanmax(jnp.abs(step / x)))
    return jnp.where(site.free, step, 0)


def read(
    objective: Objective, site: Site, basis: Basis, probe: Probe, there: Point
) -> tuple[Reading, Probe]:
    """From the point that the probe's step has led to. It also gives the next try."""
    factor = margin(site.merit)
    s = there.x - site.point.x
    y = site.change(objective, there)
    parts = product(basis.steps, y)
    of_basis = product(parts, basis.changes)
    s, y = s - product(parts, basis.steps), y - of_basis
    curvature, explained = dot(s, y), dot(parts, parts)
    # s is conjugate to the basis, so this product is only the basis's own noise.
    curvature *= jnp.abs(dot(s, of_basis)) <= jnp.abs(curvature) / 2
    length = jnp.fmax(norm(s * basis.root_diagonal), jnp.sqrt(jnp.abs(curvature)))
    measured_noise = jnp.max(jnp.abs(product(site.changes[:SMALL_NUDGES], s)))
    needed = jnp.maximum(_needed(site, length), factor * measured_noise)
    is_finite = there.is_finite & jnp.isfinite(curvature + explained + needed)

    # Beyond a hill the gradient can be what it was, but the loss is not.
    change = objective.merit(there) - site.merit
    most = factor * (needed + explained) + jnp.abs(curvature) + site.loss_noise
    has_jumped = change - jnp.abs(dot(site.slope, probe.step)) > most
    has_jumped = ~is_finite | (has_jumped & (objective.prox is None))
    is_long = has_jumped | (curvature > factor * needed)
    # Each direction has an error of 1 / factor, which the subtraction leaves behind.
    error = _AIM * len(basis.steps) ** 0.5 / factor * explained
    is_conjugate = error <= jnp.maximum(needed, curvature)
    is_short = is_conjugate & ~is_long
    is_last = probe.tries + 1 >= _TRIES
    is_resolved = is_finite & (curvature >= needed) & (is_short | is_last)
    takes_secants = _takes_secants(objective, basis)
    farthest = _farthest(site, _SECANT_REACH if takes_secants else 1 / factor)
    is_flat = is_short & (length >= farthest)

    wanted = jnp.where(curvature > 0, jnp.sqrt(_AIM * needed / curvature), jnp.inf)
    growth = jnp.minimum(factor / _AIM, 2 * farthest / length)
    rescaling = jnp.select(
        [has_jumped, is_long, is_short],
        [1 / factor, wanted, jnp.minimum(wanted, growth)],
        1,
    )
    # The next try must not magnify the rounding of this one, but it does follow a bound.
    is_clipped = there.x != site.point.x + probe.step
    step = jnp.where(is_clipped, there.x - site.point.x, probe.step)
    step -= product(parts, basis.steps)
    following = probe._replace(
        step=jnp.where(is_finite & jnp.any(step != 0), step, probe.step)
    )
    following = _rescaled(following, rescaling, is_short, is_long)

    # The loss rounds more coarsely far away. The gradients show a negative curvature even
    # where a constant hides the loss's fall.
    far_noise = LEVEL_SHARE * epsilon(s) * length * jnp.sqrt(site.term_size)
    is_lower = (change < -site.loss_noise - far_noise) | (
        (curvature <= -factor * needed) & is_conjugate & (change <= site.loss_noise)
    )
    has_secant = is_finite & (length > 0) & takes_secants
    rise = jnp.abs(_rise(site, there, s) - explained / 2) + rounding(site.merit)
    unit = jax.lax.rsqrt(jnp.maximum(curvature, needed))
    reading = Reading(
        is_done=is_resolved | is_flat | is_last | jnp.all(probe.step == 0),
        is_resolved=is_resolved,
        is_finite=is_finite,
        is_lower=is_lower & is_finite & (objective.prox is None),
        has_secant=has_secant,
        secant=jnp.where(has_secant, rise / (epsilon(s) * length), 0),
        s=unit * s,
        y=unit * y,
    )
    return reading, following


def _takes_secants(objective: Objective, basis: Basis) -> bool:
    """Whether a long step can be kept so conjugate that only its own direction shows.

    That needs all earlier directions, and no kink or bound in its way.
    """
    kept, entries = basis.steps.shape
    return objective.prox is None and kept >= entries


def _rise(site: Site, there: Point, part: Array) -> Array:
    """Of the loss, less what the slope gives outside this part of the step."""
    here = site.point
    beyond_tangent = there.value - here.value - dot(here.gradient, there.x - here.x)
    return beyond_tangent + dot(site.slope, part)


def _rescaled(probe: Probe, factor: Array, is_short: Array, is_long: Array) -> Probe:
    """The next try. It bisects where `factor` is already known to fail."""
    low = jnp.where(is_short, 1, probe.too_short)
    high = jnp.where(is_long, 1, probe.too_long)
    factor = jnp.where((low < factor) & (factor < high), factor, jnp.sqrt(low * high))
    return probe._replace(
        step=factor * probe.step,
        tries=probe.tries + 1,
        too_short=low / factor,
        too_long=high / factor,
    )


def _needed(site: Site, length: Array) -> Array:
    """The least ⟨s, y⟩ that stands out of the rounding of the gradient and of x."""
    factor, tiny = margin(length), float(jnp.finfo(length.dtype).tiny)
    of_gradient = epsilon(length) * jnp.sqrt(site.term_size) * length
    of_x = site.rounding + (epsilon(length) * length) ** 2
    return factor * of_gradient + factor**2 * (of_x / _AIM**2 + tiny)


def _farthest(site: Site, reach: float) -> Array:
    """The length at which a direction that still shows no curvature is flat.

    A `reach` of 1 / margin resolves the least relative curvature that `verdict` accepts.
    """
    of_gradient = jnp.sqrt(site.term_size) * reach
    return 2 * (of_gradient + jnp.sqrt(site.rounding)) / epsilon(site.merit)
