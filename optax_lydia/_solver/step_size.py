"""The solver's step-size rule: judge one trial step, and propose the next size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia import _trees
from optax_lydia._optimizers import formulas

_GROW, _SHRINK = 1.1, 0.5
# A first guess can be off by many orders, so these apply until a trial has failed, and
# after one that failed by far.
_GROW_FAST, _SHRINK_FAST = 4.0, 0.1


class Point(NamedTuple):
    """A point where the function has been evaluated."""

    params: Any
    value: Array
    gradient: Any

    @property
    def is_finite(self) -> Array:
        """Whether the point lies inside the function's domain."""
        return jnp.isfinite(self.value) & jnp.isfinite(_trees.squared_norm(self.gradient))


def first_guess(start: Point) -> Array:
    """The size that moves a distance of 1, whatever the scale of the function."""
    norm = jnp.sqrt(_trees.squared_norm(start.gradient))
    return formulas.ratio(jnp.ones_like(norm), norm, otherwise=1.0)


def noise(value: Array, dtype: jnp.dtype) -> Array:
    """How much rounding may change a loss."""
    return 8 * jnp.finfo(dtype).eps * jnp.abs(value)


def judge(origin: Point, trial: Point, size: Array, searching: Array) -> tuple[Array, Array]:
    """Whether to accept the step from `origin` to `trial`, and the size to try next.

    A step is safe if the function ends no higher above its tangent than ‖step‖² / (2s):
    that is all that the proof of the energy's decrease asks of s. Near the minimum this
    height drowns in the rounding of the losses, so the gradients have a say too. For a
    convex function their `bend` bounds the height, and for a quadratic it is twice it.
    """
    step = optax.tree.sub(trial.params, origin.params)
    allowed = formulas.energy(0.0, _trees.squared_norm(step), formulas.mass(size))
    height = trial.value - origin.value - _trees.inner(origin.gradient, step)
    bend = _trees.inner(optax.tree.sub(trial.gradient, origin.gradient), step)
    low_enough = height <= allowed + noise(origin.value, size.dtype)
    accepted = trial.is_finite & (
        (bend <= allowed) | ((bend <= 2 * allowed) & low_enough)
    )
    grow = jnp.where(searching & (_GROW_FAST * bend <= allowed), _GROW_FAST, _GROW)
    shrink = jnp.where(_SHRINK_FAST * bend <= 2 * allowed, _SHRINK, _SHRINK_FAST)
    return accepted, size * jnp.where(accepted, grow, shrink).astype(size.dtype)
