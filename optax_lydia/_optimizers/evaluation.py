"""`eval_params`: the point to evaluate, from any state that holds an optimizer of ours."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import meshes
from optax_lydia._optimizers import overlay, read_back
from optax_lydia._optimizers.state import (
    AutoState,
    HeavyBallState,
    LydiaAutoState,
    LydiaState,
    ScaleByLydiaState,
    is_fresh,
)

_STATES = (LydiaState, ScaleByLydiaState, LydiaAutoState, AutoState)


def has_own_iterate(node: Any) -> bool:
    """Returns whether a part of a state has a method `eval_params(params)`."""
    return callable(getattr(type(node), "eval_params", None))


def states_with_iterate(state: optax.OptState) -> list[Any]:
    """Returns the outermost parts of a state that `eval_params` reads."""

    def is_read(node: Any) -> bool:
        return isinstance(node, _STATES) or has_own_iterate(node)

    return list(filter(is_read, jax.tree.leaves(state, is_leaf=is_read)))


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """Returns the point to evaluate or to keep.

    For `lydia_auto` this is a running average of the parameters, and for `scale_by_lydia` it
    is `params`. Parameters that another optimizer trains are returned unchanged.

    With the other optimizers, `params` is a look-ahead point, and this function returns the
    iterate x_k. That lies between `params` and the previous iterate. It therefore satisfies
    every convex constraint that `params` has satisfied, and a frozen entry keeps its value.

    For an optimizer of your own, give its state a method `eval_params(params)`.

    Args:
        state: The optimizer's state. LYDIA may sit inside chains and wrappers.
        params: The current parameters of the run that `state` belongs to. A template or
            the initial parameters would give a wrong result.

    Returns:
        The point, with the structure and dtypes of `params`.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_free
        >>> optimizer = optax.chain(optax.clip(10.0), lydia_free(0.25))
        >>> params = jnp.ones(2)
        >>> updates, state = optimizer.update(params, optimizer.init(params), params)
        >>> print(eval_params(state, optax.apply_updates(params, updates)))
        [0.75 0.75]
    """
    states = states_with_iterate(state)
    if not states:
        raise ValueError(
            "eval_params found no LydiaState. Call eval_params(state, params) with the "
            "state of an optimizer that contains one of LYDIA's, or whose state has a "
            "method eval_params(params)."
        )
    for found in states:
        if has_own_iterate(found):
            point = found.eval_params(overlay.as_seen_by(found, params))
            params = overlay.overlaid(point, jnp.array(True), params)
        elif isinstance(found, LydiaAutoState | AutoState):
            (seen,) = jax.tree.leaves(found.seen)
            params = overlay.overlaid(found.average, seen > 0, params)
        elif not isinstance(found, HeavyBallState | ScaleByLydiaState):
            params = _with_iterate(found, params)
    return params


def _with_iterate(state: LydiaState, params: optax.Params) -> optax.Params:
    """Returns `params`, with x_k for the leaves that the state has.

    It may be a batch of states.
    """
    # Flax NNX wraps each array.
    share, most = jax.tree.leaves((state.lead_share, state.max_squared_lead))
    share = jnp.where(is_fresh(state), 0, share)

    kept, batch = state.prev_params, share.ndim
    shown = overlay.gathered(kept, batch, params)
    y = {i: leaf for i, leaf in enumerate(shown) if leaf is not None}
    if not y:
        return params

    def stored(tree: Any) -> dict[int, jax.Array]:
        leaves = jax.tree.leaves(tree)
        return {i: overlay.beside(leaves[i], y[i]) for i in y}

    previous = stored(kept)

    def by_leaf(span: Callable[..., jax.Array]) -> jax.Array:
        """Returns the squared norms, with the leaves on the last axis."""
        squares = (jnp.abs(span(previous[i], y[i])) ** 2 for i in y)
        sums = [
            square.sum(range(batch, square.ndim)).astype(share.dtype)
            for square in squares
        ]
        return meshes.stack_scalars(sums, share.dtype)

    squared_span = squared_least = by_leaf(read_back.span)
    if read_back.is_coarse((previous, y)):
        squared_least = by_leaf(read_back.least_span)
    most = most[..., np.array(list(y))]
    share = read_back.capped(share, most, squared_span, squared_least)

    x = {i: read_back.iterate(previous[i], y[i], share) for i in y}
    x = jax.tree.map(read_back.as_params, x, y, previous)
    if state.proximal is not None:
        exact, sent = map(stored, state.proximal)
        x = jax.tree.map(read_back.exact_where_unchanged, x, y, exact, sent)
    return overlay.scattered(list(map(x.get, range(len(shown)))), kept, batch, params)
