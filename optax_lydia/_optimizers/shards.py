"""States whose types stay the same from step to step inside `jax.shard_map`.

There an array's type says over which mesh axes its value varies. A state starts from
constants, which vary over none, but an update makes it vary as the parameters do. A `scan`
refuses such a change of type.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_lydia._base import trees


def transformation(
    init: Callable[..., Any], update: Callable[..., Any], learning_rate: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Returns the transformation, with a state that varies from the start.

    It varies over all the axes that the parameters or the learning rate vary over.
    """

    @functools.wraps(init)
    def varying_init(params: optax.Params) -> optax.OptState:
        state = init(params)
        return _varying_like(state, (params, learning_rate)) if _is_mapped() else state

    @functools.wraps(update)
    def varying_update(updates: Any, state: Any, *args: Any, **kwargs: Any) -> Any:
        updates, new = update(updates, state, *args, **kwargs)
        structure: Any = jax.tree.structure(state)
        if _is_mapped() and structure == jax.tree.structure(new):
            new = jax.tree.map(_varying_like, new, state)
        return updates, new

    return optax.GradientTransformationExtraArgs(varying_init, varying_update)


def _is_mapped() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying_like(tree: Any, model: Any) -> Any:
    wanted = frozenset().union(*map(_varying_axes, jax.tree.leaves(model)))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - _varying_axes(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _varying_axes(leaf: Any) -> frozenset[Any]:
    if not trees.is_numeric(leaf):
        return frozenset()
    return jax.typeof(leaf).manual_axis_type.varying
