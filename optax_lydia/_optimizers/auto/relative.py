"""A metric in which each matrix moves in proportion to the size that it started with."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, meshes, safe, trees
from optax_lydia._optimizers import boundary
from optax_lydia._optimizers.metrics import matrices
from optax_lydia._optimizers.metrics.matrices import View
from optax_lydia._optimizers.metrics.metric import Metric
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.state import RelativeState


def relative(inner: Metric, dimension_numbers: Any) -> Metric:
    """`inner`, times `formulas.matrix_factor`.

    It reads the parameters at the first update, since `init` may see only their shapes,
    or the weights from before a checkpoint was loaded.
    """

    def init(params: optax.Params) -> RelativeState:
        views = filter(None, matrices.views(params, dimension_numbers))
        dtype = trees.scalar_dtype(params)
        factors: Any = tuple(jnp.zeros(view.batch_shape, dtype) for view in views)
        factors = boundary.not_parameters(factors, params)
        return RelativeState(factors, inner.transformation.init(params))

    def scaled(u: Any, factors: tuple[Array, ...]) -> Any:
        (flat, structure), each = jax.tree.flatten(u), iter(factors)
        pairs = zip(flat, matrices.views(u, dimension_numbers), strict=True)
        return jax.tree.unflatten(
            structure,
            (
                leaf * next(each).astype(leaf.dtype) if view else leaf
                for leaf, view in pairs
            ),
        )

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, RelativeState]:
        views = matrices.views(grads, dimension_numbers)
        factors = _measured(views, jax.tree.leaves(params), state.factors)
        u, new = inner.transformation.update(grads, state.inner, params)
        return scaled(u, factors), RelativeState(factors, new)

    def reapply(grads: Any, state: RelativeState) -> Any:
        assert inner.reapply is not None
        return scaled(inner.reapply(grads, state.inner), state.factors)

    transformation = optax.GradientTransformation(init, update)
    return Metric(transformation, reapply if inner.reapply else None)


# Or a loop without jit would compile the branch at every step.
@functools.partial(jax.jit, static_argnums=0)
def _measured(views: tuple[View | None, ...], flat: list[Array], old: Any) -> Any:
    def measure(old: Any) -> Any:
        pairs = ((view, leaf) for view, leaf in zip(views, flat, strict=True) if view)
        return tuple(_factor(*pair).astype(old[0].dtype) for pair in pairs)

    return branching.when(old[0].ravel()[0] == 0, measure, old) if any(views) else old


@functools.partial(jax.jit, static_argnums=0)
def _factor(view: View, leaf: Array) -> Array:
    squares = jnp.real(jnp.conj(leaf) * leaf)
    mean = jnp.mean(squares, view.rows + view.columns, keepdims=True)
    return formulas.matrix_factor(safe.sqrt(meshes.replicated(mean)), view.sizes[1])
