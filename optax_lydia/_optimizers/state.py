"""The optimizers' states, and the point to evaluate that they hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_lydia._optimizers.overlay import as_seen_by, overlaid

# The E0 of a state that `init` made from shapes alone, whose prev_params mean nothing.
NO_HISTORY = -1


class LydiaState(NamedTuple):
    """The state of `lydia` and `lydia_free`, and a part of the other optimizers' states.

    Attributes:
        count: The number of updates so far. It stops at the limit of int32.
        prev_params: The iterate x_k, while `params` is the look-ahead point y_k.
            With `nesterov=False` it is x_{k-1}, while `params` is x_k.
        E0: The first energy, and at most 0 until an update has set it. For all but
            `lydia`, the energy lost so far plus the energy left.
        energy: The latest energy.
        momentum: The latest momentum, in [0, 1].
    """

    count: jax.Array  # type: ignore[assignment]  # Optax's name hides tuple.count.
    prev_params: optax.Params
    E0: jax.Array
    energy: jax.Array
    momentum: jax.Array


class HeavyBallState(LydiaState):
    """The state for `nesterov=False`. Its type tells `eval_params` that `params` is x_k."""

    __slots__ = ()


class RmsState(NamedTuple):
    """The running mean of g², and the weight 1 - b2^k that it has gathered."""

    weight: jax.Array
    nu: optax.Updates


class Eigenbasis(NamedTuple):
    """For the rows or the columns of a matrix: the mean of G Gᵀ, and its eigenvectors.

    Leading axes, if there are any, count blocks.
    """

    moments: jax.Array
    basis: jax.Array


Frame = Eigenbasis  # Pickled states name it so.


class SoapState(NamedTuple):
    """The place in the timetable, the rotated means, and each leaf's eigenbases."""

    age: jax.Array
    rms: RmsState
    frames: tuple[tuple[Eigenbasis | None, Eigenbasis | None], ...]


class BlockState(NamedTuple):
    """The place in the timetable, the rotated means, and the eigenbases of all blocks.

    There is one stack of them for each size of block. One without a block holds
    scalars, since Orbax saves no array of size 0.
    """

    age: jax.Array
    rms: RmsState
    frames: tuple[Eigenbasis, ...]


class RelativeState(NamedTuple):
    """In `AutoState`: each leaf's factors, around a `SoapState` or an `RmsState`."""

    factors: tuple[jax.Array, ...]
    inner: optax.OptState


class PreconditionedState(NamedTuple):
    """The state of LYDIA with a preconditioner P.

    Attributes:
        inertia: The iterate x_k, the energies and the momentum.
        metric: The preconditioner's state.
        squared_lead: ‖y_k - x_k‖² in the norm of P⁻¹, as the last update left it.
    """

    inertia: LydiaState
    metric: optax.OptState
    squared_lead: jax.Array


class NagState(NamedTuple):
    """The steps since the last restart, and x_k where `eval_params` looks for it."""

    age: jax.Array
    inertia: LydiaState


class ScaleByLydiaState(NamedTuple):
    """The state of `scale_by_lydia`. Its energies leave out the step size.

    Attributes:
        velocity: w, in the units of the preconditioned gradient.
        metric: The preconditioner's state.
        squared_lead: K, which is ‖w‖² in the norm of P⁻¹.
        E0: The energy lost so far plus the energy left.
        energy: The energy left.
        momentum: The latest momentum.
    """

    velocity: optax.Updates
    metric: optax.OptState
    squared_lead: jax.Array
    E0: jax.Array
    energy: jax.Array
    momentum: jax.Array


