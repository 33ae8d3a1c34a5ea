"""The gradient as `lydia_auto`'s rule takes it: without a spike, and without pinned entries.

The gradient of an entry that cannot move never fades. It would count as a slope that the run
can use, and a rotation would spread it over the other entries.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


def may_be_pinned(params: Array, average: Array) -> Array:
    """Whether an entry has never moved, or is at 0, where most masks and bounds are.

    One at another bound shows as a deflection of its leaf.
    """
    return (params == average.astype(params.dtype)) | (params == 0)


class Gradient(NamedTuple):
    """Its arrays, with a list entry for each group. To store it would take a model's memory."""

    given: list[Array]
    # 1, or 0 for a spike. A NaN or an infinity still shows, as with Adam.
    weight: Array
    params: list[Array]
    average: list[Array]
    has_pinned: list[Array]  # for each leaf, in a shape that broadcasts

    def is_pinned(self, i: int) -> Array:
        """For each entry of a group."""
        return self.has_pinned[i] & may_be_pinned(self.params[i], self.average[i])

    def free(self, i: int, zero: Any = 0.0) -> Array:
        """A group's gradient, with 0 for its pinned entries. `zero` orders XLA's work."""
        g = self.given[i]
        return jnp.where(self.is_pinned(i), 0, (self.weight + zero).astype(g.dtype)) * g

    def with_probes(self, i: int, u: Array) -> Array:
        """`u`, with a usual step downhill for each pinned entry, so that it can leave."""
        probe = self.weight.astype(u.dtype) * jnp.sign(self.given[i])
        return jnp.where(self.is_pinned(i), probe, u)
