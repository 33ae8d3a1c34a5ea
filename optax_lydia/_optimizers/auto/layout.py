"""Which leaves are matrices, and the shapes of the state that follow from that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from optax_lydia._base import trees
from optax_lydia._optimizers import scale_by_lydia as velocity
from optax_lydia._optimizers import settings
from optax_lydia._optimizers.auto import constants
from optax_lydia._optimizers.metrics import blocks, matrices, stacks
from optax_lydia._optimizers.metrics.matrices import Cut, View
from optax_lydia._optimizers.state import BlockState, LydiaAutoState


class Layout(NamedTuple):
    """All that is static in a step."""

    views: tuple[View | None, ...]  # for each trained leaf
    rows_are_inputs: bool  # as `dimension_numbers` has it
    rotate: bool

    @property
    def cuts(self) -> tuple[Cut | None, ...]:
        """The blocks of each leaf."""
        return tuple(map(stacks.cut, self.views))

    @property
    def factors_shape(self) -> tuple[int, ...]:
        """The shape of one number for each matrix."""
        return _vector_shape(sum(view.sizes[0] for view in self.views if view))

    def inputs(self, view: View) -> int:
        """How many inputs a matrix has. If the user did not say, it is the longer side."""
        return view.sizes[1] if self.rows_are_inputs else max(view.sizes[1:])


def first_state(
    params: optax.Params,
    rotate: bool,
    dimension_numbers: Any,
    state_dtype: DTypeLike | None,
) -> LydiaAutoState:
    """The state before the first update."""
    average = trees.widen(settings.trained(params, None))
    layout = _layout(average, dimension_numbers, rotate)
    motion = velocity.at_rest(params, state_dtype)
    if rotate:
        metric: Any = blocks.init(
            layout.cuts, trees.widen(motion.velocity), constants.RMS
        )
    else:
        metric = constants.RMS.init(motion.velocity)

    def zeros(shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.zeros(shape, motion.energy.dtype)

    return LydiaAutoState(
        count=jnp.zeros((), jnp.int32),
        seen=jnp.zeros((), jnp.int32),
        rate=zeros(),
        step_size=zeros(),
        gain=zeros() + 1,
        mean_value=zeros(),
        mean_slope=zeros(),
        shed=zeros(),
        most_shed=zeros(),
        value_is_signed=jnp.zeros((), bool),
        usual_norm=zeros(),
        log_gains=zeros(_vector_shape(len(layout.views))),
        peaks=zeros(_vector_shape(len(layout.views))),
        factors=zeros(layout.factors_shape),
        average=average,
        motion=motion._replace(metric=metric),
    )


def of(state: LydiaAutoState, dimension_numbers: Any) -> Layout:
    """The layout of a state. It refuses one that `init` made for other matrices."""
    metric = state.motion.metric
    layout = _layout(state.average, dimension_numbers, isinstance(metric, BlockState))
    fits = state.factors.shape == layout.factors_shape
    if isinstance(metric, BlockState):
        fits &= [f.basis.shape for f in metric.frames] == stacks.shapes(layout.cuts)
    if not fits:
        raise ValueError(
            "dimension_numbers marks other matrices now than it did for this state's "
            "init. Use the same one for both. If it is a function, let it read shapes or "
            "look for a name anywhere in a path: Flax NNX ends the paths that init sees "
            "with .value, and those that update sees without it."
        )
    return layout


def _layout(tree: Any, dimension_numbers: Any, rotate: bool) -> Layout:
    views = matrices.views(tree, dimension_numbers)
    return Layout(views, dimension_numbers is not None, rotate)


def _vector_shape(length: int) -> tuple[int, ...]:
    """Orbax saves no array of size 0."""
    return (length,) if length else ()
