"""`lydia_auto`'s u, which is Adam's or SOAP's step, times a factor for each matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, safe, trees
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.auto.gradient import Gradient
from optax_lydia._optimizers.auto.landing import Landing
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.auto.rate import POLYAK
from optax_lydia._optimizers.metrics import blocks
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.state import LydiaAutoState as State
from optax_lydia._optimizers.state import RmsState

RMS = Rms(b2=0.99, eps=1e-8)  # as in `lydia_adam`
MATRIX = 8  # A matrix's factor is this many times the RMS that it started with.
# A start counts as at least this share of 1/√inputs, the usual RMS, or it would learn slowly.
SMALLEST_START = 0.1
# Blocks are whitened one by one, and with n of them on the shorter side their steps can
# add up to √n times the spectral norm. Beyond one block's width the factor falls by that.
FULL_WIDTH = 128
# With this factor, a matrix that is not rotated takes the steps of `rotate=False`.
UNROTATED = POLYAK[False].ceiling / POLYAK[True].ceiling


class Preconditioned(NamedTuple):
    """u, as the arrays that it follows from. To store it would take a model's memory."""

    arrays: list[Array]  # SOAP's step, or the gradient
    multipliers: list[Array]
    means: RmsState | None  # Adam's, for the gradient

    def value(self) -> list[Array]:
        """Returns the preconditioned gradient u."""
        scaled = list(map(trees.scaled, self.multipliers, self.arrays))
        return scaled if self.means is None else RMS.apply(scaled, self.means)


def step(
    layout: Layout, g: Gradient, squared_norms: Array, landed: Landing, state: State
) -> tuple[Preconditioned, Any]:
    """Returns u, and the preconditioner's next state."""
    stored: Any = state.motion.metric
    wide = jax.tree.map(lambda a: trees.widen(a) if trees.is_floating(a) else a, stored)
    if not layout.rotate:
        # Then a pinned entry touches no other, and takes Adam's step.
        means = RMS.learn(trees.scaled(g.weight, g.given), wide)
        means = optax.tree.cast_like(means, stored)
        multipliers = layout.per_matrix(g.weight * state.factors, otherwise=g.weight)
        return Preconditioned(g.given, multipliers, trees.widen(means)), means

    # The gradient that a constraint cancels never fades, and a rotation would spread it.
    is_held = landed.is_constrained
    floors = _floors(layout, g, squared_norms, landed.is_coupled, state.factors)
    controls = blocks.Controls(
        ~is_held[layout.first_leaves], layout.per_group(floors, g.given)
    )
    u, learned = blocks.update(layout.group_partitions, g, controls, wide, RMS)

    g = traffic.unshared(g)
    u = [jnp.where(g.is_pinned(i), 0, array) for i, array in enumerate(u)]
    shortening = jnp.where(is_held[layout.leaves_of_matrices], UNROTATED, 1)
    factors = state.factors * shortening.astype(state.factors.dtype)
    multipliers = layout.per_matrix(factors, otherwise=jnp.ones_like(g.weight))
    return Preconditioned(u, multipliers, None), optax.tree.cast_like(learned, stored)


def _floors(
    layout: Layout, g: Gradient, squared_norms: Array, is_coupled: Array, factors: Array
) -> Array:
    """Returns, for each leaf, the least second moment of an entry.

    Under a projection that couples entries, the run settles at the right point only if they
    are all scaled alike. The floors give them the scale that the steepest such leaf has on
    average.
    """
    squared_factors = layout.of_first_matrices(UNROTATED * factors) ** 2
    counts = is_coupled & (g.weight > 0)
    mean_squares = squared_norms / layout.sizes(g.given, squared_norms.dtype)
    level = jnp.where(counts, mean_squares / squared_factors, 0).max()
    return jnp.where(counts, level * squared_factors, 0)


def measured_factors(layout: Layout, params: Any, factors: Array) -> Array:
    """Returns `factors`, in which each 0 is replaced by what the parameters give.

    That happens at the first update, since `init` may see only their shapes, or the weights
    from before a checkpoint was loaded.
    """
    if not layout.matrices:
        return factors
    usual = jnp.array(
        [layout.inputs(m) ** -0.5 for m in layout.matrices], factors.dtype
    )
    widths = jnp.array([min(m.sizes[1:]) for m in layout.matrices], factors.dtype)

    def measure(factors: Array) -> Array:
        rms = safe.sqrt(layout.mean_squares(params).astype(factors.dtype))
        # A matrix that starts at 0, as in LoRA, counts as one of the usual size.
        size = jnp.where(rms > 0, jnp.maximum(rms, SMALLEST_START * usual), usual)
        narrowing = jnp.sqrt(FULL_WIDTH / jnp.maximum(widths, FULL_WIDTH))
        return jnp.where(factors == 0, MATRIX * narrowing * size, factors)

    return branching.when(jnp.any(factors == 0), measure, factors)
