"""The sums over a check's directions, from which its measurements come."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._base.precision import product
from optax_lydia._solver import noise
from optax_lydia._solver.noise import CheckedPoint
from optax_lydia._solver.probe import Reading
from optax_lydia._solver.vectors import dot, inverse, norm

# The mean of more samples than this would show a redundant column's own rounding as a slope.
_MOST_SAMPLES = 36
_MEAN_WEIGHT = 1.5  # With it, the verdict's limit is four standard errors of that mean.


class Totals(NamedTuple):
    """`verdict.Measurements` explains those without a comment."""

    gain: Array
    gain_beyond_noise: Array
    size: Array
    least_curvature: Array
    has_flat_direction: Array
    has_curved_valley: Array
    flat_secant: Array
    flat_slope: Array
    flat_noise: Array
    flat_gain: Array
    is_flat_entry: Array  # a flat direction or a curved valley moves it
    explained: Array  # of the slope and of each nudge's change, so far
    samples: Array  # the number of resolved probes
    sampled_slope: Array  # the sum of their slopes
    sampled_length: Array  # that of their √⟨s, y⟩: how far they can shift a flat slope

    @classmethod
    def empty(cls, x: Array) -> "Totals":
        """Before the first direction."""
        zeros = cls._make(jnp.zeros((), x.dtype) for _ in cls._fields)
        return zeros._replace(
            least_curvature=jnp.ones((), x.dtype),
            has_flat_direction=jnp.array(False),
            has_curved_valley=jnp.array(False),
            is_flat_entry=jnp.zeros_like(x, bool),
            explained=jnp.zeros((1 + noise.NUDGES, x.size), x.dtype),
            sampled_slope=jnp.zeros_like(x),
        )

    def slopes_left(self, checked: CheckedPoint) -> Array:
        """The slope and each nudge's change of it, less what the directions explain."""
        return jnp.concatenate([checked.slope[None], checked.changes]) - self.explained

    def with_curved(
        self, checked: CheckedPoint, reading: Reading, root_diagonal: Array
    ) -> "Totals":
        """After a direction whose curvature is resolved."""
        along = product(self.slopes_left(checked), reading.s)
        of_rounding = noise.FACTOR * jnp.max(jnp.abs(along[1 : 1 + noise.SMALL_NUDGES]))
        beyond_noise = jnp.maximum(jnp.abs(along[0]) - of_rounding, 0)
        relative_curvature = 1 / norm(reading.s * root_diagonal)
        return self._replace(
            gain=self.gain + along[0] ** 2 / 2,
            gain_beyond_noise=self.gain_beyond_noise + beyond_noise**2 / 2,
            size=self.size + dot(reading.y, checked.point.x) ** 2 / 2,
            least_curvature=jnp.minimum(self.least_curvature, relative_curvature),
            has_curved_valley=self.has_curved_valley | reading.is_in_valley,
            is_flat_entry=self.is_flat_entry
            | (reading.is_in_valley & (reading.s != 0)),
            explained=self.explained + along[:, None] * reading.y,
            samples=self.samples + 1,
            sampled_slope=self.sampled_slope + checked.slope + reading.whole_y,
            sampled_length=self.sampled_length + reading.whole_length,
        )

    def with_flat(
        self, checked: CheckedPoint, reading: Reading, root_diagonal: Array, step: Array
    ) -> "Totals":
        """After one whose curvature is not. A slope out of the domain counts as infinite."""
        along = product(self.slopes_left(checked), reading.s)
        # The direction and what is explained both have errors, which add to the slope.
        least = jnp.minimum(jnp.abs(along[0]), jnp.abs(dot(checked.slope, reading.s)))
        # Each probe has measured this slope too, and their mean has 1 / √n of the noise.
        total = jnp.abs(dot(self.sampled_slope, reading.s)) - self.sampled_length
        root = jnp.sqrt(jnp.minimum(self.samples, _MOST_SAMPLES))
        least = jnp.maximum(least, _MEAN_WEIGHT * root * total * inverse(self.samples))
        blocked = jnp.where(dot(checked.slope, step) != 0, jnp.inf, 0)
        slope = jnp.where(reading.is_finite, least, blocked)
        of_noise = jnp.where(reading.is_finite, jnp.max(jnp.abs(along[1:])), 0)
        # An entry that the loss does not depend on says nothing about the others' rank.
        is_combination = reading.is_finite & jnp.any(reading.s * root_diagonal != 0)
        return self._replace(
            has_flat_direction=self.has_flat_direction | is_combination,
            has_curved_valley=self.has_curved_valley | reading.is_in_valley,
            flat_secant=jnp.maximum(self.flat_secant, reading.secant),
            flat_slope=jnp.hypot(
                self.flat_slope, jnp.where(reading.has_secant, 0, slope)
            ),
            flat_noise=jnp.hypot(self.flat_noise, of_noise),
            flat_gain=self.flat_gain + slope**2 / 2,
            is_flat_entry=self.is_flat_entry | (step != 0),
        )
