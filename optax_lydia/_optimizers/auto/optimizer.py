"""`lydia_auto` as Optax sees it: its arguments, and the trees that go in and out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import meshes, trees
from optax_lydia._base.checks import (
    check_count,
    check_number,
    check_scalar,
    is_concrete,
)
from optax_lydia._optimizers import boundary, scale_by_lydia, settings, shards
from optax_lydia._optimizers.auto import layout, precondition, rule
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import blocks
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import (
    AutoState,
    BlockState,
    LandingState,
    LydiaAutoState,
    vector_shape,
)


def lydia_auto(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    total_steps: ArrayLike | None = None,
    rotate: bool = True,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    max_momentum: ArrayLike = 1.0,
    dimension_numbers: Any = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""An optimizer for networks that has no learning rate, schedule or momentum to tune.

    Call `update(grads, state, params)`, with `value=loss` if you have it, and evaluate and
    keep `eval_params(state, params)`. With `total_steps`, `params` itself is the result.
    At step k, with the preconditioned gradient u, and the velocity w and the output d of
    `scale_by_lydia`:

    .. math::

        r &= \min(0.01, 0.7 \text{ mean } |\text{value}| / \text{mean } ⟨g, u⟩) \\
        c &= (4 \max(k + 1, 20))^{-1/3} \min((k + 1) / 20, 1) \\
        \text{update} &= -r (c b d + λ \text{ params}) \\
        \text{average} &← \text{average} + \frac{13}{k + 13} (\text{params} - \text{average})

    The rate r is Polyak's step size, with a ceiling. If `value` is missing, or the loss does
    not have its minimum near 0, the decrease of the loss so far takes the place of `value`.
    That decrease is estimated from the gradients. Each leaf has a step multiplier b ≥ 1,
    called its gain. A gain grows while the leaf's steps are too short: ⟨g, w⟩ > 0, the slope
    is still steep, and the leaf has moved as its update asked, or at least downhill.

    If clipping comes earlier in the chain, also pass the unclipped gradient as `grad=`. It
    must be the gradient of `value`, so undo any loss scaling first. Later transformations,
    or the loop, may freeze, project or edit the parameters. Entries that are frozen or held
    at 0 count as having no gradient. If a matrix's updates keep being redirected, as by
    clipping or a projection, it gets Adam's preconditioner instead of SOAP's. This rule is
    not in the paper, and its rate of convergence is measured, not proved.

    Args:
        learning_rate: A number or a schedule to use as r. Every gain then stays at 1.
        total_steps: The number of updates in the run. c and λ then fall linearly to 0 over
            the second half of the run, and later updates are 0. Give it if your trainer
            hides the optimizer's state. Under `optax.MultiSteps`, count the outer steps.
        rotate: If true, use SOAP's preconditioner, in blocks of at most 128 rows and
            columns. If false, use Adam's, which is cheaper but needs many more steps.
        weight_decay: λ, decoupled.
        mask: The leaves to decay, as for `lydia`.
        max_momentum: A cap on the momentum, in [0, 1]. A GAN needs about 0.5, and so
            does a chain whose later transformations delay the steps for long.
        dimension_numbers: Which axes of a leaf are a matrix's inputs and outputs, as
            `muon_weight_dimension_numbers` of `optax.contrib.muon` has it: a prefix tree
            of `MuonDimensionNumbers`, or a function of the parameters that returns one.
            Other axes count separate matrices, and None marks a leaf that is no matrix.
            By default a leaf is cut between the axes that give the squarest matrix.
        state_dtype: The dtype of the velocity, and with `rotate=False` of the second
            moments. By default it is that of the parameters. The average is always float32
            or wider.

    Returns:
        An Optax transformation. Its state shows r as `rate`, r c as `step_size`, the
        largest b as `gain`, and m as `momentum`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_auto
        >>> optimizer = lydia_auto()
        >>> @jax.jit
        ... def step(w, state):
        ...     value, grads = jax.value_and_grad(lambda w: jnp.sum((w - 2) ** 2))(w)
        ...     updates, state = optimizer.update(grads, state, w, value=value)
        ...     return optax.apply_updates(w, updates), state
        >>> w = jnp.eye(2)
        >>> state = optimizer.init(w)
        >>> for _ in range(300):
        ...     w, state = step(w, state)
        >>> print(eval_params(state, w).round(1))
        [[2. 2.]
         [2. 2.]]

    References:
        Polyak, Introduction to Optimization, 1987, for the step size.

        Defazio, ScheduleFree+, https://arxiv.org/abs/2605.19095, for Polyak's step size
        in Adam's metric.

        Jacobs, Increased Rates of Convergence Through Learning Rate Adaptation, 1988,
        for gains that follow the agreement of successive gradients.

        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam,
        https://arxiv.org/abs/2409.11321

        Shamir and Zhang, Stochastic Gradient Descent for Non-smooth Optimization,
        https://arxiv.org/abs/1212.1824, for the polynomial-decay average.
    """
    given = Settings(
        0.0 if learning_rate is None else learning_rate, weight_decay, mask
    )
    given.check()
    if not isinstance(rotate, bool | np.bool_):
        raise TypeError(f"rotate must be True or False, but is {rotate!r}.")
    check_number("max_momentum", max_momentum, least=0, most=1)
    settings.check_dtype(state_dtype)
    if total_steps is not None and is_concrete(total_steps):
        check_scalar("total_steps", total_steps)
        total_steps = check_count("total_steps", np.asarray(total_steps).item())

    def init(params: optax.Params) -> LydiaAutoState:
        return first_state(params, bool(rotate), dimension_numbers, state_dtype)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        grad: optax.Updates | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, LydiaAutoState]:
        del extra_args
        state = _checked(state)
        g, y = boundary.with_params(updates, params)
        boundary.matching("state.velocity", state.motion.velocity, g)
        shown = boundary.shown(params, state.average)
        spacings = [jnp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves(shown)]
        inputs = rule.Inputs(
            _aligned(g, state),
            _aligned(shown, state),
            jnp.array(list(map(float, spacings)), state.rate.dtype),
            max_momentum,
            total_steps=total_steps,
        )
        if learning_rate is not None:
            inputs = inputs._replace(
                rate=given.step_size(state.count, state.rate.dtype)
            )
        else:
            if value is not None:
                check_scalar("value", value)
                inputs = inputs._replace(value=jnp.asarray(value, state.rate.dtype))
            if grad is not None and grad is not updates:
                raw = boundary.part("grad", grad, g)
                inputs = inputs._replace(unclipped=_aligned(raw, state))

        if any(is_decayed := _is_decayed(given, y, state)):
            decay = jnp.asarray(weight_decay, state.rate.dtype)
            inputs = inputs._replace(decays=jnp.where(np.array(is_decayed), decay, 0))

        step, state = _step(layout.of_state(state, dimension_numbers), state, inputs)
        step = meshes.placed_like(boundary.matching("state", step, g), y)
        step = boundary.narrowed(step, g, y)
        return boundary.with_zeros_for_integers(step, updates, params), state

    return shards.transformation(init, update, learning_rate)


