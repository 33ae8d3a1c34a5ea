"""Energy and damping. The optimizers, sweeps, ODEs and solver all call these."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base.trees import promote

AVD_CONSTANT = 3.1  # The paper's a, in the damping a/t and in Nesterov's method.


def gap(value: ArrayLike, f_min: ArrayLike) -> Array:
    """f(x) - f*, where a loss under `f_min` counts as 0."""
    dtype = promote(value, f_min, jnp.float32)
    return _at_least_zero(jnp.asarray(value, dtype) - jnp.asarray(f_min, dtype))


def mass(step_size: Array) -> Array:
    """1/s, which turns a step into a velocity. No time passes at s = 0: it gives 0."""
    return ratio(jnp.ones_like(step_size), step_size, otherwise=0.0)


def energy(gap: ArrayLike, squared_step: Array, mass: ArrayLike = 1.0) -> Array:
    """E_k = f(x_k) - f* + ‖x_k - x_{k-1}‖² / (2s), and E(t) for a velocity and mass 1."""
    return jnp.asarray(gap, squared_step.dtype) + squared_step * (0.5 * mass)


def descent(squared_gradient: Array, step_size: Array) -> Array:
    """(s/2)‖g‖², the least that a gradient step with s ≤ 1/L lowers the loss by."""
    return 0.5 * step_size * squared_gradient


@jax.custom_jvp
def damping(energy: Array) -> Array:
    """The paper's √E. Its derivative at E = 0 counts as 0, not as infinite."""
    return jnp.sqrt(energy)


@damping.defjvp
def _damping_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = damping(*primals)
    return root, tangents[0] * ratio(jnp.full_like(root, 0.5), root, otherwise=0.0)


def momentum(relative_energy: Array) -> Array:
    """1 - √r, kept in [0, 1]. Algorithm 1 has r = E_k / E_0, and plain (LD) r = s E_k."""
    return _at_least_zero(1 - damping(relative_energy))


def restarted(momentum: Array, slope: Array) -> Array:
    """No momentum after a step that went uphill: `slope` is ⟨g, x_{k+1} - x_k⟩."""
    return jnp.where(slope > 0, 0, momentum)


def free_damping(
    lost: Array,
    squared_step: Array,
    squared_gradient: Array,
    slope: Array,
    step_size: Array,
    restart: bool = True,
) -> tuple[Array, Array, Array]:
    """The rule of `lydia_free`: the energy lost so far, the energy left, and m."""
    left = energy(descent(squared_gradient, step_size), squared_step, mass(step_size))
    lost = lost + _at_least_zero(-slope)
    m = momentum(ratio(left, lost + left, otherwise=1.0))
    return lost, left, restarted(m, slope) if restart else m


def ratio(numerator: Array, denominator: Array, *, otherwise: float) -> Array:
    """The quotient where the denominator is positive, with a finite derivative."""
    positive = denominator > 0
    quotient = _divide(numerator, jnp.where(positive, denominator, 1))
    return jnp.where(positive, quotient, otherwise)


def _at_least_zero(x: Array) -> Array:
    # Like jnp.maximum this lets NaN through, but in fewer instructions on a CPU.
    return jnp.where(x < 0, 0, x)


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_divide.defjvp
def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, which underflows for a small energy.
    quotient = _divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]
