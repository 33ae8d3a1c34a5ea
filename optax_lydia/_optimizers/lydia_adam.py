"""LYDIA with Adam's preconditioner."""

import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers.lydia_preconditioned import with_preconditioner
from optax_lydia._optimizers.metrics import rms
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.settings import Mask, Settings


def lydia_adam(
    learning_rate: optax.ScalarOrSchedule,
    *,
    b2: ArrayLike = 0.99,
    eps: ArrayLike = 1e-8,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW with LYDIA's momentum in place of β₁, in the same memory as AdamW.

    This is `lydia_preconditioned` with P = 1 / (√v̂ + eps), where v̂ is the running mean
    of g², corrected for its bias. Evaluate and keep `eval_params(state, params)`.

    Args:
        learning_rate: The step size, or a schedule. Start from a fifth of the learning
            rate that suits AdamW. On minibatches, use a warm-up and a decay as for AdamW.
        b2: The decay of the running mean, in [0, 1).
        eps: A small constant that is added to √v̂.
        weight_decay: λ, decoupled as in AdamW.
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
    means = rms.Rms(b2, eps)
    means.check()
    return with_preconditioner(
        settings, Preconditioner(means.transformation(), means.apply)
    )
