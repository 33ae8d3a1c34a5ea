"""Symmetric linear systems, solved without their matrix, and checked.

Lineax and JAX have conjugate gradients too. But they judge a residual in the units that
it comes in, where the small columns of raw data do not show.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._solver.vectors import dot, largest, norm, pseudorandom

Operator = Callable[[Array], Array]

# Each round of Ruiz's iteration halves the logarithm of a row's error, so these span a dtype.
_ROUNDS = 8
_PROBES = 4  # Random vectors for each estimate. Fewer can miss a direction by chance.
# In floats, conjugate gradients take several steps for each entry. This is where they give up.
_STEPS_PER_ENTRY, _LEAST_STEPS = 10, 1000


class System(NamedTuple):
    """A positive semidefinite matrix C, for right sides in the range of `project`."""

    multiply: Operator
    project: Operator
    rounding: float  # the rounding of C, as a share of the identity
    scales: Array  # d, such that the rows of d C d are about as long as 1

    @classmethod
    def of(
        cls, multiply: Operator, project: Operator, rounding: float, x: Array
    ) -> "System":
        """Finds the scales by Ruiz's iteration, with row lengths from random products."""

        def balance(turn: Array, scales: Array) -> Array:
            def row_sample(index: Array) -> Array:
                signs = jnp.sign(pseudorandom(turn * _PROBES + index, x))
                return scales * multiply(scales * signs)

            samples = jax.lax.map(row_sample, jnp.arange(_PROBES, dtype=turn.dtype))
            lengths = jax.vmap(norm, 1)(samples) / _PROBES**0.5
            return scales / jnp.sqrt(jnp.where(lengths > 0, lengths, 1))

        turns = jnp.int32(0), jnp.int32(_ROUNDS)
        scales = jax.lax.fori_loop(*turns, balance, jnp.ones_like(x))
        return cls(multiply=multiply, project=project, rounding=rounding, scales=scales)

    @property
    def tolerance(self) -> float:
        """2.5e-3 in float32, and 1.3e-6 in float64."""
        return float(jnp.finfo(self.scales.dtype).eps) ** 0.375

    def solve(self, b: Array) -> tuple[Array, Array]:
        """C⁻¹ b, and whether its residual is small."""
        d, unit = self.scales, largest(b)
        right = d * (b / unit)
        size = largest(right)
        right /= size
        z = _conjugate_gradients(lambda z: d * self.multiply(d * z), right)
        residual = norm(right - d * self.multiply(d * z))
        residual += self.rounding * norm(d * self.project(d * z))
        return d * z * size * unit, residual <= self.tolerance * norm(right)

    def is_regular(self) -> Array:
        """Whether known solutions come back. A small residual does not promise that.

        It takes several, since the rounding of one can miss the worst direction.
        """
        d = self.scales

        def comes_back(index: Array) -> Array:
            known = self.project(d * pseudorandom(-1 - 2 * index, d))
            perturbation = self.rounding * self.project(
                known * pseudorandom(-2 - 2 * index, d)
            )
            found = self.project(self.solve(self.multiply(known) + perturbation)[0])
            return norm((found - known) / d) <= 2 * self.tolerance * norm(known / d)

        return jax.lax.map(comes_back, jnp.arange(_PROBES, dtype=jnp.int32)).all()


class _Iterate(NamedTuple):
    """The state of the conjugate gradient method."""

    number: Array
    z: Array
    residual: Array
    direction: Array
    squared_residual: Array
    best: Array  # the z with the least residual so far
    least: Array  # the square of that residual


def _conjugate_gradients(multiply: Operator, b: Array) -> Array:
    """The iterate with the least residual, since a singular matrix lets later ones drift."""
    goal = float(jnp.finfo(b.dtype).eps) ** 2 * dot(b, b)
    most = min(max(_STEPS_PER_ENTRY * b.size, _LEAST_STEPS), 2**30)

    def iterate(old: _Iterate) -> _Iterate:
        image = multiply(old.direction)
        length = old.squared_residual / dot(old.direction, image)
        z, residual = old.z + length * old.direction, old.residual - length * image
        squared = dot(residual, residual)
        return _Iterate(
            number=old.number + 1,
            z=z,
            residual=residual,
            direction=residual + squared / old.squared_residual * old.direction,
            squared_residual=squared,
            best=jnp.where(squared < old.least, z, old.best),
            least=jnp.fmin(squared, old.least),
        )

    def is_unfinished(now: _Iterate) -> Array:
        return (now.squared_residual > goal) & (now.number < most)

    first = _Iterate(
        number=jnp.int32(0),
        z=jnp.zeros_like(b),
        residual=b,
        direction=b,
        squared_residual=dot(b, b),
        best=jnp.zeros_like(b),
        least=dot(b, b),
    )
    return jax.lax.while_loop(is_unfinished, iterate, first).best
