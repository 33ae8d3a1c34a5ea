"""The gain b ≥ 1 of each leaf, for parameters that start far from where they belong.

A step falls short if the next gradient still points along the velocity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.auto import constants
from optax_lydia._optimizers.state import LydiaAutoState


def update(
    state: LydiaAutoState, along: Array, slopes: Array, may_grow: Array
) -> LydiaAutoState:
    """The state with the next gains, from each leaf's ⟨g, w⟩ and ⟨g, u⟩."""
    peaks = jnp.where(
        jnp.isfinite(slopes), jnp.maximum(state.peaks, slopes), state.peaks
    )
    is_short = (along > 0) & (slopes >= constants.STILL_STEEP * peaks) & may_grow
    change = jnp.where(is_short, constants.GAIN_UP, constants.GAIN_DOWN)
    log_gains = jnp.clip(state.log_gains + change, 0, constants.MOST_LOG_GAIN)
    return state._replace(
        log_gains=log_gains, peaks=peaks, gain=jnp.exp(log_gains.max())
    )


def moving_part(w: Any, params: Any, state: LydiaAutoState) -> Any:
    """w, with 0 where the parameters do not follow it.

    An entry that a later link of the chain freezes or projects falls short in every step,
    however long that is. It shows by staying at its average.
    """
    least = constants.MOVING * state.step_size * jnp.exp(state.log_gains)
    return jax.tree.map(_moving, w, params, state.average, _by_leaf(least, w))


def scaled(multipliers: Array, tree: Any) -> Any:
    """Each leaf, times its entry of `multipliers`."""
    return jax.tree.map(
        lambda leaf, multiplier: multiplier.astype(leaf.dtype) * leaf,
        tree,
        _by_leaf(multipliers, tree),
    )


@jax.jit  # Leaves of one shape are traced and lowered once.
def _moving(w: Array, y: Array, average: Array, least: Array) -> Array:
    # A step that is lost in rounding is short too.
    rounding = float(jnp.finfo(average.dtype).eps) * jnp.abs(y)
    moved = jnp.abs(average.astype(y.dtype) - y) + rounding
    return jnp.where(moved >= least.astype(moved.dtype) * jnp.abs(w), w, 0)


def _by_leaf(vector: Array, tree: Any) -> Any:
    entries = traffic.split(vector, [1] * len(vector))
    return jax.tree.unflatten(
        jax.tree.structure(tree), [e.reshape(()) for e in entries]
    )
