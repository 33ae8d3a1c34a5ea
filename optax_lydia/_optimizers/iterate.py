"""The arrays of the optimizers that hold x_{k-1} beside `params`, which is y_k.

With the lead l = y_k - x_k and a direction u, a step is x_{k+1} - x_k = l - s u, and the
lead is a share of the span y_k - x_{k-1}. So all that a rule reads of a step follows from
sums over the span and u, before anything is written. Then XLA can update the donated
parameters and state in place.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers import boundary, formulas, read_back, traffic
from optax_lydia._optimizers.formulas import Lead
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaState, is_fresh

# ‖l - s u‖² comes from sums that may cancel. This many roundings of those are its error.
_ROUNDINGS = 16
_HELD_BACK = 0.99  # of the squared length. No error of the sums comes near it.


class Operands(NamedTuple):
    """The arguments of `update`. The first three have None where there is no gradient."""

    previous: Any  # x_{k-1}
    y: Any
    g: Any
    updates: optax.Updates  # as the caller gave them
    params: optax.Params
    positions: np.ndarray  # of the leaves with a gradient, among those of the state

    def widened(self) -> tuple[Any, Any]:
        """y_k and the gradient, in float32 or wider, to compute with."""

        def widen(leaf: Array, previous: Array, y: Array) -> Array:
            return leaf.astype(trees.promote(previous, y, jnp.float32))

        y, g = (
            jax.tree.map(widen, own, self.previous, self.y) for own in (self.y, self.g)
        )
        return y, g

    def y_and_gradient(self, settings: Settings) -> tuple[Any, Any]:
        """`widened`, with the weight decay in the gradient."""
        y, g = self.widened()
        return y, settings.plus_decay(g, y)

    def span(self) -> Any:
        """y_k - x_{k-1}."""
        return jax.tree.map(read_back.span, self.previous, self.y)

    def unshared(self, other: Any = None) -> tuple["Operands", Any]:
        """The same and `other`, for the sums: see `traffic.unshared`."""
        previous, y, g, other = traffic.unshared((self.previous, self.y, self.g, other))
        return self._replace(previous=previous, y=y, g=g), other


class Span(NamedTuple):
    """For each leaf: the sums over y_k - x_{k-1} and a direction, and over `least_span`."""

    whole: Lead
    squared_least: Array

    def of_lead(self, share: Array) -> Lead:
        """The sums over a share of it."""
        return formulas.lead_times(share, self.whole)


def operands(
    updates: optax.Updates, state: LydiaState, params: optax.Params | None
) -> Operands:
    """Checks the arguments of `update`, and lines them up in their own dtypes."""
    g, y = boundary.with_params(updates, params)
    previous = boundary.matching("state.prev_params", state.prev_params, g)
    stored = jax.tree.leaves_with_path(state.prev_params)
    has_gradient = dict(jax.tree.leaves_with_path(g))
    return Operands(
        previous=meshes.placed_like(previous, y),
        y=y,
        g=g,
        updates=updates,
        params=params,
        positions=np.flatnonzero([path in has_gradient for path, _ in stored]),
    )


def span_sums(
    previous: Any,
    y: Any,
    direction: Any,
    dtype: jnp.dtype,
    more: Sequence[tuple[Any, Any]] = (),
) -> tuple[Span, list[Array]]:
    """The span's sums, and the whole inner products of `more` pairs, all in one pass."""
    span = jax.tree.map(read_back.span, previous, y)
    pairs = [(span, span), (direction, span), (direction, direction), *more]
    if not read_back.is_coarse((previous, y)):
        sums = traffic.inner_products(pairs, dtype)
        return Span(Lead(*sums[:3]), sums[0]), list(map(jnp.sum, sums[3:]))
    least = jax.tree.map(read_back.least_span, previous, y)
    *sums, squared_least = traffic.inner_products([*pairs, (least, least)], dtype)
    return Span(Lead(*sums[:3]), squared_least), list(map(jnp.sum, sums[3:]))


def sums_with_decay(
    given: Operands, settings: Settings, dtype: jnp.dtype
) -> tuple[Span, Array]:
    """The span's sums with the gradient and its weight decay, and the penalty at y_k."""
    given, _ = given.unshared()
    y, gradient = given.y_and_gradient(settings)
    decayed = settings.decayed(y)
    if not jax.tree.leaves(decayed):
        span, _ = span_sums(given.previous, given.y, gradient, dtype)
        return span, jnp.zeros((), dtype)
    decayed = boundary.padded(decayed, y)
    more = [(decayed, decayed)]
    span, (squared_norm,) = span_sums(given.previous, given.y, gradient, dtype, more)
    return span, settings.penalty(squared_norm)


