"""What Optax's wrappers ask of a training loop, and where each keeps the iterate x_k."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers.evaluation import eval_params, states_with_iterate
from optax_lydia._optimizers.state import LydiaAutoState, find_states
from optax_lydia._sweep.methods import sam


def first_params(optimizer: optax.GradientTransformation, x0: Any) -> Any:
    """What the loop holds at first: x_0, or for Lookahead a fast and a slow copy."""
    pair = optax.LookaheadParams(x0, x0)
    try:
        state = jax.eval_shape(optimizer.init, pair)
    except Exception:  # Such as a mask that fits x_0 alone, so this is no Lookahead.
        return x0
    return pair if find_states(state, optax.LookaheadState) else x0


def probe(params: Any) -> Any:
    """The point to take the gradient at."""
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def update(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: Callable[[Any], Array],
    offered: dict[str, Any],
    grads: optax.Updates,
    state: Any,
    params: Any,
) -> tuple[optax.Updates, optax.OptState]:
    """`optimizer.update`, with the keywords that it takes. SAM refuses all but its own."""
    if not find_states(state, optax.contrib.SAMState):
        return optimizer.update(grads, state, params, **offered)

    def gradient(seen: Any, _: int) -> Any:
        """Inside `partition`, SAM sees only its own leaves."""
        whole = _combine(lambda _, inner: inner, probe(params), seen)
        found = trees.value_and_gradient(loss, whole)[1]
        return _combine(lambda _, inner: inner, seen, found)

    if (adapted := sam.adapted(optimizer.update, gradient)) is not optimizer.update:
        return adapted(grads, state, params, **offered)
    # SAM is built inside `update`, as under `inject_hyperparams`.
    if find_states(_without(state, optax.contrib.SAMState), LydiaAutoState):
        raise ValueError(
            "lydia_auto cannot get the loss beside a SAM that is built anew in each step. "
            "Put inject_hyperparams around the parts, and not around both."
        )
    return optimizer.update(grads, state, params, grad_fn=gradient)


def cast_like(new: Any, old: Any) -> Any:
    """A traced step size widens a narrow state, which a Python number would not."""

    def cast(new: Any, old: Array) -> Array:
        if trees.is_floating(old):
            return jnp.asarray(new, old.dtype)
        return trees.strong(new)

    new = meshes.placed_like(jax.tree.map(cast, new, old), old)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, old)
    return new


def has_hyperparams(state: optax.OptState) -> bool:
    """Whether some part is under `inject_hyperparams`, which keeps them in the state."""
    return bool(find_states(state, optax.InjectStatefulHyperparamsState))


def with_hyperparams_of(fresh: optax.OptState, state: optax.OptState) -> optax.OptState:
    """`state`, with the numbers that `inject_hyperparams` has put into a fresh one."""

    def take(new: Any, old: Any) -> Any:
        if not _is_injected(old):
            return old
        inner = with_hyperparams_of(new.inner_state, old.inner_state)
        return old._replace(hyperparams=new.hyperparams, inner_state=inner)

    return jax.tree.map(take, fresh, state, is_leaf=_is_injected)


def without_hyperparams(state: optax.OptState) -> optax.OptState:
    """The rest of the state."""
    return jax.tree.map(
        lambda node: (
            without_hyperparams(node.inner_state) if _is_injected(node) else node
        ),
        state,
        is_leaf=_is_injected,
    )


def _is_injected(node: Any) -> bool:
    return isinstance(node, optax.InjectStatefulHyperparamsState)


def iterate(state: optax.OptState, params: Any) -> Any:
    """x_k. A wrapper inside `partition` speaks for its own leaves alone."""
    if isinstance(params, optax.LookaheadParams):
        return params.slow
    for sam_state in find_states(state, optax.contrib.SAMState):
        params = _combine(
            functools.partial(_unperturbed, sam_state), params, sam_state.cache
        )
        params = iterate(sam_state.opt_state, params)
    state = _without(state, optax.contrib.SAMState)
    for free in find_states(state, optax.contrib.ScheduleFreeState):
        params = _combine(functools.partial(_averaged, free), params, free.z)
    state = _without(state, optax.contrib.ScheduleFreeState)
    return eval_params(state, params) if states_with_iterate(state) else params


def _unperturbed(state: Any, leaf: Array, cached: Array) -> Array:
    return jnp.where(state.steps_since_sync == 0, leaf, cached)


def _averaged(state: Any, leaf: Array, z: Array) -> Any:
    return optax.contrib.schedule_free_eval_params(state._replace(z=z), leaf)


def _combine(join: Callable[[Array, Array], Array], params: Any, kept: Any) -> Any:
    """`join(leaf, kept leaf)` at the paths that `kept` has."""
    found = dict(jax.tree.leaves_with_path(kept))
    return jax.tree.map_with_path(
        lambda path, leaf: (
            join(leaf, found[path]).astype(leaf.dtype) if path in found else leaf
        ),
        params,
    )


def _without(state: optax.OptState, kind: type) -> optax.OptState:
    return jax.tree.map(
        lambda node: None if isinstance(node, kind) else node,
        state,
        is_leaf=lambda node: isinstance(node, kind),
    )
