"""The optimizers' state, and the iterate that it holds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_lydia._base import meshes

# The E0 of a state that `init` made from shapes alone, whose prev_params mean nothing.
NO_HISTORY = -1


class LydiaState(NamedTuple):
    """The state of `lydia` and `lydia_free`, and a part of the other optimizers' states.

    Attributes:
        count: The number of updates so far. It stops at the limit of int32.
        prev_params: The iterate x_k, while `params` is the look-ahead point y_k.
            With `nesterov=False` it is x_{k-1}, while `params` is x_k.
        E0: The first energy, and at most 0 until an update has set it. For all but
            `lydia`, the energy lost so far plus the energy left.
        energy: The latest energy.
        momentum: The latest momentum, in [0, 1].
    """

    count: jax.Array  # type: ignore[assignment]  # Optax's name hides tuple.count.
    prev_params: optax.Params
    E0: jax.Array
    energy: jax.Array
    momentum: jax.Array


class HeavyBallState(LydiaState):
    """The state for `nesterov=False`. Its type tells `eval_params` that `params` is x_k."""

    __slots__ = ()


def find_states(state: optax.OptState, kind: type) -> list[Any]:
    """The nodes of one type inside the state of any chain or wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """Returns the iterate x_k, the point to evaluate or to keep.

    A training loop holds the look-ahead point y_k, because it takes gradients there.
    Parameters that another optimizer trains come back as they are.

    x_k is in the state, so it knows nothing of what happens to the updates or to
    `params` after LYDIA. To freeze parameters, put `optax.freeze` first in the chain,
    or use `optax.partition`. To keep them in a set, use `lydia_free(prox=...)`.

    Args:
        state: The optimizer's state. LYDIA may sit inside chains and wrappers.
        params: The parameters that the loop holds.

    Returns:
        x_k, with the structure and dtypes of `params`.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_free
        >>> optimizer = optax.chain(optax.clip(10.0), lydia_free(0.25))
        >>> params = jnp.ones(2)
        >>> updates, state = optimizer.update(params, optimizer.init(params), params)
        >>> print(eval_params(state, optax.apply_updates(params, updates)))
        [0.75 0.75]
    """
    states = find_states(state, LydiaState)
    if not states:
        raise ValueError(
            "eval_params found no LydiaState. Call eval_params(state, params) with the "
            "state of an optimizer that contains one of LYDIA's."
        )
    for found in states:
        if not isinstance(found, HeavyBallState):
            params = _iterate(found, params)
    return params


def _iterate(state: LydiaState, params: optax.Params) -> optax.Params:
    # Leaves are matched by path, since masks leave some out, and Flax NNX wraps those of
    # the state and those of the model in different types.
    stored = dict(jax.tree.leaves_with_path(state.prev_params))
    (count,) = jax.tree.leaves(state.count)

    def choose(path: Any, leaf: Any) -> Any:
        prev = stored.pop(path, None)
        if (
            prev is None
            or leaf is None
            or not jnp.issubdtype(jnp.result_type(prev), jnp.inexact)
        ):
            return leaf
        # Until the first update, prev_params is x_{-1}. A vmapped count has axes.
        started = jnp.expand_dims(
            count > 0, tuple(range(jnp.ndim(count), jnp.ndim(prev)))
        )
        prev = meshes.placed_like(jnp.asarray(prev, jnp.result_type(leaf)), leaf)
        return jnp.where(started, prev, leaf)

    iterate = jax.tree.map_with_path(choose, params, is_leaf=lambda node: node is None)
    if stored:
        raise ValueError(
            f"The state and params do not match: params has no leaf at "
            f"{jax.tree_util.keystr(next(iter(stored)))!r}. Pass the tree that init got."
        )
    return iterate
