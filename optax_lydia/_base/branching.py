"""A branch that stays one under `vmap`, where `lax.cond` would run both sides."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import meshes

T = TypeVar("T")


def when(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """`action(carry)` if the condition holds. A batch pays only if a member needs it."""
    act = functools.partial(_where, condition, action)
    return jax.lax.cond(anywhere(condition), act, lambda carry: carry, carry)


def in_place_when(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """`when`, by `in_place_if`. It has no derivative."""
    if any(map(meshes.is_on_mesh, jax.tree.leaves(carry))):
        return when(condition, action, carry)  # XLA would shard a loop's arrays anew.
    act = functools.partial(_where, condition, action)
    return in_place_if(anywhere(condition), act, carry)


def _where(condition: Array, action: Callable[[T], T], carry: T) -> T:
    return jax.tree.map(
        lambda new, old: jnp.where(condition, new, old), action(carry), carry
    )


def in_place_if(condition: Array, action: Callable[[T], T], carry: T) -> T:
    """`action(carry)` if the condition holds, which the members of a batch must share.

    It is a loop that runs once or never. XLA updates a loop's arrays in place, but copies
    those that pass through a `lax.cond`.
    """

    def act(loop: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.array(False), action(loop[1])

    return jax.lax.while_loop(lambda loop: loop[0], act, (condition, carry))[1]


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds in any member of the enclosing batches."""
    return condition


@anywhere.def_vmap
def _anywhere_vmap(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False
