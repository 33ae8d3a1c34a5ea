"""The gradient as `lydia_auto`'s rule takes it: without a spike, and without pinned entries.

An entry is **pinned** if it has a velocity and yet stays where it is, because a mask or a
bound holds it there. The gradient of such an entry never fades. It would count as a slope
that the run can use, and a rotation would spread it over the other entries.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


def is_at_rest(params: Array, average: Array) -> Array:
    """Returns whether each entry has never moved, or is at 0, where most bounds are.

    An entry at another bound shows as a deflection of its leaf: see `landing.py`.
    """
    return (params == average.astype(params.dtype)) | (params == 0)


class Gradient(NamedTuple):
    """The arrays from which that gradient follows, with a list entry for each group.

    It is computed wherever it is needed, since storing it would take a model's memory.
    """

    given: list[Array]
    # 1, or 0 for a spike. A NaN or an infinity still shows, as with Adam.
    weight: Array
    params: list[Array]
    average: list[Array]
    velocity: list[Array]
    # For each leaf, in a shape that broadcasts: the last step size over the dtype's ε.
    # It is 0 for a leaf in which no entry may count as pinned.
    reach: list[Array]

    def is_pinned(self, i: int) -> Array:
        """Returns whether each entry of group i is pinned."""
        y, speed = self.params[i], jnp.abs(self.velocity[i])
        exceeds_rounding = self.reach[i].astype(speed.dtype) * speed > jnp.abs(y)
        return is_at_rest(y, self.average[i]) & exceeds_rounding

    def free(self, i: int, zero: Any = 0.0) -> Array:
        """Returns group i's gradient, with 0 where it is pinned. `zero` orders XLA's work."""
        g = self.given[i]
        return jnp.where(self.is_pinned(i), 0, (self.weight + zero).astype(g.dtype)) * g

    def next_velocity(
        self, i: int, step: Array, momentum: Array, momentum_at_rest: Array
    ) -> Array:
        """Returns the momentum times group i's step, but pinned entries keep their speed.

        So they stay pinned through a restart. They point downhill, so that each can leave
        its bound as soon as its gradient turns.
        """
        g, last = self.given[i], self.velocity[i]
        is_resting = is_at_rest(self.params[i], self.average[i]) & (self.reach[i] > 0)
        factor = jnp.where(is_resting, momentum_at_rest, momentum).astype(step.dtype)
        probe = jnp.where(g == 0, last, jnp.sign(g) * jnp.abs(last).astype(g.dtype))
        return jnp.where(self.is_pinned(i), probe, factor * step)
