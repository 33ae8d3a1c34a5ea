"""The rule of `lydia_free`, with the energy measured by a preconditioner P."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers import formulas, iterate, read_back, rules, shards, traffic
from optax_lydia._optimizers.arguments import Arguments, align
from optax_lydia._optimizers.formulas import Lead
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import LydiaState, PreconditionedState, is_fresh

_HELD_BACK = 0.99  # of the squared length. No error of the sums comes near it.


def lydia_preconditioned(
    learning_rate: optax.ScalarOrSchedule,
    preconditioner: optax.GradientTransformation,
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""`lydia_free` with a preconditioner P of your choice.

    This is the rule of `lydia_free` in the variables P^(-1/2) x. Let u = P g, and let
    l = y_k - x_k be the extrapolation, with the squared norm ‖l‖² = ⟨l, P⁻¹ l⟩. Then:

    .. math::

        K            &= ‖l‖^2 - 2s ⟨g, l⟩ + s^2 ⟨g, u⟩ \\
        \text{slope} &= ⟨g, l⟩ - s ⟨g, u⟩ \\
        e            &= (K/s + s ⟨g, u⟩) / 2 \\
        D            &← D + \max(-\text{slope}, 0) \\
        m            &= 1 - \sqrt{e / (D + e)} \text{, or 0 if slope > 0} \\
        x_{k+1}      &= y_k - s (u + λ y_k) \\
        y_{k+1}      &= x_{k+1} + m (x_{k+1} - x_k)

    The next ‖l‖² is m²K, so P⁻¹ is never needed. That is exact for a constant P, and
    approximate when P changes. This rule is not in the paper, and its rate is measured, not
    proved. `eval_params` returns x_k.

    Args:
        learning_rate: The step size s, or a schedule.
        preconditioner: A transformation from g to P g, for a positive definite P. It
            must have no momentum and must not flip the sign, so use `optax.scale_by_rms()`
            rather than `optax.rmsprop`. Further keywords of `update` are passed to it.
        weight_decay: λ, decoupled as in AdamW. The energy does not include it.
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`, and of the tree that the preconditioner's
            `init` receives. By default it is that of the parameters.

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
    """Returns `lydia_preconditioned` for a P that may also be Adam's or SOAP's."""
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
        arguments = align(updates, inner, params)
        y, g = arguments.widened()
        if P.rotates:
            extra_args = {"is_held_back": _is_held_back(arguments, inner)}
        u, learned = P.update(
            g, state.metric, arguments.y, inner.prev_params, **extra_args
        )
        span, squared_least, (g_span, g_u) = sums(arguments, u, learned, inner)
        u = optax.tree.cast_like(u, y)
        at = iterate.from_sums(arguments, inner, settings, u, span, squared_least)

        # The energy is measured by P, while `at` has the Euclidean sums for the cap on θ.
        share = iterate.lead_share(arguments, inner, span, squared_least)
        g_lead = share * jnp.where(share > 0, g_span, 0)
        step = formulas.sums_ahead(Lead(state.squared_lead, g_lead, g_u), at.s)
        initial, energy, momentum = rules.free(inner, step, at.s)
        change, inner = iterate.extrapolate(at, momentum, initial, energy)
        squared_lead = formulas.squared_lead(momentum, step)
        return change, PreconditionedState(inner, learned, squared_lead)

    def sums(
        arguments: Arguments, u: Any, learned: Any, state: LydiaState
    ) -> tuple[Lead, Array, list[Array]]:
        """Returns `iterate.span_sums` along u, with ⟨g, y_k - x_{k-1}⟩ and ⟨g, u⟩."""
        # A u that is cheap to compute is computed again, so that XLA need not store it.
        arguments, learned = arguments.unshared(learned if P.reapply else None)
        y, g = arguments.widened()
        if P.reapply:
            u = P.again(g, learned, state.prev_params)
        direction = settings.plus_decay(optax.tree.cast_like(u, y), y)
        span = jax.tree.map(read_back.span, arguments.previous, arguments.y)
        more = [(g, span), (g, u)]
        return iterate.span_sums(
            arguments.previous, arguments.y, direction, state.E0.dtype, more
        )

    return shards.transformation(init, update, settings.learning_rate)


def _is_held_back(arguments: Arguments, state: LydiaState) -> Any:
    """Returns, for each leaf, whether it moved clearly less than the last update meant."""
    most = jax.tree.map(read_back.most_span, arguments.previous, arguments.y)
    (squared_span,) = traffic.inner_products([(most, most)], state.E0.dtype)
    meant = jnp.atleast_1d(state.max_squared_lead)[arguments.positions]
    is_shorter = state.lead_share**2 * squared_span < _HELD_BACK * meant
    # At θ = 1 the state has yet to record a lead.
    is_shorter &= (state.lead_share < 1) & ~is_fresh(state)
    return jax.tree.unflatten(jax.tree.structure(arguments.y), list(is_shorter))
