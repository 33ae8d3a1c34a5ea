"""`upgrade_state`: loading a checkpoint of any release, converting it and placing it."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_lydia._optimizers.state import (
    BlockState,
    LydiaAutoState,
    LydiaState,
    find_states,
)
from optax_lydia._optimizers.upgrade import auto_1, auto_2, lydia_1
from optax_lydia._optimizers.upgrade.checkpoint import Checkpoint, marked

_CHANGED = (LydiaState, LydiaAutoState)
# A field that a version added tells that version from the one before it. No run makes one
# of these negative, as `checkpoint.marked` requires.
_SINCE_LYDIA_2, _SINCE_AUTO_2, _SINCE_AUTO_3 = "lead_share", "gain", "landing/shifts"


def upgrade_state(
    fresh_state: optax.OptState,
    restore: Callable[[optax.OptState], optax.OptState],
    *,
    dimension_numbers: Any = None,
) -> optax.OptState:
    """Loads a checkpoint of any release, and converts the optimizer states in it.

    A current checkpoint is returned unchanged. A converted `LydiaState` gives the same
    `eval_params` and the same next steps as it did in its release. A state of `lydia_auto`
    keeps its counts, average, velocity, energies and running means. If that state has no
    `gain` field, every gain starts at 1, and an axis that is now cut into different blocks
    learns its eigenbases again.

    Args:
        fresh_state: `optimizer.init(params)`, or any tree that holds it, such as a Flax
            `TrainState`. The optimizer may sit inside chains and wrappers. The tree may
            be sharded or abstract.
        restore: A function that takes a template of that tree and returns the stored
            tree. It is called with the current layout first, and then with older layouts
            until one fits, so each call must read the checkpoint from its start.
            With Flax it is `lambda old: flax.serialization.from_bytes(old, data)`, with
            Orbax `lambda old: checkpointer.restore(path, old)`, with Equinox
            `lambda old: eqx.tree_deserialise_leaves(path, old)`, and with pickle
            `lambda _: pickle.loads(data)`. It may also return plain dicts and lists.
        dimension_numbers: The value that was passed to `lydia_auto`.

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
    errors = []
    # Newest first, because a loader that ignores extra leaves would accept an older
    # layout for a newer checkpoint.
    for template in _templates(fresh_state, dimension_numbers):
        try:
            checkpoint = Checkpoint.of(restore(template))
            upgraded = _converted(checkpoint, fresh_state, dimension_numbers)
        except Exception as error:  # Each library refuses a layout in its own way.
            errors.append(error)
            continue
        if errors and _holds_newer_fields(restore, template, fresh_state):
            break
        return upgraded
    first, *others = errors
    for other in others:
        first.add_note(f"With an older release's layout, the error was: {other}")
    raise first


def _templates(fresh_state: Any, dimension_numbers: Any) -> list[Any]:
    """Returns the tree as each release has stored it, from this release to the oldest."""

    def current(node: Any) -> Any:
        if isinstance(node, LydiaState):
            return node._replace(lead_share=marked(node.lead_share))
        if isinstance(node, LydiaAutoState):
            landing = node.landing._replace(shifts=marked(node.landing.shifts))
            return node._replace(gain=marked(node.gain), landing=landing)
        return node

    def as_released(auto: Callable[[LydiaAutoState], Any]) -> Any:
        def of_node(node: Any) -> Any:
            if isinstance(node, LydiaState):
                return lydia_1.template(node)
            return auto(node) if isinstance(node, LydiaAutoState) else node

        return jax.tree.map(of_node, newest, is_leaf=_has_changed)

    newest = jax.tree.map(current, fresh_state, is_leaf=_has_changed)
    templates = [
        newest,
        as_released(auto_2.template),
        as_released(lambda node: auto_1.template(node, dimension_numbers)),
    ]
    return list({jax.tree.structure(tree): tree for tree in templates}.values())


def _holds_newer_fields(
    restore: Callable[[Any], Any], template: Any, fresh_state: Any
) -> bool:
    """Returns whether the checkpoint has fields that the older `template` leaves out.

    The current layout can fail for other reasons than the checkpoint's age, such as a
    different `prox` or a read error. So `restore` is asked for one newer field more.
    """

    def with_newer_field(fresh: Any, old: Any) -> Any:
        if isinstance(fresh, LydiaState):
            return _extended(old, _SINCE_LYDIA_2, marked(fresh.lead_share))
        if isinstance(fresh, LydiaAutoState):
            return _extended(old, "landing", marked(fresh.landing))
        return old

    probe = jax.tree.map(with_newer_field, fresh_state, template, is_leaf=_has_changed)
    try:
        checkpoint = Checkpoint.of(restore(probe))
    except Exception:  # as it should for an older checkpoint
        return False
    nodes = jax.tree.leaves_with_path(fresh_state, is_leaf=_has_changed)
    return any(
        checkpoint.at(path).has_loaded(field)
        for path, node in nodes
        if _has_changed(node)
        for field in (_SINCE_LYDIA_2, _SINCE_AUTO_3)
    )


def _extended(state: Any, name: str, field: Any) -> Any:
    """Returns a named tuple with the fields of `state`, and then `field`."""
    names = [*state._fields, name]
    return collections.namedtuple("State", names)(*state, field)  # type: ignore[call-arg]


def _converted(checkpoint: Checkpoint, fresh_state: Any, dimension_numbers: Any) -> Any:
    """Returns the checkpoint in the layout and on the devices of `fresh_state`."""

    def of_node(path: Any, fresh: Any) -> Any:
        stored = checkpoint.at(path)
        if isinstance(fresh, LydiaState):
            return jax.tree.map(_placed_like, _lydia(stored, fresh), fresh)
        if isinstance(fresh, LydiaAutoState):
            state = _auto(stored, fresh, dimension_numbers)
            return jax.tree.map(_placed_like, state, fresh)
        return stored.fill(fresh)

    return jax.tree.map_with_path(of_node, fresh_state, is_leaf=_has_changed)


def _lydia(stored: Checkpoint, fresh: LydiaState) -> LydiaState:
    if stored.has_loaded(_SINCE_LYDIA_2):
        # A pickle of version 1 converts itself to θ = 1, but cannot know of a prox.
        lacks_proximal = fresh.proximal is not None and stored.get("proximal") is None
        if not (lacks_proximal and jnp.all(stored.get(_SINCE_LYDIA_2) == 1)):
            return stored.arrays(fresh)
    return lydia_1.converted(stored.arrays(lydia_1.template(fresh)), fresh)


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
    if stored.has_loaded(_SINCE_AUTO_3):
        return stored.arrays(fresh)
    if stored.has_loaded(_SINCE_AUTO_2):
        return auto_2.converted(stored.arrays(auto_2.template(fresh)), fresh)
    # The bases are cut into other blocks, which is done on one device.
    old = jax.device_get(stored.arrays(auto_1.template(fresh, dimension_numbers)))
    return auto_2.converted(auto_1.converted(old, fresh, dimension_numbers), fresh)


def _has_changed(node: Any) -> bool:
    return isinstance(node, _CHANGED)


def _placed_like(array: Any, fresh: Any) -> jax.Array:
    """Returns the array on the devices of the fresh leaf, if that is tied to any."""
    is_tied = getattr(fresh, "committed", True)
    return jax.device_put(array, getattr(fresh, "sharding", None) if is_tied else None)
