"""The arguments that the optimizers share, and the first state that they imply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_number, is_concrete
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
        if not (
            self.state_dtype is None or jnp.issubdtype(self.state_dtype, jnp.inexact)
        ):
            raise TypeError(
                f"state_dtype must be floating point, but is {self.state_dtype}. Use "
                "jnp.float32, or None to follow the parameters."
            )

    def init(self, params: optax.Params) -> LydiaState:
        """The first state. Every array is new, so that all can be donated."""

        def copy(leaf: Any) -> Array | None:
            if not trees.is_numeric(leaf):
                return None
            dtype = jax.typeof(leaf).dtype
            if self.state_dtype is not None and jnp.issubdtype(dtype, jnp.inexact):
                is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
                dtype = trees.promote(self.state_dtype, *[jnp.complex64] * is_complex)
            if isinstance(leaf, jax.ShapeDtypeStruct):
                return jnp.zeros(leaf.shape, dtype, device=leaf.sharding)
            return jnp.array(leaf, dtype, copy=True)

        prev = jax.tree.map(copy, params)
        given = list(filter(trees.is_numeric, jax.tree.leaves(params)))
        dtype = trees.scalar_dtype((prev, [jax.typeof(leaf) for leaf in given]))
        abstract = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in given)
        first = (NO_HISTORY if abstract else 0, 0, 0)
        scalars = (jnp.full((), value, dtype) for value in first)
        return LydiaState(jnp.zeros((), jnp.int32), prev, *scalars)

    def step_size(self, state: LydiaState) -> Array:
        """s for the next update, in the dtype of the state's scalars."""
        rate = self.learning_rate
        return jnp.asarray(
            rate(state.count) if callable(rate) else rate, state.E0.dtype
        )

    def penalty(self, point: Any, dtype: jnp.dtype) -> Array:
        """(λ/2)‖x‖², the weight decay's part of the loss."""
        squared_norm = trees.squared_norm(self.decayed(point)).astype(dtype)
        return 0.5 * jnp.asarray(self.weight_decay, dtype) * squared_norm

    def decayed(self, params: optax.Params) -> optax.Params:
        """The leaves under weight decay, with `None` for the others."""
        mask = True if self.mask is None else self.mask
        if is_concrete(self.weight_decay) and self.weight_decay == 0:
            mask = False
        # An Equinox module full of booleans is callable too, but it is not a leaf.
        elif callable(mask) and jax.tree_util.all_leaves([mask]):
            mask = mask(params)
        return jax.tree.map(
            lambda keep, part: part if keep else jax.tree.map(lambda _: None, part),
            mask,
            params,
        )
