"""Symmetric linear systems, solved without their matrix, and checked.

Lineax and JAX have conjugate gradients too. But they judge a residual in the units that
it comes in, where the small columns of raw data do not show.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._solver.vectors import dot, largest, norm, pseudorandom

Operator = Callable[[Array], Array]

_ROUNDS, _PROBES = 8, 4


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
        return cls(multiply, project, rounding, scales)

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


def _conjugate_gradients(multiply: Operator, b: Array) -> Array:
    """The iterate with the least residual, since a singular matrix lets later ones drift."""
    goal = float(jnp.finfo(b.dtype).eps) ** 2 * dot(b, b)

    def iterate(carry: Any) -> Any:
        count, z, residual, direction, squared, best, least = carry
        image = multiply(direction)
        length = squared / dot(direction, image)
        z, residual = z + length * direction, residual - length * image
        new = dot(residual, residual)
        direction = residual + new / squared * direction
        best, least = jnp.where(new < least, z, best), jnp.fmin(new, least)
        return count + 1, z, residual, direction, new, best, least

    def unfinished(carry: Any) -> Array:
        return (carry[4] > goal) & (carry[0] < min(max(10 * b.size, 1000), 2**30))

    zero, squared = jnp.zeros_like(b), dot(b, b)
    first = (jnp.int32(0), zero, b, b, squared, zero, squared)
    return jax.lax.while_loop(unfinished, iterate, first)[5]
