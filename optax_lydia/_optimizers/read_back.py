"""Reading the iterate x_k back from `params`, which is the look-ahead point y_k.

Three terms, which are not in the paper, are used throughout this folder:

- The **lead** is y_k - x_k, the extrapolation m (x_k - x_{k-1}).
- The **span** is y_k - x_{k-1}, which is `params` minus the state's `prev_params`.
- The lead's **share** of the span is θ = m / (1 + m).

The state holds x_{k-1} and θ. So x_k = y_k - θ (y_k - x_{k-1}) follows from the `params`
that really arrive, even if the last update was scaled, masked or projected.

`update` and `eval_params` both read x_k here. A scalar may have the leading axes of a
batch of runs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe, trees


def share_for(momentum: Array) -> Array:
    """Returns θ = m / (1 + m), the part of y_k - x_{k-1} that is extrapolation."""
    return momentum / (1 + momentum)


def capped(
    share: Array, max_squared_lead: Array, squared_span: Array, squared_least: Array
) -> Array:
    """Returns θ, shrunk until the lead is no longer than the last update meant it to be.

    So a later factor over 1 cannot lift the momentum over 1, and an edit of the weights
    adds no more velocity than the run had. The sums have the leaves on their last axis. A
    leaf that has moved less than was meant, such as a frozen one, lends no length to the
    others. All share one θ, or x_k could leave a set that couples them.

    `squared_least` is the sum over `least_span` if the arrays are coarse, or the cap would
    take their rounding for an edit. Otherwise it is `squared_span`.
    """
    squared_share = jnp.expand_dims(share**2, -1)
    is_longer = squared_share * squared_least > max_squared_lead
    allowed = jnp.where(is_longer, max_squared_lead, squared_share * squared_span)
    binds = is_longer.any(-1)
    total = jnp.where(binds, allowed.sum(-1), 0)
    shrunk = safe.ratio(total, squared_span.sum(-1), otherwise=0.0)
    # XLA would repeat all this in each leaf's loop, but for the root at the end.
    return safe.sqrt(jnp.where(binds, shrunk, share**2))


def span(previous: Array, y: Array) -> Array:
    """Returns y_k - x_{k-1}, in float32 or wider."""
    wide = trees.promote(previous, y, jnp.float32)
    return y.astype(wide) - previous.astype(wide)


def is_coarse(tree: Any) -> bool:
    """Returns whether any leaf is narrower than float32, so that rounding can exceed a step."""
    return any(
        _eps(leaf) > jnp.finfo(jnp.float32).eps for leaf in jax.tree.leaves(tree)
    )


def least_span(previous: Array, y: Array) -> Array:
    """Returns the size of each entry of the span, less what rounding may have added to it."""
    size = jnp.abs(span(previous, y))
    eps = _eps(previous, y)
    least = (1 - eps) * size - 2 * eps * jnp.abs(y).astype(size.dtype)
    return jax.lax.stop_gradient(safe.at_least_zero(least))


def most_span(previous: Array, y: Array) -> Array:
    """Returns the size of each entry of the span, plus what rounding may have taken from it."""
    size = jnp.abs(span(previous, y))
    return jax.lax.stop_gradient(
        size + 2 * _eps(previous, y) * (size + jnp.abs(y).astype(size.dtype))
    )


def iterate(previous: Array, y: Array, share: Array) -> Array:
    """Returns x_k in float32 or wider.

    It is exact at θ = 0, at θ = 1, and where nothing moved.
    """
    whole = span(previous, y)
    share = jnp.expand_dims(share, range(jnp.ndim(share), whole.ndim))
    x = y.astype(whole.dtype) - share.astype(whole.dtype) * whole
    return jnp.where(share == 1, previous.astype(whole.dtype), x)


def exact_where_unchanged(x: Array, y: Array, exact: Array, sent: Array) -> Array:
    """Returns `x`, with the entries of `exact` where `y` is what the last update sent it to."""
    return jnp.where(y == sent.astype(y.dtype), exact.astype(x.dtype), x)


def with_rounding_of_params(x: Array, y: Array, change: Array, sent: Array) -> Array:
    """Returns what a state that is wider than `params` stores for x_k.

    It is shifted as rounding shifts y_{k+1}, from `y + change` to `sent`. So the next span
    has the whole step, and one that rounds away still builds up the velocity. The shift is
    within the spacing at y_k, in case a later transformation keeps the entry there.
    """
    y_wide = y.astype(x.dtype)
    shift = (sent - y_wide) - change
    most = (_eps(y) / 2 * jnp.abs(y_wide)).astype(x.dtype)
    return x + jnp.where(jnp.abs(shift) > jnp.abs(most), most * jnp.sign(shift), shift)


def as_params(x: Array, y: Array, previous: Array) -> Array:
    """Returns x_k in the dtype of `params`.

    A state of another dtype holds an entry that never moves only to rounding. It gets its
    bits back here.
    """
    if previous.dtype != y.dtype:
        y_wide = y.astype(x.dtype)
        is_level = jnp.abs(x - y_wide) <= _eps(previous, y) / 2 * jnp.abs(y_wide)
        x = jnp.where(is_level & (x != previous.astype(x.dtype)), y_wide, x)
    return x.astype(y.dtype)


def _eps(*arrays: Any) -> float:
    """Returns the ε of the coarsest dtype among the arrays."""
    return max(float(jnp.finfo(array.dtype).eps) for array in arrays)
