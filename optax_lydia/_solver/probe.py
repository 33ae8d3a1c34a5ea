"""The curvature along one direction, from a difference of gradients.

The step is as short as rounding allows, so that the curvature is the one at the point. A
step that shows none is made conjugate to the earlier directions again, and longer.

A direction that never shows one may be redundant, or its curvature may have faded along
the step, as a logistic loss's does. Only the loss's values tell these apart, by a secant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._solver.history import rounding
from optax_lydia._solver.noise import SMALL_NUDGES, CheckedPoint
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
# The error allowed for in a secant's quadratic correction, which could cancel a real rise.
_NOT_QUADRATIC = 0.25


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
    most_explained: Array  # if the loss is a quadratic along `step`, by the short tries
    is_in_valley: Array  # an earlier try has left a curved valley

    @classmethod
    def of(cls, step: Array) -> "Probe":
        """Before its first try."""
        zero = jnp.zeros((), step.dtype)
        return cls(
            step,
            tries=jnp.int32(0),
            too_short=zero,
            too_long=zero + jnp.inf,
            most_explained=zero + jnp.inf,
            is_in_valley=jnp.array(False),
        )


class Reading(NamedTuple):
    """What a try has shown. s and y are scaled by the curvature, or else the one needed."""

    is_done: Array
    is_resolved: Array  # the curvature stands out of the rounding
    is_finite: Array
    is_lower: Array  # the point that was tried
    is_in_valley: Array  # The direction is the tangent of a curved valley.
    has_secant: Array  # the loss's values can tell whether the direction is level
    secant: Array  # the most that they may have changed, over ε times the step's length
    s: Array
    y: Array
    whole_y: Array  # unscaled, and with its parts along the basis
    whole_length: Array  # √⟨s, y⟩ of the whole step


class _Pair(NamedTuple):
    """One try's step s and change y of the slope, less their parts along the basis."""

    s: Array
    y: Array
    s_of_basis: Array  # the part that was taken out of s
    curvature: Array  # ⟨s, y⟩
    explained: Array  # the same product, of the parts that were taken out
    needed: Array  # the least curvature that stands out of the rounding
    length: Array  # of s, under the Hessian's diagonal
    change: Array  # of the loss, over the whole step
    is_finite: Array
    is_conjugate: Array  # what was taken out has left no error that matters


def first_step(checked: CheckedPoint, direction: Array) -> Array:
    """A guess at the shortest step, along a direction that is scaled to a curvature of 1."""
    x = checked.point.x
    eps, factor = epsilon(x), margin(x)
    least_length = factor * eps * jnp.sqrt(checked.term_size)
    step = _AIM * jnp.sqrt(_needed(checked, least_length)) * direction
    # Some entry must move by many times its own spacing.
    step *= jnp.fmax(1, 2 * factor * eps / jnp.nanmax(jnp.abs(step / x)))
    return jnp.where(checked.free, step, 0)


def read(
    objective: Objective,
    checked: CheckedPoint,
    basis: Basis,
    probe: Probe,
    there: Point,
) -> tuple[Reading, Probe]:
    """From the point that the probe's step has led to. It also gives the next try."""
    factor, pair = margin(checked.merit), _pair(objective, checked, basis, there)
    takes_secants = _takes_secants(objective, basis)
    farthest = _farthest(checked, _SECANT_REACH if takes_secants else 1 / factor)

    has_jumped = _has_jumped(objective, checked, probe, pair)
    is_long = has_jumped | (pair.curvature > factor * pair.needed)
    is_short = pair.is_conjugate & ~is_long
    is_last = probe.tries + 1 >= _TRIES
    stands_out = pair.is_finite & (pair.curvature >= pair.needed)
    is_resolved = stands_out & (is_short | is_last)
    is_flat = is_short & (pair.length >= farthest)

    has_secant = pair.is_finite & (pair.length > 0) & takes_secants
    has_secant &= ~probe.is_in_valley
    unit = jax.lax.rsqrt(jnp.maximum(pair.curvature, pair.needed))
    reading = Reading(
        is_done=is_resolved | is_flat | is_last | jnp.all(probe.step == 0),
        is_resolved=is_resolved,
        is_finite=pair.is_finite,
        is_lower=_is_lower(checked, pair) & (objective.prox is None),
        is_in_valley=probe.is_in_valley | (is_resolved & _is_from_valley(probe, pair)),
        has_secant=has_secant,
        secant=jnp.where(has_secant, _secant(checked, pair, there), 0),
        s=unit * pair.s,
        y=unit * pair.y,
        whole_y=checked.change(objective, there),
        whole_length=jnp.sqrt(jnp.abs(pair.curvature) + pair.explained),
    )

    wanted = jnp.sqrt(_AIM * pair.needed / pair.curvature)
    wanted = jnp.where(pair.curvature > 0, wanted, jnp.inf)
    growth = jnp.minimum(factor / _AIM, 2 * farthest / pair.length)
    rescaling = jnp.select(
        [has_jumped, is_long, is_short],
        [1 / factor, wanted, jnp.minimum(wanted, growth)],
        1,
    )
    most = jnp.minimum(probe.most_explained, pair.explained)
    following = probe._replace(
        step=_conjugated(checked, probe, pair, there),
        most_explained=jnp.where(is_short, most, probe.most_explained),
    )
    following = _rescaled(following, rescaling, is_short, is_long)
    has_left = _has_left_valley(basis, probe, pair)
    return reading, optax.tree.where(has_left, _back_in_valley(probe), following)


