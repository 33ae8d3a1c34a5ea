"""LYDIA in a metric: the rule of `lydia_free`, with the energy measured by P."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers.metrics import rms, soap
from optax_lydia._optimizers.metrics.metric import Metric
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.momentum.lydia_free import free_scalars
from optax_lydia._optimizers.momentum.position import Step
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
    """The rule of `lydia_free` in the variables P^(-1/2) x, for a metric P of your own.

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
    return _in_metric(settings, Metric.of_user(preconditioner))


def lydia_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b2: ArrayLike = 0.99,
    eps: ArrayLike = 1e-8,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW with LYDIA's momentum in place of β₁, and with AdamW's memory.

    This is `lydia_preconditioned` with P = 1 / (√v̂ + eps), where v̂ is the running mean
    of g², corrected for its bias. Evaluate and keep `eval_params(state, params)`.

    Args:
        learning_rate: The step size, or a schedule. Start from a fifth of AdamW's. On
            minibatches it needs a warm-up and a decay, as AdamW's does.
        b2: The decay of the running mean, in [0, 1).
        eps: What is added to √v̂.
        weight_decay: λ, decoupled and in AdamW's units.
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of the state's arrays. The default follows the parameters.

    Returns:
        An Optax transformation. Its state holds a `LydiaState` as `inertia`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_adam
        >>> gradient = jax.grad(lambda x: jnp.sum(jnp.array([1e-3, 1e3]) * (x - 1) ** 2))
        >>> optimizer = lydia_adam(0.05)
        >>> params = jnp.zeros(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(60):
        ...     updates, state = optimizer.update(gradient(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(eval_params(state, params).round(3))
        [1. 1.]
    """
    settings = Settings(learning_rate, weight_decay, mask, state_dtype)
    metric = rms.Rms(b2, eps)
    metric.check()
    return _in_metric(settings, Metric(metric.transformation(), metric.apply))


def lydia_soap(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b2: ArrayLike = 0.99,
    eps: ArrayLike = 1e-8,
    refresh: int = 10,
    max_dim: int = 1024,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`lydia_adam` in the eigenbases of each weight matrix's gradients.

    The bases are those of the running means of G Gᵀ and Gᵀ G. A leaf with more axes is
    a matrix of (all the rest) × (last axis). Vectors and scalars are not rotated. It
    takes fewer steps than `lydia_adam`, and each costs more. A derivative through it
    holds the bases fixed.

    Args:
        learning_rate: The step size, or a schedule, as for `lydia_adam`.
        b2: The decay of all running means, in [0, 1).
        eps: What is added to √v̂.
        refresh: The steps from one renewal of the bases to the next.
        max_dim: The longest axis to rotate. One of length n stores 2n² numbers.
        weight_decay: λ, decoupled and in AdamW's units.
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`, by default that of the parameters. The
            metric is float32 or wider.

    Returns:
        An Optax transformation. Its state holds a `LydiaState` as `inertia`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_soap
        >>> a = jnp.array([[2.0, 1.0], [1.0, 1.0]])
        >>> gradient = jax.grad(lambda w: jnp.sum((a @ w - jnp.eye(2)) ** 2))
        >>> optimizer = lydia_soap(0.05)
        >>> params = jnp.zeros((2, 2))
        >>> state = optimizer.init(params)
        >>> for _ in range(150):
        ...     updates, state = optimizer.update(gradient(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(eval_params(state, params).round(1))
        [[ 1. -1.]
         [-1.  2.]]

    References:
        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam,
        https://arxiv.org/abs/2409.11321
    """
    settings = Settings(learning_rate, weight_decay, mask, state_dtype)
    metric = soap.whole_axes(rms.Rms(b2, eps), refresh, max_dim)
    return _in_metric(settings, Metric(metric))


def _in_metric(settings: Settings, P: Metric) -> optax.GradientTransformationExtraArgs:
    settings.check()

    def init(params: optax.Params) -> PreconditionedState:
        inertia = settings.init(params)
        metric = P.init(inertia.prev_params)
        return PreconditionedState(inertia, metric, jnp.zeros_like(inertia.energy))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, PreconditionedState]:
        step, _ = Step.begin(settings, updates, state.inertia, params).from_rest()
        kept = state.inertia.prev_params
        u, metric = P.update(
            step.direction, state.metric, step.params, kept, **extra_args
        )
        summed, metric_again = step.for_sums(metric if P.reapply else None)
        g = summed.direction
        lead_slope, squared_gradient = step.inner_products(
            (g, summed.lead()), (g, P.again(g, metric_again, kept) if P.reapply else u)
        )
        sums = formulas.sums_ahead(
            state.squared_lead, lead_slope, squared_gradient, step.size
        )
        total, left, momentum = free_scalars(state.inertia, sums, step.size)
        updates, prev = step.along(u).with_decay().finish_nesterov(momentum)
        squared_lead = formulas.squared_lead(momentum, sums)
        inertia = step.next_state(prev, total, left, momentum)
        return updates, PreconditionedState(inertia, metric, squared_lead)

    return optax.GradientTransformationExtraArgs(init, update)
