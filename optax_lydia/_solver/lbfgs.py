"""The inverse Hessian that the solver learns: L-BFGS, from a diagonal that learns too.

The diagonal follows Gilbert and Lemaréchal (1989). It takes in the scale of each
column, which leaves the pairs for the directions in which the columns are alike.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from optax_lydia._base.precision import product
from optax_lydia._solver.vectors import dot, norm

# (entries in the steps, least pairs, most pairs): more pairs save evaluations, so a small
# problem keeps many. With 10,000 entries, 30 pairs saved no more than 12 did.
_BUDGETS = ((2**16, 0, 128), (2**26, 5, 12))


class Pairs(NamedTuple):
    """The last steps s and changes y of the gradient in a ring, and the diagonal."""

    steps: Array
    changes: Array
    scales: Array  # the root of the inverse Hessian's diagonal, which could overflow


def room(x: Array) -> int:
    """How many the ring has room for."""
    return max(
        min(max(size // max(x.size, 1), low), high) for size, low, high in _BUDGETS
    )


def empty(scales: Array) -> Pairs:
    """A memory without any pair."""
    blank = jnp.zeros((room(scales), scales.size), scales.dtype)
    return Pairs(blank, blank, scales)


def holding(steps: Array, changes: Array, scales: Array) -> Pairs:
    """A memory that holds these pairs, as if from the first iterations."""
    rest = ((0, room(scales) - len(steps)), (0, 0))
    return Pairs(jnp.pad(steps, rest), jnp.pad(changes, rest), scales)


def learn(pairs: Pairs, k: Array, s: Array, y: Array, wanted: Array) -> Pairs:
    """Takes in the pair of iteration k, if it is wanted and shows positive curvature.

    The slot depends on k alone, so that a batch writes one row, and in place.
    """
    curvature, d = dot(s, y), pairs.scales
    # The update of the diagonal, with each vector in the diagonal's own units.
    scaled_y, scaled_s = d * y, s / d
    d *= jnp.sqrt(curvature) / norm(scaled_y)
    rest = jnp.maximum(1 - (scaled_s / norm(scaled_s)) ** 2, jnp.finfo(s.dtype).eps)
    d /= jnp.sqrt(rest + (scaled_y / norm(scaled_y)) ** 2)
    usable = wanted & (curvature > 0) & jnp.all(jnp.isfinite(d) & (d > 0))
    slot = k % len(pairs.steps)
    return Pairs(
        pairs.steps.at[slot].set(jnp.where(usable, s, 0)),
        pairs.changes.at[slot].set(jnp.where(usable, y, 0)),
        jnp.where(usable, d, pairs.scales),
    )


def direction(
    pairs: Pairs, k: Array, gradient: Array, free: Array, count: Array
) -> Array:
    """The inverse Hessian of the free entries times the gradient.

    It reads the `count` pairs before iteration k. A GPU would wait for the host at each
    turn of a loop over them, while a CPU does less arithmetic that way.
    """
    arguments = pairs, k, gradient, free, count
    return jax.lax.platform_dependent(
        *arguments, cpu=_two_loop_recursion, default=_compact_form
    )


def _compact_form(
    pairs: Pairs, k: Array, gradient: Array, free: Array, count: Array
) -> Array:
    """The compact form of Byrd, Nocedal and Schnabel (1994), with each ⟨s, y⟩ scaled to 1.

    With the pairs as rows of S and Y, oldest first, and R the upper triangle of S Yᵀ:

        α = R⁻¹ S g        r = D (g - Yᵀ α)        H g = r + Sᵀ R⁻ᵀ (α - Y r)
    """
    slots = len(pairs.steps)
    ages = jnp.arange(slots - 1, -1, -1, dtype=k.dtype)
    order = (k - 1 - ages) % slots
    s, y = (
        jnp.where(free[None], rows[order], 0) for rows in (pairs.steps, pairs.changes)
    )
    curvatures = jnp.sum(s * y, axis=1)
    is_used = (curvatures > jnp.finfo(s.dtype).tiny) & (ages < jnp.minimum(count, k))
    units = jnp.where(is_used, jax.lax.rsqrt(curvatures), 0)[:, None]
    s, y = units * s, units * y

    solve = functools.partial(solve_triangular, product(s, y.T), unit_diagonal=True)
    weights = solve(product(s, gradient))
    r = pairs.scales * (pairs.scales * (gradient - product(weights, y)))
    return r + product(solve(weights - product(y, r), trans="T"), s)


def _two_loop_recursion(
    pairs: Pairs, k: Array, gradient: Array, free: Array, count: Array
) -> Array:
    slots = len(pairs.steps)

    def pair(age: Array) -> tuple[Array, Array]:
        slot = (k - 1 - age) % slots
        return (
            jnp.where(free, pairs.steps[slot], 0),
            jnp.where(free, pairs.changes[slot], 0),
        )

    def first_loop(age: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (q, weights, inverses), (s, y) = carry, pair(age)
        curvature = dot(s, y)
        inverse = jnp.where(
            (curvature > jnp.finfo(q.dtype).tiny) & (age < count), 1 / curvature, 0
        )
        weight = inverse * dot(s, q)
        return (
            q - weight * y,
            weights.at[age].set(weight),
            inverses.at[age].set(inverse),
        )

    def second_loop(index: Array, r: Array) -> Array:
        age = filled - 1 - index
        s, y = pair(age)
        return r + (weights[age] - inverses[age] * dot(y, r)) * s

    filled, blank = jnp.minimum(k, slots), jnp.zeros(slots, gradient.dtype)
    first = jnp.zeros_like(k)
    q, weights, inverses = jax.lax.fori_loop(
        first, filled, first_loop, (gradient, blank, blank)
    )
    return jax.lax.fori_loop(
        first, filled, second_loop, pairs.scales * (pairs.scales * q)
    )