def _pair(
    objective: Objective, checked: CheckedPoint, basis: Basis, there: Point
) -> _Pair:
    factor = margin(checked.merit)
    y = checked.change(objective, there)
    parts = product(basis.steps, y)
    s_of_basis, y_of_basis = product(parts, basis.steps), product(parts, basis.changes)
    s, y = there.x - checked.point.x - s_of_basis, y - y_of_basis
    curvature, explained = dot(s, y), dot(parts, parts)
    # s is conjugate to the basis, so this product is only the basis's own noise.
    curvature *= jnp.abs(dot(s, y_of_basis)) <= jnp.abs(curvature) / 2
    length = jnp.fmax(norm(s * basis.root_diagonal), jnp.sqrt(jnp.abs(curvature)))
    measured_noise = jnp.max(jnp.abs(product(checked.changes[:SMALL_NUDGES], s)))
    needed = jnp.maximum(_needed(checked, length), factor * measured_noise)
    # Each direction has an error of 1 / factor, which the subtraction leaves behind.
    error = _AIM * len(basis.steps) ** 0.5 / factor * explained
    return _Pair(
        s=s,
        y=y,
        s_of_basis=s_of_basis,
        curvature=curvature,
        explained=explained,
        needed=needed,
        length=length,
        change=objective.merit(there) - checked.merit,
        is_finite=there.is_finite & jnp.isfinite(curvature + explained + needed),
        is_conjugate=error <= jnp.maximum(needed, curvature),
    )


def _has_jumped(
    objective: Objective, checked: CheckedPoint, probe: Probe, pair: _Pair
) -> Array:
    """Out of the domain, or over a hill: there the gradient can be what it was."""
    most = margin(checked.merit) * (pair.needed + pair.explained)
    most = most + jnp.abs(pair.curvature) + checked.loss_noise
    has_risen = pair.change - jnp.abs(dot(checked.slope, probe.step)) > most
    return ~pair.is_finite | (has_risen & (objective.prox is None))


def _has_left_valley(basis: Basis, probe: Probe, pair: _Pair) -> Array:
    """Whether a step that has grown needs a correction that is longer than itself.

    That happens where the minima form a curved set, as those of a product a b do. Further
    corrections would diverge.
    """
    length = norm(probe.step * basis.root_diagonal)
    correction = norm(pair.s_of_basis * basis.root_diagonal)
    # Noise in an ill-conditioned basis gives long corrections too, but explains little.
    is_real = pair.explained > _AIM * pair.needed
    return (probe.too_short > 0) & (length > 0) & (correction > length) & is_real


def _back_in_valley(probe: Probe) -> Probe:
    """One last try, with the longest step that was short."""
    return probe._replace(
        step=probe.too_short * probe.step,
        tries=jnp.int32(_TRIES - 1),
        is_in_valley=jnp.array(True),
    )


def _is_from_valley(probe: Probe, pair: _Pair) -> Array:
    """Whether the curvature comes from climbing the side of a curved valley.

    Each try is more nearly conjugate, so on a quadratic the basis explains ever less.
    """
    matters = margin(pair.s) * pair.explained > pair.curvature
    return matters & (pair.explained > probe.most_explained)


def _is_lower(checked: CheckedPoint, pair: _Pair) -> Array:
    """By the loss, or by a negative curvature where a constant hides the loss's fall."""
    # The loss rounds more coarsely far away.
    far_noise = epsilon(pair.s) * pair.length * jnp.sqrt(checked.term_size)
    has_fallen = pair.change < -checked.loss_noise - LEVEL_SHARE * far_noise
    is_concave = pair.curvature <= -margin(checked.merit) * pair.needed
    is_concave &= pair.is_conjugate & (pair.change <= checked.loss_noise)
    return pair.is_finite & (has_fallen | is_concave)


def _conjugated(
    checked: CheckedPoint, probe: Probe, pair: _Pair, there: Point
) -> Array:
    """The step without its parts along the basis.

    It does not take over this try's rounding, which would grow, but it does follow a bound.
    """
    is_clipped = there.x != checked.point.x + probe.step
    taken = jnp.where(is_clipped, there.x - checked.point.x, probe.step)
    step = taken - pair.s_of_basis
    return jnp.where(pair.is_finite & jnp.any(step != 0), step, probe.step)


def _takes_secants(objective: Objective, basis: Basis) -> bool:
    """Whether a long step can be kept so conjugate that only its own direction shows.

    That needs all earlier directions, and no kink or bound in its way.
    """
    kept, entries = basis.steps.shape
    return objective.prox is None and kept >= entries


def _secant(checked: CheckedPoint, pair: _Pair, there: Point) -> Array:
    """As `Reading` has it. The step's parts along the basis are taken out."""
    here = checked.point
    beyond_tangent = there.value - here.value - dot(here.gradient, there.x - here.x)
    rise = beyond_tangent + dot(checked.slope, pair.s) - pair.explained / 2
    error = rounding(checked.merit) + _NOT_QUADRATIC * pair.explained / 2
    return (jnp.abs(rise) + error) / (epsilon(pair.s) * pair.length)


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
        most_explained=factor**2 * probe.most_explained,
    )


def _needed(checked: CheckedPoint, length: Array) -> Array:
    """The least ⟨s, y⟩ that stands out of the rounding of the gradient and of x."""
    factor, tiny = margin(length), float(jnp.finfo(length.dtype).tiny)
    of_gradient = epsilon(length) * jnp.sqrt(checked.term_size) * length
    of_x = checked.rounding + (epsilon(length) * length) ** 2
    return factor * of_gradient + factor**2 * (of_x / _AIM**2 + tiny)


def _farthest(checked: CheckedPoint, reach: float) -> Array:
    """The length at which a direction that still shows no curvature is flat.

    A `reach` of 1 / margin resolves the least relative curvature that `verdict` accepts.
    """
    of_gradient = jnp.sqrt(checked.term_size) * reach
    return 2 * (of_gradient + jnp.sqrt(checked.rounding)) / epsilon(checked.merit)
