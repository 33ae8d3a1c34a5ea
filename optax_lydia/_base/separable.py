"""The terms that act on each entry alone, whose structure the solver can use."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Separable:
    """The proximal operator of l1 ‖x‖₁ + (l2/2) ‖x‖², or the projection on a box.

    A field is None, or a prefix tree of numbers and arrays.
    """

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None

    def __call__(self, x: Any, step_size: ArrayLike) -> Any:
        def shrink(leaf: Array, weight: Array) -> Array:
            threshold = step_size * weight
            # With <, a NaN stays a NaN, and a weight of 0 has the derivative 1 at 0 too.
            gone = jnp.abs(leaf) < threshold
            return jnp.where(gone, 0, leaf - jnp.sign(leaf) * threshold)

        if self.l1 is not None:
            x = map_with(shrink, x, self.l1)
        if self.l2 is not None:
            x = map_with(lambda leaf, l2: leaf / (1 + step_size * l2), x, self.l2)
        if self.lower is not None:
            x = map_with(clip, x, self.lower, self.upper)
        return x


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """The nearest point of the box, or NaN if the box is empty."""
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(lower <= upper, inside, jnp.nan)


def map_with(fn: Callable[..., Array], x: Any, *prefixes: Any) -> Any:
    """Maps over the leaves of x, each with its part of the prefix trees, in its dtype."""
    return jax.tree.map(
        lambda leaf, *parts: fn(leaf, *parts).astype(leaf.dtype),
        jax.tree.map(jnp.asarray, x),
        *(spread(prefix, x) for prefix in prefixes),
    )


def spread(prefix: Any, x: Any) -> Any:
    """A strength or a bound for each leaf of x."""
    try:
        # A list of numbers beside one array is that array's, as in NumPy.
        return jax.tree.broadcast(
            jnp.asarray(prefix) if hasattr(x, "shape") else prefix, x
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A strength or a bound must be a number, an array or a prefix tree of x. "
            f"{error}"
        ) from None
