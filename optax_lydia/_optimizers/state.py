"""The optimizers' states. A pickle names this module, so the classes stay here."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

# The E0 of a state that `init` made from shapes alone, whose prev_params mean nothing.
NO_HISTORY = -1
# Not None or `...`, with which JAX and Orbax fill trees of their own.
_NOT_GIVEN = object()


class ProximalState(NamedTuple):
    """Under a `prox`: its latest result, and the `params` that the update aimed at.

    Where they have arrived, x_k is that result to the last bit, so it has exact zeros.
    """

    point: optax.Params
    sent: optax.Params


class _LydiaFields(NamedTuple):
    count: jax.Array  # type: ignore[assignment]  # Optax's name hides tuple.count.
    prev_params: optax.Params
    E0: jax.Array
    energy: jax.Array
    momentum: jax.Array
    lead_share: jax.Array
    max_squared_lead: jax.Array
    proximal: ProximalState | None


class LydiaState(_LydiaFields):
    """The state of `lydia` and `lydia_free`, and a part of the other optimizers' states.

    Attributes:
        count: The number of updates so far. It stops at the limit of int32.
        prev_params: The iterate x_{k-1}. `params` is the look-ahead point y_k, and
            `eval_params` gives x_k. With `nesterov=False`, `params` is x_k.
        E0: The first energy, and at most 0 until an update has set it. For all but
            `lydia`, the energy lost so far plus the energy left.
        energy: The latest energy.
        momentum: The latest momentum m, in [0, 1].
        lead_share: θ = m / (1 + m), with which x_k = y_k - θ (y_k - x_{k-1}). It is 1
            where `prev_params` is x_k itself, as in a state from before this field.
        max_squared_lead: ‖y_k - x_k‖² for each leaf, as the last update meant it. If
            `params` are further off, θ shrinks to fit.
        proximal: Under a `prox`, its exact result. Otherwise None.

    Given only the first five fields, it takes `prev_params` for x_k, with no cap.
    """

    __slots__ = ()

    def __new__(
        cls,
        count: jax.Array,
        prev_params: optax.Params,
        E0: jax.Array,
        energy: jax.Array,
        momentum: jax.Array,
        lead_share: Any = _NOT_GIVEN,
        max_squared_lead: Any = _NOT_GIVEN,
        proximal: ProximalState | None = None,
    ) -> Self:
        # Version 1 had five fields. With θ = 1 and no cap they mean the same as they did.
        if lead_share is _NOT_GIVEN:
            lead_share = jax.tree.map(jnp.ones_like, energy)
        if max_squared_lead is _NOT_GIVEN:
            by_leaf = vector_shape(len(jax.tree.leaves(prev_params)))
            max_squared_lead = jax.tree.map(
                lambda a: jnp.full_like(
                    a, jnp.finfo(a.dtype).max, shape=a.shape + by_leaf
                ),
                energy,
            )
        old = (count, prev_params, E0, energy, momentum)
        return super().__new__(cls, *old, lead_share, max_squared_lead, proximal)


class HeavyBallState(LydiaState):
    """The state for `nesterov=False`. Its type tells `eval_params` that `params` is x_k.

    Its lead is the whole last step x_k - x_{k-1}, so `lead_share` is 1.
    """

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
        inertia: The last iterate, the energies and the momentum.
        metric: The preconditioner's state.
        squared_lead: ‖y_k - x_k‖² in the norm of P⁻¹, as the last update left it.
    """

    inertia: LydiaState
    metric: optax.OptState
    squared_lead: jax.Array


class NagState(NamedTuple):
    """The steps since the last restart, and what `eval_params` reads."""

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


class LandingState(NamedTuple):
    """A sample of each leaf's entries, as leaf x entry, and a number for each leaf."""

    last: jax.Array  # their last values
    sent: jax.Array  # the update that they got
    mean_sent: jax.Array  # its running mean
    mean_moved: jax.Array  # that of their real steps
    deflections: jax.Array  # the share of recent steps in which those two pointed apart
    shifts: jax.Array  # the recent share of moving entries that did not land as sent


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
        landing: What tells whether a leaf has landed where it was sent. A pickle of
            version 2 has None.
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
    landing: Any = None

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


def vector_shape(length: int) -> tuple[int, ...]:
    """Returns the shape in which a state holds a vector. Orbax saves no array of size 0."""
    return (length,) if length else ()


def is_fresh(state: LydiaState) -> jax.Array:
    """Returns whether the run has yet to start from `params`, at rest.

    `count` alone cannot tell, since users set it to go on with a schedule. But a run that
    has had neither energy nor momentum is at rest anyway.
    """
    # Flax NNX wraps each array.
    count, initial, energy, momentum = jax.tree.leaves(
        (state.count, state.E0, state.energy, state.momentum)
    )
    return (count == 0) | ((initial <= 0) & (energy == 0) & (momentum == 0))


def find_states(state: optax.OptState, kind: Any) -> list[Any]:
    """Returns the nodes of one type inside the state of any chain or wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
