"""All that is static in a step: which leaves are matrices, and which are handled together.

Most leaves of a network are small vectors of a few shapes. The rule gets each such group
as one array, so that the work to compile it does not grow with their number.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._optimizers import boundary, traffic
from optax_lydia._optimizers.metrics import matrices, stacks
from optax_lydia._optimizers.metrics.matrices import BlockPartition, MatrixView
from optax_lydia._optimizers.state import BlockState, LydiaAutoState, vector_shape

# To copy a larger leaf into a group would cost time in each step.
_LARGEST_GROUPED = 2**14
SAMPLE = 128  # the entries of a leaf whose motion is followed
_NUMBERS_ADVICE = (
    "Use the same dimension_numbers for init and update. If it is a function, let it read "
    "shapes or look for a name anywhere in a path: Flax NNX ends the paths that init sees "
    "with .value, and those that update sees without it."
)


class Layout(NamedTuple):
    """The trained leaves of a model, as `lydia_auto` reads them."""

    views: tuple[MatrixView | None, ...]  # for each leaf
    groups: tuple[tuple[int, ...], ...]  # A leaf with matrices is alone in its group.
    rows_are_inputs: bool  # as `dimension_numbers` has it
    rotate: bool

    @property
    def partitions(self) -> tuple[BlockPartition | None, ...]:
        """The blocks of each leaf."""
        return tuple(map(stacks.partition, self.views))

    @property
    def group_partitions(self) -> tuple[BlockPartition | None, ...]:
        """The blocks of each group."""
        return tuple(map(stacks.partition, self._group_views))

    @property
    def matrices(self) -> list[MatrixView]:
        """For each matrix, in the order of `state.factors`, the view of its leaf."""
        return [view for view in self.views if view for _ in range(view.sizes[0])]

    @property
    def leaves_of_matrices(self) -> np.ndarray:
        """For each matrix, the number of its leaf."""
        counts = [view.sizes[0] if view else 0 for view in self.views]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def first_leaves(self) -> np.ndarray:
        """The number of each group's first leaf."""
        return np.array([group[0] for group in self.groups])

    def inputs(self, view: MatrixView) -> int:
        """Returns a matrix's number of inputs, which by default is its longer side."""
        return view.sizes[1] if self.rows_are_inputs else max(view.sizes[1:])

    def grouped(self, tree: Any) -> list[Array]:
        """Returns an array for each group. Several leaves lie along a new first axis."""
        leaves = jax.tree.leaves(tree)
        members = ([leaves[i] for i in group] for group in self.groups)
        return [
            jnp.stack(arrays) if len(arrays) > 1 else arrays[0] for arrays in members
        ]

    def ungrouped(self, arrays: Sequence[Array], like: Any) -> Any:
        """Undoes `grouped`."""
        leaves: dict[int, Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            members = traffic.unstack(array) if len(group) > 1 else [array]
            leaves.update(zip(group, members, strict=True))
        in_order = (leaves[i] for i in range(len(leaves)))
        return jax.tree.unflatten(jax.tree.structure(like), in_order)

    def inner_products(
        self, pairs: Sequence[tuple[Any, Any]], dtype: jnp.dtype
    ) -> Array:
        """Returns the inner products of pairs of grouped trees, as pair x leaf."""
        arrays = [[(a[i], b[i]) for a, b in pairs] for i in range(len(self.groups))]
        is_stack = tuple(len(group) > 1 for group in self.groups)
        sums = traffic.stacked_inner_products(arrays, is_stack, dtype)
        return sums[:, np.argsort(self._order)]

    def per_group(self, by_leaf: Array, arrays: Sequence[Array]) -> list[Array]:
        """Returns `by_leaf` in parts that broadcast against a grouped tree."""
        parts = traffic.split(by_leaf[self._order], list(map(len, self.groups)))
        return [
            part.reshape((-1, *[1] * (array.ndim - 1)) if len(part) > 1 else ())
            for part, array in zip(parts, arrays, strict=True)
        ]

    def scale_leaves(self, multipliers: Array, arrays: Sequence[Array]) -> list[Array]:
        """Returns each leaf of a grouped tree, times its multiplier."""
        pairs = zip(self.per_group(multipliers, arrays), arrays, strict=True)
        return [part.astype(array.dtype) * array for part, array in pairs]

    def per_matrix(self, factors: Array, otherwise: Array) -> list[Array]:
        """Returns each group's `factors` in a shape that broadcasts, or `otherwise`."""
        counts = [view.sizes[0] for view in self.views if view]
        parts = iter(traffic.split(factors, counts))
        return [
            next(parts).reshape(view.batch_shape) if view else otherwise
            for view in self._group_views
        ]

    def of_first_matrices(self, factors: Array) -> Array:
        """Returns the factor of each leaf's first matrix, or 1 if it has none."""
        if not self.matrices:
            return jnp.ones(len(self.views), factors.dtype)
        counts = np.array([view.sizes[0] if view else 0 for view in self.views])
        firsts = np.minimum(np.cumsum(counts) - counts, len(factors) - 1)
        return jnp.where(counts > 0, factors[firsts], 1)

    def sample(self, arrays: Sequence[Array], dtype: jnp.dtype) -> Array:
        """Returns the same entries of any grouped tree, as leaf x entry."""
        rows = [
            _sample(array if len(group) > 1 else array[None]).astype(dtype)
            for group, array in zip(self.groups, arrays, strict=True)
        ]
        return jnp.concatenate(rows)[np.argsort(self._order)]

    def sizes(self, arrays: Sequence[Array], dtype: jnp.dtype) -> np.ndarray:
        """Returns how many entries each leaf of a grouped tree has, and at least 1."""
        pairs = zip(self.groups, arrays, strict=True)
        sizes = [
            max(array.size / len(group), 1) for group, array in pairs for _ in group
        ]
        return np.array(sizes, dtype)[np.argsort(self._order)]

    def mean_squares(self, arrays: Sequence[Array]) -> Array:
        """Returns the mean square of the entries of each matrix of a grouped tree."""
        pairs = zip(self._group_views, arrays, strict=True)
        means = [_mean_squares(view, array) for view, array in pairs if view]
        with jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate(means)

    @property
    def _group_views(self) -> list[MatrixView | None]:
        return [self.views[group[0]] for group in self.groups]

    @property
    def _order(self) -> np.ndarray:
        """The leaves, group by group."""
        return np.concatenate(self.groups)


def of_trees(
    average: Any, velocity: Any, dimension_numbers: Any, rotate: bool
) -> Layout:
    """Returns the layout of a state that holds these trees."""
    views = matrices.views(average, dimension_numbers)
    leaves = zip(views, *map(jax.tree.leaves, (average, velocity)), strict=True)
    groups: dict[Any, list[int]] = {}
    for i, (view, leaf, w) in enumerate(leaves):
        is_alone = view is not None or leaf.size > _LARGEST_GROUPED
        groups.setdefault(
            i if is_alone else (leaf.shape, leaf.dtype, w.dtype), []
        ).append(i)
    return Layout(
        views=views,
        groups=tuple(map(tuple, groups.values())),
        rows_are_inputs=dimension_numbers is not None,
        rotate=rotate,
    )


def of_state(state: LydiaAutoState, dimension_numbers: Any) -> Layout:
    """Returns the layout of a state, and refuses a state made for other matrices."""
    learned = state.motion.metric
    rotate = isinstance(learned, BlockState)
    layout = of_trees(state.average, state.motion.velocity, dimension_numbers, rotate)
    if state.factors.shape != vector_shape(len(layout.matrices)):
        raise ValueError(f"This state was made for other matrices. {_NUMBERS_ADVICE}")
    if isinstance(learned, BlockState):
        stored = [stack.basis.shape for stack in learned.frames]
        if stored != stacks.shapes(layout.partitions):
            paths = [path for path, _ in jax.tree.leaves_with_path(state.average)]
            suspects = stacks.misfits(layout.partitions, stored)
            names = " or ".join(jax.tree_util.keystr(paths[i]) for i in suspects)
            advice = "" if dimension_numbers is None else f" {_NUMBERS_ADVICE}"
            raise ValueError(boundary.resized(names) + advice)
    return layout


@functools.partial(jax.jit, static_argnums=0)
def _mean_squares(view: MatrixView, leaf: Array) -> Array:
    return jnp.mean(jnp.real(jnp.conj(leaf) * leaf), view.rows + view.columns).ravel()


@jax.jit  # Leaves of one shape are traced and lowered once.
def _sample(leaves: Array) -> Array:
    """Returns entries from all over each leaf. A small leaf's entries are repeated."""
    shape = leaves.shape[1:] or (1,)
    if not (size := math.prod(shape)):
        return jnp.zeros((len(leaves), SAMPLE))
    # NumPy promises these numbers for good.
    scattered = np.random.RandomState(0).random_sample(SAMPLE) * size
    places = (
        np.arange(SAMPLE) % size if size <= SAMPLE else np.sort(scattered).astype(int)
    )
    return jnp.real(leaves.reshape(-1, *shape)[:, *np.unravel_index(places, shape)])
