"""The rule of `lydia_free`, with the energy measured by a preconditioner P."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers import formulas, inertia, rules
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import LydiaState, PreconditionedState


def lydia_preconditioned(
    learning_rate: optax.ScalarOrSchedule,
    preconditioner: optax.GradientTransformation,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""The rule of `lydia_free` in the variables P^(-1/2) x, for a P of your own.

    With u = P g and the lead l = y_k - x_k, whose norm is that of P⁻¹:

    .. math::

        K            &= ‖l‖^2 - 2s ⟨g, l⟩ + s^2 ⟨g, u⟩ \\
        \text{slope} &= ⟨g, l⟩ - s ⟨g, u⟩ \\
        e            &= (K/s + s ⟨g, u⟩) / 2 \\
        D            &← D + \max(-\text{slope}, 0) \\
        m            &= 1 - \sqrt{e / (D + e)} \text{, or 0 if slope > 0} \\
        x_{k+1}      &= y_k - s (u + λ y_k) \\
        y_{k+1}      &= x_{k+1} + m (x_{k+1} - x_k)

    The next ‖l‖² is m²K, so P⁻¹ is never needed. That is exact for a constant P, and
    lags when P moves. This rule is not in the paper, and its rate is measured, not
    proved. `eval_params` returns x_k.

    Args:
        learning_rate: The step size s, or a schedule.
        preconditioner: A transformation from g to P g, for a positive definite P. It
            must have no momentum, and must not flip the sign: `optax.scale_by_rms()`,
            and not `optax.rmsprop`. Further keywords of `update` reach it.
        weight_decay: λ, decoupled and in AdamW's units. It stays out of the energy.
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`, which the preconditioner's `init` gets
            too. The default follows the parameters.

    Returns:
        An Optax transformation. Its state holds a `LydiaState` as `inertia`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_preconditioned
        >>> gradient = jax.grad(lambda x: jnp.cosh(x - 2.0))
        >>> optimizer = lydia_preconditioned(0.5, optax.scale_by_rss())
        >>> params = jnp.array(0.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(30):
        ...     updates, state = optimizer.update(gradient(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(f"{eval_params(state, params):.3f}")
        2.000
    """
    settings = Settings(learning_rate, weight_decay, mask, state_dtype)
    return with_preconditioner(settings, Preconditioner.of_user(preconditioner))


def with_preconditioner(
    settings: Settings, P: Preconditioner
) -> optax.GradientTransformationExtraArgs:
    """The transformation behind `lydia_preconditioned`, `lydia_adam` and `lydia_soap`."""
    settings.check()

    def init(params: optax.Params) -> PreconditionedState:
        inner = settings.init(params)
        learned = P.init(inner.prev_params)
        return PreconditionedState(inner, learned, jnp.zeros_like(inner.energy))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, PreconditionedState]:
        inner = state.inertia
        given = inertia.operands(updates, inner, params)
        s = settings.step_size(inner.count, inner.E0.dtype)
        y, g = given.widened()
        if P.rotates:
            extra_args = {"is_held_back": inertia.is_held_back(given, inner)}
        u, learned = P.update(g, state.metric, given.y, inner.prev_params, **extra_args)
        direction = settings.plus_decay(optax.tree.cast_like(u, y), y)

        span, along, slope = span_sums(given, u, learned, inner)
        share = inertia.lead_share(given, inner, span)
        along = share * jnp.where(share > 0, along, 0)
        step = formulas.sums_ahead(formulas.Lead(state.squared_lead, along, slope), s)
        inner = inner._replace(**rules.free(inner, step, s)._asdict())

        x, lead = inertia.iterate(given, share), span.of_lead(share)
        change, inner = inertia.extrapolate(given, x, direction, s, lead, inner)
        squared_lead = formulas.squared_lead(inner.momentum, step)
        return change, PreconditionedState(inner, learned, squared_lead)

    def span_sums(
        given: inertia.Operands, u: Any, learned: Any, state: LydiaState
    ) -> tuple[inertia.Span, Array, Array]:
        """The Euclidean sums for the cap, since P⁻¹ is unknown, ⟨g, span⟩ and ⟨g, u⟩."""
        # XLA stores no u that is cheap to compute again.
        given, learned = given.unshared(learned if P.reapply else None)
        y, g = given.widened()
        if P.reapply:
            u = P.again(g, learned, state.prev_params)
        direction = settings.plus_decay(optax.tree.cast_like(u, y), y)
        more = [(g, given.span()), (g, u)]
        span, (along, slope) = inertia.span_sums(
            given.previous, given.y, direction, state.E0.dtype, more
        )
        return span, along, slope

    return optax.GradientTransformationExtraArgs(init, update)
