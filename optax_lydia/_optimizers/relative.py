"""A metric in which each matrix moves in proportion to the size that it started with."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, meshes, safe, trees
from optax_lydia._optimizers import formulas, matrices
from optax_lydia._optimizers.matrices import View
from optax_lydia._optimizers.metric import Metric


class RelativeState(NamedTuple):
    """A factor for each matrix of each leaf, 0 until the first update, and the rest."""

    factors: Array
    inner: optax.OptState


def relative(inner: Metric, dimension_numbers: Any) -> Metric:
    """`inner`, times `formulas.matrix_factor`.

    It reads the parameters at the first update, since `init` may see only their shapes,
    or the weights from before a checkpoint was loaded.
    """

    def init(params: optax.Params) -> RelativeState:
        views = filter(None, matrices.views(params, dimension_numbers))
        count, dtype = sum(v.sizes[0] for v in views), trees.scalar_dtype(params)
        return RelativeState(jnp.zeros(count, dtype), inner.transformation.init(params))

    def scaled(u: Any, factors: Array) -> Any:
        flat, structure = jax.tree.flatten(u)
        start = 0
        for i, view in enumerate(matrices.views(u, dimension_numbers)):
            if view:
                own, start = (
                    factors[start : start + view.sizes[0]],
                    start + view.sizes[0],
                )
                flat[i] *= own.reshape(view.batch_shape).astype(flat[i].dtype)
        return structure.unflatten(flat)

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
def _measured(views: tuple[View | None, ...], flat: list[Array], old: Array) -> Array:
    def measure(old: Array) -> Array:
        squares, inputs = [], []
        for view, leaf in zip(views, flat, strict=True):
            if view:
                mean = jnp.mean(
                    jnp.real(jnp.conj(leaf) * leaf), view.rows + view.columns
                )
                squares.append(meshes.replicated(mean).ravel().astype(old.dtype))
                inputs += view.sizes[0] * [view.sizes[1]]
        size = safe.sqrt(jnp.concatenate(squares))
        return formulas.matrix_factor(size, jnp.array(inputs, old.dtype))

    return branching.when(old[0] == 0, measure, old) if old.size else old
