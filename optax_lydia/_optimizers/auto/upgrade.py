"""`upgrade_state`: getting a checkpoint from the user's function, checking and placing it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._optimizers.auto import version_1
from optax_lydia._optimizers.state import AutoState, LydiaAutoState, find_states


def upgrade_state(
    fresh_state: optax.OptState,
    restore: Callable[[optax.OptState], optax.OptState],
    *,
    dimension_numbers: Any = None,
) -> optax.OptState:
    """Loads a checkpoint of `lydia_auto` whose state has no `gain`, and converts it.

    The counts, the average, the velocity, the energies and the means carry over. So do
    the bases of each axis that is cut into the same blocks as before. The others start
    again from the axes, and every gain starts at 1.

    Args:
        fresh_state: `optimizer.init(params)`, or any tree that holds it, such as a Flax
            `TrainState`. `lydia_auto` may sit inside chains and wrappers. The tree may be
            sharded or abstract.
        restore: Gets that tree in the old layout, and returns it as the checkpoint has it.
            With Flax it is `lambda old: flax.serialization.from_bytes(old, data)`, with
            Orbax `lambda old: checkpointer.restore(path, old)`, and with pickle
            `lambda _: pickle.loads(data)`. Plain dicts and lists serve too.
        dimension_numbers: As `lydia_auto` got it.

    Returns:
        The stored tree, in the layout and on the devices of `fresh_state`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import lydia_auto, upgrade_state
        >>> fresh = lydia_auto().init(jnp.ones((3, 2)))
        >>> state = upgrade_state(fresh, lambda old: old._replace(count=jnp.int32(70)))
        >>> print(state.count, state.gain)
        70 1.0
    """
    if not find_states(fresh_state, LydiaAutoState):
        raise ValueError(
            "upgrade_state found no state of lydia_auto in its first argument. Pass "
            "optimizer.init(params). The other optimizers' checkpoints load as they are."
        )

    def as_old(node: Any) -> Any:
        return version_1.template(node, dimension_numbers) if _is_ours(node) else node

    def as_new(fresh: Any, old: Any, stored: Any) -> Any:
        if not _is_ours(fresh):
            return stored
        is_old = not isinstance(stored, LydiaAutoState)
        version_1.check_rotate(stored, fresh)
        stored = _arrays_like(old if is_old else fresh, stored)
        if is_old:
            stored = version_1.converted(stored, fresh, dimension_numbers)
        return jax.tree.map(_placed_like, stored, fresh)

    template = jax.tree.map(as_old, fresh_state, is_leaf=_is_ours)
    restored = restore(template)
    if not find_states(restored, (AutoState, LydiaAutoState)):
        restored = _by_path(template, restored)
    return jax.tree.map(as_new, fresh_state, template, restored, is_leaf=_is_ours)


def _is_ours(node: Any) -> bool:
    return isinstance(node, LydiaAutoState)


def _by_path(template: Any, stored: Any) -> Any:
    """The template, with the leaves of a tree that may be plain dicts and lists."""
    found = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}

    def look_up(path: Any, like: Any) -> Any:
        name = _name(path)
        if name not in found:
            raise ValueError(
                f"What restore returned has no {name!r}. It must return the tree that it "
                "is given, from a checkpoint of the same model and optimizer. A state "
                "that has a gain loads without upgrade_state."
            )
        if np.shape(found[name]) != np.shape(like):
            raise ValueError(
                f"The checkpoint's {name!r} has the shape {np.shape(found[name])}, but "
                f"the fresh state needs {np.shape(like)}. Make that with the model and "
                "the dimension_numbers of the checkpoint."
            )
        return found[name]

    return jax.tree.map_with_path(look_up, template)


def _arrays_like(template: Any, stored: Any) -> Any:
    """A stored state on the host, if it has the template's leaves and shapes."""
    stored = _by_path(template, stored)
    if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(stored)):
        raise ValueError(
            "restore returned the abstract template, so it has loaded nothing. Check the "
            "checkpoint's path, or start from optimizer.init(params)."
        )
    return jax.device_get(stored)


def _placed_like(array: Any, fresh: Any) -> jax.Array:
    """On the devices of the fresh leaf, if that is tied to any."""
    is_tied = getattr(fresh, "committed", True)
    return jax.device_put(array, getattr(fresh, "sharding", None) if is_tied else None)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")
