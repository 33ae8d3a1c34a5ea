"""LYDIA with SOAP's preconditioner."""

import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers.lydia_preconditioned import with_preconditioner
from optax_lydia._optimizers.metrics import rms, soap
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.settings import Mask, Settings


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

    For a matrix with the gradient G, the bases are the eigenvectors of the running means of
    G Gᵀ and Gᵀ G. A leaf with more than two axes is read as a matrix whose columns are its
    last axis. Vectors and scalars are not rotated, and neither is a matrix whose updates
    are shortened by later transformations. `lydia_soap` needs fewer steps than
    `lydia_adam`, but each step costs more. Differentiating through it treats the bases as
    constants.

    Args:
        learning_rate: The step size, or a schedule, as for `lydia_adam`.
        b2: The decay of all running means, in [0, 1).
        eps: A small constant that is added to √v̂.
        refresh: The number of steps between two recomputations of the bases.
        max_dim: The longest axis to rotate. An axis of length n stores 2n² numbers.
        weight_decay: λ, decoupled as in AdamW.
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`, by default that of the parameters. The
            preconditioner's state is float32 or wider.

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
    rotated = soap.whole_axes(rms.Rms(b2, eps), refresh, max_dim)
    return with_preconditioner(settings, Preconditioner(rotated, rotates=True))