class LydiaAutoState(NamedTuple):
    """The state of `lydia_auto`. A vector without an entry is stored as a scalar.

    Attributes:
        count: The step, for c and for a schedule. It may be set.
        seen: The updates that this state has seen, for the warm-up and the means.
        rate: The latest r.
        step_size: The latest r c.
        gain: The largest of the leaves' gains.
        mean_value: The running mean of |value|.
        mean_slope: That of ⟨g, u⟩.
        shed: F, the decrease of the loss as the gradients tell it.
        most_shed: The largest F so far.
        value_is_signed: Whether `value` has been at most 0 far from a minimum.
        usual_norm: A fading maximum of the gradients' norms.
        log_gains: log b, for each leaf.
        peaks: A fading maximum of ⟨g, u⟩, for each leaf.
        factors: The factor of each matrix, and 0 until the first update.
        average: The average of the parameters.
        motion: The state of `scale_by_lydia`.
    """

    count: jax.Array  # type: ignore[assignment]
    seen: jax.Array
    rate: jax.Array
    step_size: jax.Array
    gain: jax.Array
    mean_value: jax.Array
    mean_slope: jax.Array
    shed: jax.Array
    most_shed: jax.Array
    value_is_signed: jax.Array
    usual_norm: jax.Array
    log_gains: jax.Array
    peaks: jax.Array
    factors: jax.Array
    average: optax.Params
    motion: ScaleByLydiaState

    @property
    def momentum(self) -> jax.Array:
        """The latest momentum."""
        return self.motion.momentum


class AutoState(NamedTuple):
    """Version 1 of `LydiaAutoState`, as older checkpoints hold it: see `upgrade_state`."""

    count: jax.Array  # type: ignore[assignment]
    seen: jax.Array
    rate: jax.Array
    mean_value: jax.Array
    mean_slope: jax.Array
    average: optax.Params
    motion: ScaleByLydiaState


STATES = (LydiaState, ScaleByLydiaState, LydiaAutoState, AutoState)


def is_fresh(state: LydiaState) -> jax.Array:
    """Whether the run has yet to start from `params`, at rest.

    `count` alone cannot tell, since users set it to go on with a schedule. But a run that
    has had neither energy nor momentum is at rest anyway.
    """
    # Flax NNX wraps each array.
    count, initial, energy, momentum = jax.tree.leaves(state._replace(prev_params=None))
    return (count == 0) | ((initial <= 0) & (energy == 0) & (momentum == 0))


def find_states(state: optax.OptState, kind: Any) -> list[Any]:
    """The nodes of one type inside the state of any chain or wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def has_own_iterate(node: Any) -> bool:
    """Whether a part of a state has a method `eval_params(params)`."""
    return callable(getattr(type(node), "eval_params", None))


def states_with_iterate(state: optax.OptState) -> list[Any]:
    """The outermost parts of a state that `eval_params` reads."""

    def is_read(node: Any) -> bool:
        return isinstance(node, STATES) or has_own_iterate(node)

    return list(filter(is_read, jax.tree.leaves(state, is_leaf=is_read)))


def eval_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """Returns the point to evaluate or to keep.

    For `lydia_auto` that is its average of the parameters, and for `scale_by_lydia` it is
    `params`. Parameters that another optimizer trains come back as they are.

    With the other optimizers the loop holds a look-ahead point, and this returns the
    iterate x_k. They keep x_k in their state, so they undo an edit of the weights, and
    this is wrong if anything after them in a chain changes the updates. For that, use
    `lydia_auto` or `scale_by_lydia`.

    For an optimizer of your own, give its state a method `eval_params(params)`.

    Args:
        state: The optimizer's state. LYDIA may sit inside chains and wrappers.
        params: The parameters that the loop holds.

    Returns:
        That point, with the structure and dtypes of `params`.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_free
        >>> optimizer = optax.chain(optax.clip(10.0), lydia_free(0.25))
        >>> params = jnp.ones(2)
        >>> updates, state = optimizer.update(params, optimizer.init(params), params)
        >>> print(eval_params(state, optax.apply_updates(params, updates)))
        [0.75 0.75]
    """
    states = states_with_iterate(state)
    if not states:
        raise ValueError(
            "eval_params found no LydiaState. Call eval_params(state, params) with the "
            "state of an optimizer that contains one of LYDIA's, or whose state has a "
            "method eval_params(params)."
        )
    for found in states:
        if has_own_iterate(found):
            point = found.eval_params(as_seen_by(found, params))
            params = overlaid(point, jnp.array(True), params)
        elif isinstance(found, LydiaAutoState | AutoState):
            (seen,) = jax.tree.leaves(found.seen)
            params = overlaid(found.average, seen > 0, params)
        elif not isinstance(found, HeavyBallState | ScaleByLydiaState):
            params = overlaid(found.prev_params, ~is_fresh(found), params)
    return params
