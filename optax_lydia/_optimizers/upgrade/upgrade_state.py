"""`upgrade_state`: loading a checkpoint of any release, converting it and placing it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._optimizers.state import (
    BlockState,
    LydiaAutoState,
    LydiaState,
    find_states,
)
from optax_lydia._optimizers.upgrade import auto_1, auto_2, lydia_1
from optax_lydia._optimizers.upgrade.checkpoint import Checkpoint

_CHANGED = (LydiaState, LydiaAutoState)


def upgrade_state(
    fresh_state: optax.OptState,
    restore: Callable[[optax.OptState], optax.OptState],
    *,
    dimension_numbers: Any = None,
) -> optax.OptState:
    """Loads a checkpoint of an older release, and converts the optimizers' states in it.

    A `LydiaState` then gives the same `eval_params` and the same next steps as before. Of
    `lydia_auto`, the counts, the average, the velocity, the energies and the means carry
    over. If its state has no `gain`, every gain starts at 1, and so do the bases of each
    axis that is now cut into other blocks. A current checkpoint comes back as it is.

    Args:
        fresh_state: `optimizer.init(params)`, or any tree that holds it, such as a Flax
            `TrainState`. The optimizer may sit inside chains and wrappers. The tree may
            be sharded or abstract.
        restore: Gets that tree in an old layout, and returns it as the checkpoint has it.
            If it raises, it gets the layout of the next release.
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
    if not find_states(fresh_state, _CHANGED):
        raise ValueError(
            "upgrade_state found no LydiaState and no state of lydia_auto in its first "
            "argument. Pass optimizer.init(params). Other checkpoints load as they are."
        )
    templates = _templates(fresh_state, dimension_numbers)
    checkpoint = Checkpoint.of(_restored(restore, templates))

    def converted(path: Any, fresh: Any) -> Any:
        stored = checkpoint.at(path)
        if isinstance(fresh, LydiaState):
            return jax.tree.map(_placed_like, _lydia(stored, fresh), fresh)
        if isinstance(fresh, LydiaAutoState):
            state = _auto(stored, fresh, dimension_numbers)
            return jax.tree.map(_placed_like, state, fresh)
        return stored.fill(fresh)

    return jax.tree.map_with_path(converted, fresh_state, is_leaf=_has_changed)


def _templates(fresh_state: Any, dimension_numbers: Any) -> list[Any]:
    """The tree as each release has stored it, from the oldest to this one."""

    def as_released(auto: Callable[[LydiaAutoState], Any]) -> Any:
        def of_node(node: Any) -> Any:
            if isinstance(node, LydiaState):
                return lydia_1.template(node)
            return auto(node) if isinstance(node, LydiaAutoState) else node

        return jax.tree.map(of_node, fresh_state, is_leaf=_has_changed)

    templates = [
        as_released(lambda node: auto_1.template(node, dimension_numbers)),
        as_released(auto_2.template),
        fresh_state,
    ]
    return list({jax.tree.structure(own): own for own in templates}.values())


def _restored(restore: Callable[[Any], Any], templates: list[Any]) -> Any:
    """What `restore` gives for the first template that it accepts."""
    errors = []
    for template in templates:
        try:
            return restore(template)
        except Exception as error:  # Each library refuses a layout in its own way.
            errors.append(error)
    first, *later = errors
    for other in later:
        first.add_note(f"With a later release's layout, restore raised: {other}")
    raise first


def _lydia(stored: Checkpoint, fresh: LydiaState) -> LydiaState:
    cap = stored.get("max_squared_lead")
    # A pickle of version 1 has the default, which is infinite.
    if cap is not None and not np.isinf(cap).all():
        return stored.on_host(fresh)
    return lydia_1.converted(stored.on_host(lydia_1.template(fresh)), fresh)


def _auto(
    stored: Checkpoint, fresh: LydiaAutoState, dimension_numbers: Any
) -> LydiaAutoState:
    ages = stored.get("motion/metric/age"), stored.get("motion/metric/inner/age")
    rotated = any(age is not None for age in ages)
    is_found = stored.get("count") is not None
    if is_found and rotated != isinstance(fresh.motion.metric, BlockState):
        raise ValueError(
            f"The checkpoint was made with rotate={rotated}. Make the fresh state with "
            "the same arguments."
        )
    if stored.get("landing") is not None:
        return stored.on_host(fresh)
    if stored.get("gain") is not None:
        return auto_2.converted(stored.on_host(auto_2.template(fresh)), fresh)
    old = stored.on_host(auto_1.template(fresh, dimension_numbers))
    return auto_2.converted(auto_1.converted(old, fresh, dimension_numbers), fresh)


def _has_changed(node: Any) -> bool:
    return isinstance(node, _CHANGED)


def _placed_like(array: Any, fresh: Any) -> jax.Array:
    """On the devices of the fresh leaf, if that is tied to any."""
    is_tied = getattr(fresh, "committed", True)
    return jax.device_put(array, getattr(fresh, "sharding", None) if is_tied else None)
