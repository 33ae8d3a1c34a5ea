"""The arrays of the optimizers that hold the iterate x_k beside `params`, which is y_k.

With the lead l = y_k - x_k and a direction u, a step is x_{k+1} - x_k = l - s u. So all
that a rule reads of it follows from sums over l and u, before anything is written. Then
XLA can update the donated parameters and state in place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers import boundary, traffic
from optax_lydia._optimizers.formulas import Lead
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaState, is_fresh


class Operands(NamedTuple):
    """x_k, y_k and the gradient at y_k, with `None` for the leaves that have no gradient."""

    x: Any
    y: Any
    g: Any

    def widened(self) -> "Operands":
        """All three in float32 or wider, to compute with."""
        wide = jax.tree.map(
            lambda x, y: trees.promote(x, y, jnp.float32), self.x, self.y
        )
        return Operands(*(jax.tree.map(jnp.astype, tree, wide) for tree in self))


def operands(
    updates: optax.Updates, state: LydiaState, params: optax.Params | None
) -> Operands:
    """Checks the arguments of `update`, and lines them up in their own dtypes."""
    g, y = boundary.with_params(updates, params)
    x = boundary.matching("state.prev_params", state.prev_params, g)
    return Operands(meshes.placed_like(x, y), y, g)


def from_rest(
    given: Operands, state: LydiaState, lead: Lead | None = None
) -> tuple[Operands, Any]:
    """`given`, but with x_0 = y_0 in the first step, whatever the state holds.

    Sums that have read the state's x pass through, so that XLA takes them beforehand.
    """
    here = optax.tree.cast_like(given.y, given.x)
    x, lead = traffic.unless_first(is_fresh(state), (given.x, lead), (here, lead))
    return given._replace(x=x), lead


def lead_sums(given: Operands, settings: Settings, dtype: jnp.dtype) -> Lead:
    """The sums over y_k - x_k and the gradient, with its weight decay."""
    x, y, g = traffic.unshared(given).widened()
    return sums_along(x, y, settings.plus_decay(g, y), dtype)


def sums_along(x: Any, y: Any, direction: Any, dtype: jnp.dtype) -> Lead:
    """The sums over y_k - x_k and any direction, in one pass."""
    lead = optax.tree.sub(y, x)
    pairs = [(lead, lead), (direction, lead), (direction, direction)]
    return Lead(*traffic.inner_products(pairs, dtype))


def extrapolation(x: Any, y: Any, s: Array, direction: Any, momentum: Array) -> Any:
    """y_{k+1} - y_k, for x_{k+1} = y_k - s u and y_{k+1} = x_{k+1} + m (x_{k+1} - x_k).

    It does not go through x_{k+1}, in which a short step would be lost to rounding.
    """
    carried = trees.scaled(momentum, optax.tree.sub(y, x))
    return trees.add_scaled(carried, -(1 + momentum) * s, direction)


def as_updates(change: Any, given: Operands) -> optax.Updates:
    """A change of y, in the dtypes that Optax's own optimizers give their updates."""
    return boundary.narrowed(change, given.g, given.y)


def next_iterate(change: Any, given: Operands, momentum: Array) -> Any:
    """x_{k+1}, measured back from y_{k+1} as the caller will round it."""
    x, y, _ = given.widened()
    y_next = optax.apply_updates(given.y, as_updates(change, given))
    y_next = jax.tree.map(lambda a, like: traffic.as_written(a, like.dtype), y_next, y)
    if _dtypes(given.y) == _dtypes(given.x):
        # (1 + m) steps. This does not read y_k, so XLA can overwrite that in place.
        span = optax.tree.sub(y_next, x)
    else:
        # A wider state keeps the whole velocity, even where y_{k+1} rounds to y_k.
        span = optax.tree.add(optax.tree.sub(y, x), change)
    return trees.add_scaled(y_next, -momentum / (1 + momentum), span)


def next_state(state: LydiaState, x: Any, **scalars: Array) -> LydiaState:
    """The state after an update, with the types of the state before it."""
    stored = state.prev_params
    return state._replace(
        count=optax.safe_increment(state.count),
        prev_params=meshes.placed_like(boundary.fill(x, stored), stored),
        **scalars,
    )


def _dtypes(tree: Any) -> list[jnp.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]
