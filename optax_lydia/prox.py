"""Proximal operators for `minimize`: each function returns an `(x, step_size) -> x`.

A strength or a bound is a number, an array that broadcasts to each leaf, or a prefix
tree of those, such as `{"weights": 0.1, "bias": 0.0}`. The operators are pytrees, so a
strength can be vmapped and differentiated, and a new one does not recompile.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_lydia._base import safe
from optax_lydia._base.checks import check_integers, is_concrete
from optax_lydia._base.separable import Separable, map_with

__all__ = ["box", "elastic_net", "group_lasso", "l1", "projection"]

_Prox = Callable[[Any, ArrayLike], Any]


def l1(strength: Any) -> _Prox:
    """The lasso's penalty, strength · ‖x‖₁.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import prox
        >>> print(prox.l1(2.0)(jnp.array([3.0, -0.5]), 0.5))
        [2. 0.]
    """
    return Separable(l1=_checked("strength", strength))


def elastic_net(l1: Any, l2: Any) -> _Prox:
    """The penalty l1 · ‖x‖₁ + (l2 / 2) · ‖x‖².

    scikit-learn's `ElasticNet` has l1 = alpha · l1_ratio and l2 = alpha · (1 - l1_ratio).
    """
    return Separable(l1=_checked("l1", l1), l2=_checked("l2", l2))


def box(lower: Any, upper: Any) -> _Prox:
    """The constraint lower ≤ x ≤ upper. A bound may be infinite.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import prox
        >>> print(prox.box(0.0, jnp.inf)(jnp.array([-1.0, 2.0]), 0.1))
        [0. 2.]
    """
    if lower is None or upper is None:
        raise TypeError(
            "box needs both bounds. Use -jnp.inf or jnp.inf for an open side."
        )
    _check_order(lower, upper)
    return Separable(lower=_as_floats(lower), upper=_as_floats(upper))


def group_lasso(strength: Any, groups: Any = None) -> _Prox:
    """The penalty strength · Σ ‖x_g‖₂, which sets whole groups to zero.

    Args:
        strength: The weight. It must be the same for all entries of one group.
        groups: An integer label for each entry, with the structure and shapes of x.
            By default the last axis of each leaf is a group: a vector is one, and a
            matrix has one in each row.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import prox
        >>> shrink = prox.group_lasso(2.5, groups=jnp.array([0, 0, 1]))
        >>> print(shrink(jnp.array([3.0, 4.0, 1.0]), 1.0))
        [1.5 2.  0. ]
    """
    if groups is not None:
        check_integers("groups", groups)
        labels = ravel_pytree(groups)[0]
        groups = jnp.unique(labels, return_inverse=True, size=labels.size)[1]
    return Partial(_group_lasso, _checked("strength", strength), groups)


def projection(project: Callable[..., Any], *args: Any, **kwargs: Any) -> _Prox:
    """A constraint, from one of `optax.projections` and its further arguments.

    The set must be convex, which the spheres in `optax.projections` are not.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from optax_lydia import prox
        >>> simplex = prox.projection(optax.projections.projection_simplex)
        >>> print(simplex(jnp.array([-1.0, 0.5, 1.0]), 0.1))
        [0.   0.25 0.75]
    """
    if not callable(project):
        raise TypeError(
            "projection needs a function, such as optax.projections.projection_box."
        )
    if project is optax.projections.projection_box:
        return box(*args, **kwargs)
    if project is optax.projections.projection_non_negative:
        return box(0.0, jnp.inf)
    check_integers("An argument of the projection", (args, kwargs))
    return Partial(_project, Partial(project), args, kwargs)


def _group_lasso(
    strength: Any, groups: Array | None, x: Any, step_size: ArrayLike
) -> Any:
    squares = jax.tree.map(lambda leaf: jnp.abs(leaf) ** 2, x)
    if groups is None:
        squares = jax.tree.map(
            lambda a: a.sum(-1, keepdims=True) if a.ndim else a, squares
        )
    else:
        flat, unravel = ravel_pytree(squares)
        if flat.shape != groups.shape:
            raise ValueError(
                f"groups has {groups.size} labels, but x has {flat.size} entries. Give "
                "one label for each entry."
            )
        squares = unravel(jax.ops.segment_sum(flat, groups, flat.size)[groups])

    def shrink(leaf: Array, weight: Array, squared_norm: Array) -> Array:
        norm, threshold = safe.sqrt(squared_norm), step_size * weight
        factor = 1 - threshold * safe.ratio(jnp.ones_like(norm), norm, otherwise=0.0)
        return jnp.where(norm < threshold, 0, factor * leaf)

    return map_with(shrink, x, strength, squares)


def _project(project: Any, args: Any, kwargs: Any, x: Any, step_size: ArrayLike) -> Any:
    return project(x, *args, **kwargs)


def _check_order(lower: Any, upper: Any) -> None:
    """Compares the bounds that cover the same leaves. Traced ones give NaN instead."""
    lows, highs = map(jax.tree.leaves_with_path, (lower, upper))
    for (path, low), (other, high) in itertools.product(lows, highs):
        overlap = all(a == b for a, b in zip(path, other, strict=False))
        if not (overlap and is_concrete(low) and is_concrete(high)):
            continue
        low, high = np.broadcast_arrays(low, high)
        if (empty := ~(low <= high) | (low == np.inf) | (high == -np.inf)).any():
            leaf = jax.tree_util.keystr(max(path, other, key=len))
            where = f" at {leaf}" if leaf else ""
            raise ValueError(
                f"The box is empty{where}: its lower bound "
                f"{low[empty][0]} is not under its upper bound {high[empty][0]}. Write "
                "box(lower, upper), with -jnp.inf or jnp.inf for an open side."
            )


def _checked(name: str, strength: Any) -> Any:
    for leaf in filter(is_concrete, jax.tree.leaves(strength)):
        values = np.asarray(leaf)
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise ValueError(f"{name} must be finite and at least 0, but has {leaf}.")
    return _as_floats(strength)


def _as_floats(tree: Any) -> Any:
    """JAX would cut large integers down to 32 bits."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu":
            return leaf.astype(float)
        return float(leaf) if isinstance(leaf, int | np.integer) else leaf

    return jax.tree.map(convert, tree)
