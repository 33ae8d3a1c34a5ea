"""LYDIA from gradients alone."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._optimizers import formulas
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import LydiaState
from optax_lydia._optimizers.step import Step


def lydia_free(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restart: bool = True,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """LYDIA without the minimum f* and without the loss, for any trainer.

    It takes the step of `lydia`. From that step d = x_{k+1} - x_k and the gradient g
    it estimates the energy e that is left and the energy D that is already lost::

        e = ‖d‖² / (2s) + (s/2)‖g‖²         D ← D + max(-⟨g, d⟩, 0)
        m = 1 - √(e / (D + e)), or 0 on a restart

    This rule is not in the paper. Its rate is measured, not proved. `update` accepts
    and ignores `value=` and any other keyword. It goes last in a chain.

    Args:
        learning_rate: The step size s, or a schedule.
        restart: Drop the momentum after a step that went uphill.
        weight_decay: λ, to minimize f + (λ/2)‖x‖².
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`. The default follows the parameters.

    Returns:
        An Optax transformation whose state is a `LydiaState`, with e as `energy` and
        D + e as `E0`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_free
        >>> gradient = jax.grad(lambda x: jnp.cosh(x - 2.0))
        >>> optimizer = lydia_free(0.1)
        >>> params = jnp.array(0.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(30):
        ...     updates, state = optimizer.update(gradient(params), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(f"{eval_params(state, params):.3f}")
        2.000
    """
    settings = Settings(learning_rate, weight_decay, mask, state_dtype)
    settings.check()

    def init(params: optax.Params) -> LydiaState:
        return settings.init(params)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, LydiaState]:
        del extra_args
        step = Step.begin(settings, updates, state, params).from_rest()
        lost = state.E0 - state.energy
        lost, left, momentum = formulas.free_damping(
            jnp.where(jnp.isfinite(lost) & (lost > 0), lost, 0),
            step.squared_step,
            step.squared_gradient,
            step.slope,
            step.size,
            restart,
        )
        # A sum that overflowed says nothing about the energy, so the old one stands.
        finite = jnp.isfinite(lost + left)
        momentum = jnp.where(finite & (step.size > 0), momentum, 0)
        total = jnp.where(finite, lost + left, state.E0)
        left = jnp.where(finite, left, state.energy)
        updates, prev = step.finish_nesterov(momentum)
        return updates, step.next_state(prev, total, left, momentum)

    return optax.GradientTransformationExtraArgs(init, update)
