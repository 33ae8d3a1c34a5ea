"""The metric that the solver learns: L-BFGS, from a diagonal that learns too.

The diagonal follows Gilbert and Lemaréchal (1989). It takes in the scale of each
column, which leaves the pairs for the directions in which the columns are alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._solver.space import dot, norm

# (entries in the steps, least pairs, most pairs): more pairs save evaluations, so a small
# problem keeps many, and only a huge one fewer than 30.
_BUDGETS = ((2**16, 0, 128), (2**26, 5, 30))


class Memory(NamedTuple):
    """The last steps s and changes y of the gradient in a ring, and the diagonal."""

    steps: Array
    changes: Array
    scales: Array  # the root of the inverse Hessian's diagonal, which could overflow


def pairs(x: Array) -> int:
    """How many the ring has room for."""
    return max(
        min(max(room // max(x.size, 1), low), high) for room, low, high in _BUDGETS
    )


def empty(scales: Array) -> Memory:
    """No pairs."""
    blank = jnp.zeros((pairs(scales), scales.size), scales.dtype)
    return Memory(blank, blank, scales)


def holding(steps: Array, changes: Array, scales: Array) -> Memory:
    """With these pairs, as those of the first iterations."""
    room = ((0, pairs(scales) - len(steps)), (0, 0))
    return Memory(jnp.pad(steps, room), jnp.pad(changes, room), scales)


def learn(memory: Memory, k: Array, s: Array, y: Array, wanted: Array) -> Memory:
    """Takes in the pair of iteration k, if it is wanted and shows positive curvature.

    The slot depends on k alone, so that a batch writes one row, and in place.
    """
    bend, d = dot(s, y), memory.scales
    # The update of the diagonal, with each vector in the diagonal's own units.
    steep, long = d * y, s / d
    d *= jnp.sqrt(bend) / norm(steep)
    rest = jnp.maximum(1 - (long / norm(long)) ** 2, jnp.finfo(s.dtype).eps)
    d /= jnp.sqrt(rest + (steep / norm(steep)) ** 2)
    usable = wanted & (bend > 0) & jnp.all(jnp.isfinite(d) & (d > 0))
    slot = k % len(memory.steps)
    return Memory(
        memory.steps.at[slot].set(jnp.where(usable, s, 0)),
        memory.changes.at[slot].set(jnp.where(usable, y, 0)),
        jnp.where(usable, d, memory.scales),
    )


def apply(
    memory: Memory, k: Array, gradient: Array, free: Array, count: Array
) -> Array:
    """The inverse Hessian of the free entries times the gradient, by two loops.

    It reads the `count` pairs before iteration k.
    """
    room = len(memory.steps)

    def pair(age: Array) -> tuple[Array, Array]:
        slot = (k - 1 - age) % room
        return (
            jnp.where(free, memory.steps[slot], 0),
            jnp.where(free, memory.changes[slot], 0),
        )

    def peel(age: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (q, weights, inverses), (s, y) = carry, pair(age)
        bend = dot(s, y)
        inverse = jnp.where(
            (bend > jnp.finfo(q.dtype).tiny) & (age < count), 1 / bend, 0
        )
        weight = inverse * dot(s, q)
        return (
            q - weight * y,
            weights.at[age].set(weight),
            inverses.at[age].set(inverse),
        )

    def wrap(index: Array, r: Array) -> Array:
        age = filled - 1 - index
        s, y = pair(age)
        return r + (weights[age] - inverses[age] * dot(y, r)) * s

    filled, blank = jnp.minimum(k, room), jnp.zeros(room, gradient.dtype)
    first = jnp.zeros_like(k)
    q, weights, inverses = jax.lax.fori_loop(
        first, filled, peel, (gradient, blank, blank)
    )
    return jax.lax.fori_loop(first, filled, wrap, memory.scales * (memory.scales * q))
