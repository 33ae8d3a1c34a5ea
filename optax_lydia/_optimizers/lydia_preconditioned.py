"""The rule of `lydia_free`, with the energy measured by a preconditioner P."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers import boundary, formulas, inertia, traffic
from optax_lydia._optimizers.lydia_free import next_scalars
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import PreconditionedState


def lydia_preconditioned(
    learning_rate: optax.ScalarOrSchedule,
    preconditioner: optax.GradientTransformation,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The rule of `lydia_free` in the variables P^(-1/2) x, for a P of your own.

    With u = P g and the lead l = y_k - x_k, whose norm is that of P⁻¹::

        K = ‖l‖² - 2s⟨g, l⟩ + s²⟨g, u⟩      slope = ⟨g, l⟩ - s⟨g, u⟩
        e = (K/s + s⟨g, u⟩) / 2             D ← D + max(-slope, 0)
        m = 1 - √(e / (D + e)), or 0 if slope > 0
        x_{k+1} = y_k - s (u + λ y_k)       y_{k+1} = x_{k+1} + m (x_{k+1} - x_k)

    The next ‖l‖² is m²K, so P⁻¹ is never needed. That is exact for a constant P, and
    lags when P moves. This rule is not in the paper, and its rate is measured, not
    proved. It goes last in a chain, and `eval_params` returns x_k.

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
        given, _ = inertia.from_rest(inertia.operands(updates, inner, params), inner)
        s = settings.step_size(inner.count, inner.E0.dtype)
        x, y, g = given.widened()
        u, learned = P.update(g, state.metric, given.y, inner.prev_params, **extra_args)

        sums = formulas.sums_ahead(lead_sums(given, u, learned, state), s)
        scalars = next_scalars(inner, sums, s)
        momentum = scalars["momentum"]
        direction = settings.plus_decay(optax.tree.cast_like(u, y), y)
        change = inertia.extrapolation(x, y, s, direction, momentum)

        x_next = inertia.next_iterate(change, given, momentum)
        inner = inertia.next_state(inner, x_next, **scalars)
        state = PreconditionedState(
            inner, learned, formulas.squared_lead(momentum, sums)
        )
        change = inertia.as_updates(change, given)
        return boundary.with_zeros_for_integers(change, updates, params), state

    def lead_sums(
        given: inertia.Operands, u: Any, learned: Any, state: PreconditionedState
    ) -> formulas.Lead:
        """The sums under P. XLA stores no u that is cheap to compute again."""
        given, learned = traffic.unshared((given, learned if P.reapply else None))
        x, y, g = given.widened()
        if P.reapply:
            u = P.again(g, learned, state.inertia.prev_params)
        pairs = [(g, optax.tree.sub(y, x)), (g, u)]
        sums = traffic.inner_products(pairs, state.squared_lead.dtype)
        return formulas.Lead(state.squared_lead, *sums)

    return optax.GradientTransformationExtraArgs(init, update)
