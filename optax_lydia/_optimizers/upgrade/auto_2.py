"""Version 2 of `lydia_auto`'s state, which had no `landing`, and its conversion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_lydia._optimizers.state import LydiaAutoState

_FIELDS = [(name, Any) for name in LydiaAutoState._fields if name != "landing"]
_State = NamedTuple("_State", _FIELDS)  # type: ignore[misc]


def state(**fields: Any) -> Any:
    """Returns a state of version 2."""
    return _State(**fields)


def template(fresh: LydiaAutoState) -> Any:
    """Returns the first state of version 2."""
    return state(**{name: getattr(fresh, name) for name, _ in _FIELDS})


def converted(old: Any, fresh: LydiaAutoState) -> LydiaAutoState:
    """Returns the current state, with an empty `landing`. `fresh` may be abstract."""
    landing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), fresh.landing)
    return LydiaAutoState(**old._asdict(), landing=landing)