def lead_share(given: Operands, state: LydiaState, span: Span) -> Array:
    """θ under its cap. It is 0 in the first update, where `params` is x_0."""
    return read_back.capped(*_cap_arguments(given, state, span))


def lead_share_by_leaf(given: Operands, state: LydiaState, span: Span) -> Array:
    """`lead_share`, for each leaf as if it were alone."""
    share, *by_leaf = _cap_arguments(given, state, span)
    return read_back.capped(share, *(own[..., None] for own in by_leaf))


def is_held_back(given: Operands, state: LydiaState) -> Any:
    """For each leaf, whether its lead is clearly shorter than the last update meant it."""
    dtype = state.E0.dtype
    most = jax.tree.map(read_back.most_span, given.previous, given.y)
    (squared_span,) = traffic.inner_products([(most, most)], dtype)
    meant = jnp.atleast_1d(state.max_squared_lead)[given.positions]
    is_shorter = state.lead_share**2 * squared_span < _HELD_BACK * meant
    # At θ = 1 the state has yet to record a lead.
    is_shorter &= (state.lead_share < 1) & ~is_fresh(state)
    return jax.tree.unflatten(jax.tree.structure(given.y), list(is_shorter))


def iterate(given: Operands, share: Array) -> Any:
    """x_k, in float32 or wider."""
    return jax.tree.map(
        lambda previous, y: read_back.iterate(previous, y, share),
        given.previous,
        given.y,
    )


def extrapolate(
    given: Operands, x: Any, direction: Any, s: Array, lead: Lead, state: LydiaState
) -> tuple[optax.Updates, LydiaState]:
    """The end of an update, from x_k and a state that has the new momentum m.

    The updates are y_{k+1} - y_k, for x_{k+1} = y_k - s u and y_{k+1} = x_{k+1} +
    m (x_{k+1} - x_k). They do not go through x_{k+1}, in which a short step would be lost
    to rounding.
    """
    m, (y, _) = state.momentum, given.widened()
    carried = trees.scaled(m, optax.tree.sub(y, x))
    change = trees.add_scaled(carried, -(1 + m) * s, direction)
    state = with_next_lead(given, state, read_back.share_for(m), m, lead, s)
    to_store = jax.tree.map(_to_store, x, given.previous, given.y, given.g, change)
    return as_updates(change, given), next_state(state, given, to_store)


def with_next_lead(
    given: Operands, state: LydiaState, share: Array, m: Array, lead: Lead, s: Array
) -> LydiaState:
    """The state with θ, and with the cap for a lead that is m times the step l - s u."""
    terms = lead.squared_lead + s**2 * lead.squared_gradient
    error = _ROUNDINGS * float(jnp.finfo(s.dtype).eps) * terms
    step = formulas.sums_ahead(lead, s)
    longest = step._replace(squared_step=step.squared_step + error)
    most = formulas.squared_lead(m, longest)
    count = len(jax.tree.leaves(state.prev_params))
    if len(given.positions) < count:
        most = jnp.zeros(count, s.dtype).at[given.positions].set(most)
    return state._replace(
        lead_share=share, max_squared_lead=most if count else jnp.zeros_like(share)
    )


def as_updates(change: Any, given: Operands) -> optax.Updates:
    """A change of y, with the leaves and dtypes that Optax's own optimizers give it."""
    narrow = boundary.narrowed(change, given.g, given.y)
    return boundary.with_zeros_for_integers(narrow, given.updates, given.params)


def next_state(state: LydiaState, given: Operands, x: Any) -> LydiaState:
    """The state that holds x_k. A leaf without a gradient is at rest where it is."""
    stored = state.prev_params
    whole = boundary.fill(x, boundary.shown(given.params, stored), cast=False)
    return state._replace(
        count=optax.safe_increment(state.count),
        prev_params=meshes.placed_like(boundary.fill(whole, stored), stored),
    )


def _cap_arguments(given: Operands, state: LydiaState, span: Span) -> list[Array]:
    dtype = span.squared_least.dtype
    share = jnp.where(is_fresh(state), 0, jnp.asarray(state.lead_share, dtype))
    most = jnp.atleast_1d(state.max_squared_lead).astype(dtype)[given.positions]
    return [share, most, span.whole.squared_lead, span.squared_least]


def _to_store(x: Array, previous: Array, y: Array, g: Array, change: Array) -> Array:
    if jnp.finfo(previous.dtype).eps >= jnp.finfo(y.dtype).eps:
        return x
    sent = optax.apply_updates(y, boundary.narrowed(change, g, y))
    return read_back.with_rounding_of_params(
        x, y, change, traffic.as_written(sent, x.dtype)
    )
