"""A problem's start in three parts: what is trained, what is frozen, and its state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import inputs, trees


class Template(NamedTuple):
    """What is not an array in the user's trees, to put them together again."""

    has_state: bool
    of_params: Any
    of_state: Any

    def arguments(self, x: Any, frozen: Any, state: Any) -> tuple[Any, ...]:
        """The first arguments of the loss and of the metrics."""
        params = trees.merge(trees.merge(x, frozen), self.of_params)
        return (
            (params, trees.merge(state, self.of_state)) if self.has_state else (params,)
        )

    def whole(self, x: Any, frozen: Any, state: Any) -> Any:
        """A point in the form of `x0`."""
        arguments = self.arguments(x, frozen, state)
        return arguments if self.has_state else arguments[0]


def parts(
    name: str, tree: Any, has_state: bool
) -> tuple[tuple[Any, Any, Any], Template]:
    """x, the frozen leaves and the state's arrays, from `x0` or from what `init` returns."""
    if has_state and not is_pair(tree):
        raise TypeError(
            f"{name} must be a pair (params, state), since has_state=True, but is a "
            f"{type(tree).__name__}."
        )
    params, state = tree if has_state else (tree, None)
    x, rest = inputs.start(name, params)
    frozen, of_params = trees.split(rest, lambda leaf: isinstance(leaf, jax.Array))
    state, of_state = trees.split(inputs.as_given(name, state), trees.is_numeric)
    state = jax.tree.map(trees.strong, state)
    return (x, frozen, state), Template(has_state, of_params, of_state)


def where_given(arrays: Any, given: Any) -> Any:
    """The parts of `given`, with those on the host again that the user had there."""
    on_device = set(map(id, jax.tree.leaves(given)))
    return jax.tree.map(lambda a: a if id(a) in on_device else np.array(a), arrays)


def next_state(label: str, new: Any, old: Any) -> Any:
    """The arrays of the state that a loss has returned, if a loop can carry them."""
    new, _ = trees.split(new, trees.is_numeric)
    found: Any = jax.tree.structure(new)
    if found != (expected := jax.tree.structure(old)):
        raise ValueError(
            f"The loss of {label!r} changes the structure of its state from {expected} to "
            f"{found}. Return the state with the keys that it came with."
        )

    def carried(path: Any, new: Any, old: jax.Array) -> jax.Array:
        new = trees.strong(new)
        if new.shape == old.shape and new.dtype == old.dtype:
            return new
        if new.shape != old.shape or not (
            trees.is_floating(old) or jnp.issubdtype(new.dtype, jnp.integer)
        ):
            raise ValueError(
                f"The loss of {label!r} changes the shape or dtype of "
                f"state{jax.tree_util.keystr(path)} from {old.dtype}{list(old.shape)} to "
                f"{new.dtype}{list(new.shape)}. Start it as it will be, and keep it so."
            )
        return new.astype(old.dtype)

    return jax.tree.map_with_path(carried, new, old)


def is_pair(tree: Any) -> bool:
    """Whether it is a tuple or a list of two."""
    return isinstance(tree, tuple | list) and len(tree) == 2
