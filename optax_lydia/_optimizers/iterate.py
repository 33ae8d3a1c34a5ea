"""The first and the last line of an update: reading the iterate, and extrapolating.

`read_back.py` explains the lead l = y_k - x_k and the span y_k - x_{k-1}. The step is
x_{k+1} - x_k = l - s g, and the lead is a share of the span. So every norm and slope that a
rule needs follows from sums over the span and g, which are taken before anything is
written. XLA can then update the donated parameters and state in place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers import boundary, formulas, read_back, traffic
from optax_lydia._optimizers.arguments import Arguments, align
from optax_lydia._optimizers.formulas import Lead, Sums
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaState, is_fresh

# ‖l - s g‖² comes from sums that may cancel. This many roundings of those are its error.
_ROUNDINGS = 16


class Iterate(NamedTuple):
    """Where the run is at step k. Its arrays are float32 or wider."""

    x: Any  # x_k
    y: Any  # y_k
    gradient: Any  # ∇f(y_k) with the weight decay, or a variant's direction
    s: Array  # the step size
    penalty: Array  # the weight decay's part of f(y_k)
    lead: Lead  # for each leaf, the sums over y_k - x_k
    span: Lead  # the same sums, with the span y_k - x_{k-1} in place of that lead
    squared_least: Array  # for each leaf, the squared norm of `read_back.least_span`
    state: LydiaState
    arguments: Arguments
    settings: Settings

    @property
    def step(self) -> Sums:
        """The sums over the step x_{k+1} - x_k, for x_{k+1} = y_k - s g."""
        return formulas.sums_ahead(self.lead.total(), self.s)

    @property
    def squared_step(self) -> Array:
        """‖x_{k+1} - x_k‖²."""
        return self.step.squared_step


def read_iterate(
    updates: optax.Updates,
    state: LydiaState,
    params: optax.Params | None,
    settings: Settings,
) -> Iterate:
    """Returns x_k, y_k, the gradient, s and their sums, from the arguments of `update`."""
    arguments = align(updates, state, params)
    summed, _ = arguments.unshared()  # the same values, which only the sums read
    y, g = summed.widened()
    decayed = settings.decayed(y)
    # The weight decay's penalty needs one more inner product.
    more = [(boundary.padded(decayed, y),) * 2] if jax.tree.leaves(decayed) else []
    span, squared_least, products = span_sums(
        summed.previous, summed.y, settings.plus_decay(g, y), state.E0.dtype, more
    )
    _, g = arguments.widened()
    at = from_sums(arguments, state, settings, g, span, squared_least)
    return at._replace(penalty=settings.penalty(products[0])) if more else at


def span_sums(
    previous: Any,
    y: Any,
    gradient: Any,
    dtype: jnp.dtype,
    more: Sequence[tuple[Any, Any]] = (),
) -> tuple[Lead, Array, list[Array]]:
    """Returns `Iterate.span`, `Iterate.squared_least` and the inner products of `more`.

    All of them are summed in one pass over the arrays.
    """
    span = jax.tree.map(read_back.span, previous, y)
    pairs = [(span, span), (gradient, span), (gradient, gradient), *more]
    if read_back.is_coarse((previous, y)):
        least = jax.tree.map(read_back.least_span, previous, y)
        *sums, squared_least = traffic.inner_products([*pairs, (least, least)], dtype)
    else:
        sums = traffic.inner_products(pairs, dtype)
        squared_least = sums[0]
    return Lead(*sums[:3]), squared_least, list(map(jnp.sum, sums[3:]))


def from_sums(
    arguments: Arguments,
    state: LydiaState,
    settings: Settings,
    g: Any,
    span: Lead,
    squared_least: Array,
) -> Iterate:
    """Returns the iterate that steps along g and the weight decay. Its penalty is 0."""
    y, _ = arguments.widened()
    s = settings.step_size(state.count, state.E0.dtype)
    share = lead_share(arguments, state, span, squared_least)
    x = jax.tree.map(
        lambda previous, y: read_back.iterate(previous, y, share),
        arguments.previous,
        arguments.y,
    )
    return Iterate(
        x=x,
        y=y,
        gradient=settings.plus_decay(g, y),
        s=s,
        penalty=jnp.zeros_like(s),
        lead=span.scaled(share),
        span=span,
        squared_least=squared_least,
        state=state,
        arguments=arguments,
        settings=settings,
    )


def lead_share(
    arguments: Arguments,
    state: LydiaState,
    span: Lead,
    squared_least: Array,
    *,
    by_leaf: bool = False,
) -> Array:
    """Returns θ under its cap, or with `by_leaf` a θ for each leaf as if it were alone.

    θ is 0 in the first update, where `params` is x_0.
    """
    dtype = squared_least.dtype
    share = jnp.where(is_fresh(state), 0, jnp.asarray(state.lead_share, dtype))
    cap = jnp.atleast_1d(state.max_squared_lead).astype(dtype)[arguments.positions]
    squares = [cap, span.squared_lead, squared_least]
    if by_leaf:
        squares = [square[..., None] for square in squares]
    return read_back.capped(share, *squares)


def extrapolate(
    at: Iterate, momentum: Array, initial: Array, energy: Array
) -> tuple[optax.Updates, LydiaState]:
    """Returns the updates that lead to y_{k+1} = x_{k+1} + m (x_{k+1} - x_k), and the state.

    The updates are computed as m (y_k - x_k) - (1 + m) s g. In x_{k+1} itself, a short
    step would be lost to rounding.
    """
    arguments = at.arguments
    carried = trees.scaled(momentum, optax.tree.sub(at.y, at.x))
    change = trees.add_scaled(carried, -(1 + momentum) * at.s, at.gradient)
    x = jax.tree.map(
        _to_store, at.x, arguments.previous, arguments.y, arguments.g, change
    )
    return arguments.as_updates(change), at.state._replace(
        count=optax.safe_increment(at.state.count),
        prev_params=arguments.as_stored(x, at.state.prev_params),
        E0=initial,
        energy=energy,
        momentum=momentum,
        lead_share=read_back.share_for(momentum),
        max_squared_lead=max_squared_lead(at, momentum),
    )


def max_squared_lead(at: Iterate, factor: Array) -> Array:
    """Returns, for each leaf of the state, a bound on ‖factor (x_{k+1} - x_k)‖²."""
    terms = at.lead.squared_lead + at.s**2 * at.lead.squared_gradient
    error = _ROUNDINGS * float(jnp.finfo(at.s.dtype).eps) * terms
    step = formulas.sums_ahead(at.lead, at.s)
    longest = step._replace(squared_step=step.squared_step + error)
    bound = formulas.squared_lead(factor, longest)
    count = len(jax.tree.leaves(at.state.prev_params))
    if count == 0:
        return jnp.zeros_like(factor)
    if len(at.arguments.positions) < count:
        return jnp.zeros(count, at.s.dtype).at[at.arguments.positions].set(bound)
    return bound


def _to_store(x: Array, previous: Array, y: Array, g: Array, change: Array) -> Array:
    """Returns x_k, adjusted for the rounding of `params` if the state is wider."""
    if jnp.finfo(previous.dtype).eps >= jnp.finfo(y.dtype).eps:
        return x
    sent = optax.apply_updates(y, boundary.narrowed(change, g, y))
    return read_back.with_rounding_of_params(
        x, y, change, traffic.as_written(sent, x.dtype)
    )