def first_state(
    params: optax.Params,
    rotate: bool,
    dimension_numbers: Any,
    state_dtype: DTypeLike | None,
) -> LydiaAutoState:
    """Returns the state before the first update."""
    average = trees.widen(settings.trained(params, None))
    motion = scale_by_lydia.at_rest(params, state_dtype)
    leaves = layout.of_trees(average, motion.velocity, dimension_numbers, rotate)
    learned: Any
    if rotate:
        learned = blocks.init(
            leaves.partitions, trees.widen(motion.velocity), precondition.RMS
        )
    else:
        learned = precondition.RMS.init(motion.velocity)

    def zeros(length: int = 0) -> jax.Array:
        return jnp.zeros(vector_shape(length), motion.energy.dtype)

    def samples() -> jax.Array:
        shape = (*vector_shape(len(leaves.views)), layout.SAMPLE)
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
        log_gains=zeros(len(leaves.views)),
        peaks=zeros(len(leaves.views)),
        factors=zeros(len(leaves.matrices)),
        average=average,
        motion=motion._replace(metric=learned),
        landing=LandingState(
            last=samples(),
            sent=samples(),
            mean_sent=samples(),
            mean_moved=samples(),
            deflections=zeros(len(leaves.views)),
            shifts=zeros(len(leaves.views)),
        ),
    )


def _checked(state: Any) -> LydiaAutoState:
    if isinstance(state, AutoState) or state.landing is None:
        raise TypeError(
            "This state of lydia_auto is from an older release. Convert it once, with "
            "optax_lydia.upgrade_state(optimizer.init(params), lambda _: old_state)."
        )
    # Users set `count` to a Python number, and Optax's SAM turns a flag into an integer.
    return state._replace(
        count=jnp.asarray(state.count, jnp.int32),
        value_is_signed=jnp.asarray(state.value_is_signed, bool),
    )


def _is_decayed(given: Settings, params: Any, state: LydiaAutoState) -> list[bool]:
    """Returns whether each leaf of the state is under weight decay."""
    decayed = dict(jax.tree.leaves_with_path(given.decayed(params)))
    return [path in decayed for path, _ in jax.tree.leaves_with_path(state.average)]


def _aligned(tree: Any, state: LydiaAutoState) -> Any:
    """Returns `tree` with the state's leaves, placement and working dtypes.

    None counts as 0.
    """
    whole = meshes.placed_like(boundary.padded(tree, state.average), state.average)

    def cast(leaf: Any, average: Any, velocity: Any) -> Any:
        return leaf.astype(trees.promote(average, velocity))

    return jax.tree.map(cast, whole, state.average, state.motion.velocity)


def _step(
    leaves: Layout, state: LydiaAutoState, inputs: rule.Inputs
) -> tuple[Any, LydiaAutoState]:
    """Returns the result of `rule.step`, with each array sharded as it was."""
    if not leaves.views:
        return inputs.grads, state._replace(count=optax.safe_increment(state.count))
    step = functools.partial(_step_in_groups, leaves)
    return meshes.automatically(step, state, inputs, like=(inputs.grads, state))


# Or a loop without jit would compile the branches at every step.
@functools.partial(jax.jit, static_argnums=0)
def _step_in_groups(
    leaves: Layout, state: LydiaAutoState, inputs: rule.Inputs
) -> tuple[Any, LydiaAutoState]:
    ungrouped = functools.partial(leaves.ungrouped, like=state.average)
    inputs = inputs._replace(
        grads=leaves.grouped(inputs.grads),
        params=leaves.grouped(inputs.params),
        unclipped=None
        if inputs.unclipped is None
        else leaves.grouped(inputs.unclipped),
    )
    direction, state = rule.step(leaves, _map_trees(leaves.grouped, state), inputs)
    return ungrouped(direction), _map_trees(ungrouped, state)


def _map_trees(fn: Callable[[Any], Any], state: LydiaAutoState) -> LydiaAutoState:
    """Returns the state, with `fn` of each of its trees that is shaped like the parameters."""
    learned: Any = state.motion.metric
    if isinstance(learned, BlockState):
        learned = learned._replace(rms=learned.rms._replace(nu=fn(learned.rms.nu)))
    else:
        learned = learned._replace(nu=fn(learned.nu))
    motion = state.motion._replace(velocity=fn(state.motion.velocity), metric=learned)
    return state._replace(average=fn(state.average), motion=motion)
