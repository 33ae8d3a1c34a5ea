"""Energy, damping and the rules for the momentum, as pure functions of scalars.

The optimizers, the sweeps, the differential equations and the solver all call these.
Each of them keeps only its own way of moving arrays.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import safe
from optax_lydia._base.trees import promote

AVD_CONSTANT = 3.1  # The paper's a, in the damping a/t and in Nesterov's method.
_ROUNDINGS = 16  # The error of a loss that is a long sum, in units of the last place.


class Sums(NamedTuple):
    """All that a rule reads of a step d = x_{k+1} - x_k, with the gradient g at y_k.

    Under a preconditioner P, the step is measured by P⁻¹ and the gradient by P.
    """

    squared_step: Array  # ‖d‖²
    slope: Array  # ⟨g, d⟩
    squared_gradient: Array  # ‖g‖²


class Lead(NamedTuple):
    """The same sums before the step is taken, over the lead l = y_k - x_k."""

    squared_lead: Array  # ‖l‖²
    slope: Array  # ⟨g, l⟩
    squared_gradient: Array  # ‖g‖²

    def total(self) -> "Lead":
        """Returns the sums over the whole tree, from those of its leaves."""
        return Lead(*map(jnp.sum, self))

    def scaled(self, factor: Array) -> "Lead":
        """Returns the sums over `factor` times the lead. 0 times an overflow counts as 0."""
        return Lead(
            factor**2 * jnp.where(factor > 0, self.squared_lead, 0),
            factor * jnp.where(factor > 0, self.slope, 0),
            self.squared_gradient,
        )


class Gap(NamedTuple):
    """f - f*, which is at least 0, and whether f is under `f_min` by more than rounding."""

    size: Array
    is_under: Array

    @classmethod
    def of(cls, value: ArrayLike, f_min: ArrayLike, dtype: jnp.dtype) -> "Gap":
        """Returns the gap of a loss, cast to `dtype` only after the subtraction."""
        wide = promote(value, f_min, jnp.float32)
        eps = float(jnp.finfo(promote(value, 0.0)).eps)
        floor = jnp.asarray(f_min, wide)
        is_under = jnp.asarray(value, wide) < floor - _ROUNDINGS * eps * abs(floor)
        return cls(gap(value, f_min).astype(dtype), is_under)

    def less(self, descent: Array) -> "Gap":
        """Returns the bound on the gap after a step that lowers the loss by `descent`.

        The bound holds only for s ≤ 1/L, so falling under 0 does not refute `f_min`.
        """
        return self._replace(size=safe.at_least_zero(self.size - descent))


def sums_ahead(lead: Lead, step_size: Array) -> Sums:
    """Returns the sums of the step d = l - s P g."""
    slope = lead.slope - step_size * lead.squared_gradient
    squared_step = lead.squared_lead - step_size * (lead.slope + slope)
    return Sums(safe.at_least_zero(squared_step), slope, lead.squared_gradient)


def gap(value: ArrayLike, f_min: ArrayLike) -> Array:
    """Returns f(x) - f*, where a loss under `f_min` counts as 0."""
    dtype = promote(value, f_min, jnp.float32)
    return safe.at_least_zero(jnp.asarray(value, dtype) - jnp.asarray(f_min, dtype))


def mass(step_size: Array) -> Array:
    """Returns 1/s, the weight of the squared step in the energy, or 0 at s = 0."""
    return safe.ratio(jnp.ones_like(step_size), step_size, otherwise=0.0)


def energy(gap: ArrayLike, squared_step: Array, mass: ArrayLike = 1.0) -> Array:
    """Returns E_k = gap + ‖x_k - x_{k-1}‖² / (2s), or E(t) for a velocity and mass 1."""
    return jnp.asarray(gap, squared_step.dtype) + squared_step * (0.5 * mass)


def descent(squared_gradient: Array, step_size: Array) -> Array:
    """Returns (s/2)‖g‖², the least that a gradient step with s ≤ 1/L lowers the loss by."""
    return 0.5 * step_size * squared_gradient


def damping(energy: Array) -> Array:
    """Returns the paper's damping √E."""
    return safe.sqrt(energy)


def momentum(relative_energy: Array) -> Array:
    """Returns the momentum 1 - √r, kept in [0, 1].

    Algorithm 1 has r = E_k / E_0, and the plain discretization of (LD) has r = s E_k.
    """
    return safe.at_least_zero(1 - damping(relative_energy))


def nesterov_momentum(k: Array, a: ArrayLike = AVD_CONSTANT) -> Array:
    """Returns Nesterov's momentum k / (k + a)."""
    return k / (k + jnp.asarray(a, k.dtype))


def went_uphill(slope: Array) -> Array:
    """Returns whether the step went uphill, which triggers a gradient restart."""
    return slope > 0


def free_energies(
    lost: Array, sums: Sums, step_size: Array, mass: Array
) -> tuple[Array, Array]:
    """Returns the energy D lost so far and the energy e left, estimated without f*."""
    potential = descent(sums.squared_gradient, step_size)
    left = energy(potential, sums.squared_step, mass)
    return lost + safe.at_least_zero(-sums.slope), left


def free_rule(
    lost: Array, sums: Sums, step_size: Array, restart: bool = True
) -> tuple[Array, Array, Array]:
    """Returns D, e and the momentum m of the rule without f*."""
    lost, left = free_energies(lost, sums, step_size, mass(step_size))
    m = momentum(safe.ratio(left, lost + left, otherwise=1.0))
    return lost, left, restarted(m, sums, restart)


def paper_energies(
    gap: Gap, last: tuple[Array, Array], sums: Sums, step_size: Array, mass: Array
) -> tuple[Array, Array]:
    """Returns the next E_0 and E, from the last ones and the gap at x_{k+1}.

    A loss under `f_min` shows that the bound is wrong. Then they are D + e and e.
    """
    initial, before = last
    lost = safe.at_least_zero(initial - before)
    lost, left = free_energies(lost, sums, step_size, mass)
    return (
        jnp.where(gap.is_under, lost + left, initial),
        jnp.where(gap.is_under, left, energy(gap.size, sums.squared_step, mass)),
    )


def squared_lead(momentum: Array, sums: Sums) -> Array:
    """Returns the next ‖l‖² = m² ‖d‖², which is 0 at m = 0 even if ‖d‖² overflowed."""
    return momentum**2 * jnp.where(momentum > 0, sums.squared_step, 0)


def restarted(momentum: Array, sums: Sums, restart: bool | Array) -> Array:
    """Returns the momentum, or with `restart` 0 after a step that went uphill."""
    if restart is False:
        return momentum
    return jnp.where(restart & went_uphill(sums.slope), 0, momentum)
