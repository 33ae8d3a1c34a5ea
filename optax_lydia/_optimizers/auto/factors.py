"""The factors by which each matrix moves in proportion to the size that it started with."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching, safe
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.auto import constants
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import matrices
from optax_lydia._optimizers.metrics.matrices import View


def measured(layout: Layout, params: Any, factors: Array) -> Array:
    """`factors`, in which each 0 is replaced by what the parameters give.

    That happens at the first update, since `init` may see only their shapes, or the
    weights from before a checkpoint was loaded.
    """
    if not any(layout.views):
        return factors
    pairs = zip(layout.views, jax.tree.leaves(params), strict=True)
    leaves = [(view, leaf) for view, leaf in pairs if view]
    each = [view for view, _ in leaves for _ in range(view.sizes[0])]
    usual = [layout.inputs(view) ** -0.5 for view in each]
    shares = [_share(view) for view in each]

    def measure(old: Array) -> Array:
        squares = [_mean_squares(*pair).astype(old.dtype) for pair in leaves]
        new = _factors(safe.sqrt(jnp.concatenate(squares)), jnp.array(usual, old.dtype))
        return jnp.where(old == 0, jnp.array(shares, old.dtype) * new, old)

    return branching.when(jnp.any(factors == 0), measure, factors)


def applied(layout: Layout, factors: Array, tree: Any) -> Any:
    """Each matrix of `tree`, times its factor."""
    if not any(layout.views):
        return tree
    counts = [view.sizes[0] for view in layout.views if view]
    parts = iter(traffic.split(factors, counts))

    def scale(view: View, leaf: Array) -> Array:
        return leaf * next(parts).reshape(view.batch_shape).astype(leaf.dtype)

    return matrices.map_cuts(scale, layout.views, tree)


def _factors(rms: Array, usual: Array) -> Array:
    """A matrix that starts at 0 counts as one of the usual size."""
    size = jnp.maximum(rms, constants.SMALLEST_START * usual)
    return constants.MATRIX * jnp.where(rms > 0, size, usual)


def _share(view: View) -> float:
    """What a matrix's factor is multiplied by for its width."""
    width = min(view.sizes[1:])
    return (constants.FULL_WIDTH / max(width, constants.FULL_WIDTH)) ** 0.5


@functools.partial(jax.jit, static_argnums=0)
def _mean_squares(view: View, leaf: Array) -> Array:
    return jnp.mean(jnp.real(jnp.conj(leaf) * leaf), view.rows + view.columns).ravel()
