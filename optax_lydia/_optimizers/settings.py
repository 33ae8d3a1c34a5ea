"""The arguments that the optimizers share, and the first state that they imply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_number, is_concrete
from optax_lydia._optimizers import boundary
from optax_lydia._optimizers.state import NO_HISTORY, LydiaState

Mask = Any | Callable[[optax.Params], Any] | None


class Settings(NamedTuple):
    """The arguments that the optimizers have in common."""

    learning_rate: optax.ScalarOrSchedule
    weight_decay: ArrayLike = 0.0
    mask: Mask = None
    state_dtype: DTypeLike | None = None

    def check(self) -> None:
        """Refuses the concrete values that cannot work."""
        if not callable(self.learning_rate):
            check_number("learning_rate", self.learning_rate, least=0)
        check_number("weight_decay", self.weight_decay, least=0)
        check_dtype(self.state_dtype)

    def init(self, params: optax.Params) -> LydiaState:
        """Returns the first state."""
        prev = copy(params, self.state_dtype)
        given = jax.tree.leaves(params)
        abstract = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in given)
        dtype = scalar_dtype(params, prev)
        return LydiaState(
            count=jnp.zeros((), jnp.int32),
            prev_params=prev,
            E0=jnp.full((), NO_HISTORY if abstract else 0, dtype),
            energy=jnp.zeros((), dtype),
            momentum=jnp.zeros((), dtype),
        )

    def step_size(self, count: Array, dtype: jnp.dtype) -> Array:
        """Returns the step size s after `count` updates."""
        rate = self.learning_rate
        return jnp.asarray(rate(count) if callable(rate) else rate, dtype)

    def plus_decay(self, direction: Any, params: optax.Params) -> Any:
        """Returns direction + λ params, for the leaves under weight decay."""
        decay = jnp.asarray(self.weight_decay, float)
        return jax.tree.map(
            lambda y, u: u if y is None else trees.add_scaled(u, decay, y),
            self.decayed(params),
            direction,
            is_leaf=boundary.is_none,
        )

    def penalty(self, squared_norm: Array) -> Array:
        """Returns (λ/2)‖x‖², the weight decay's part of the loss, over the leaves `decayed`."""
        return 0.5 * jnp.asarray(self.weight_decay, squared_norm.dtype) * squared_norm

    def decayed(self, params: optax.Params) -> optax.Params:
        """Returns the leaves under weight decay, with `None` for the others."""
        mask = True if self.mask is None else self.mask
        if is_concrete(self.weight_decay) and np.asarray(self.weight_decay) == 0:
            mask = False
        return jax.tree.map(
            lambda keep, part: part if keep else jax.tree.map(lambda _: None, part),
            boundary.prefix_for(params, mask),
            params,
        )


def check_dtype(state_dtype: Any) -> None:
    """Refuses what is neither None nor floating point."""
    try:
        if state_dtype is None or jnp.issubdtype(state_dtype, jnp.inexact):
            return
    except TypeError:
        pass
    raise TypeError(
        f"state_dtype must be floating point, but is {state_dtype}. Use jnp.float32, or "
        "None to follow the parameters."
    )


def copy(params: optax.Params, state_dtype: DTypeLike | None) -> optax.Params:
    """Returns the numbers among the parameters as new arrays, so that both can be donated."""

    def of_leaf(leaf: Any) -> Array | None:
        if not trees.is_numeric(leaf):
            return None
        dtype = jax.typeof(leaf).dtype
        if state_dtype is not None and jnp.issubdtype(dtype, jnp.inexact):
            if jnp.issubdtype(dtype, jnp.complexfloating):
                dtype = trees.promote(state_dtype, jnp.complex64)
            else:
                dtype = trees.promote(state_dtype)
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.zeros(leaf.shape, dtype, device=leaf.sharding)
        return jnp.array(leaf, dtype, copy=True)

    return jax.tree.map(of_leaf, params)


def trained(params: optax.Params, state_dtype: DTypeLike | None) -> optax.Params:
    """Returns copies of the floating-point leaves, with `None` for the others."""
    return trees.split(copy(params, state_dtype), trees.is_floating)[0]


def scalar_dtype(params: optax.Params, stored: optax.Params) -> jnp.dtype:
    """Returns the dtype of a state's scalars."""
    given = filter(trees.is_numeric, jax.tree.leaves(params))
    return trees.scalar_dtype((stored, list(map(jax.typeof, given))))
