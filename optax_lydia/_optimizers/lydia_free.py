"""LYDIA from gradients alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_prox
from optax_lydia._optimizers import boundary, formulas, inertia
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import LydiaState, ScaleByLydiaState


def lydia_free(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restart: bool = True,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
    prox: Callable[[Any, Any], Any] | None = None,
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
        prox: A penalty or a constraint from `optax_lydia.prox`. Then x_{k+1} is
            prox(y_k - s g, s), and the gradient mapping takes the place of g. From the
            first update on `eval_params` is feasible, but `params` may not be.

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
    check_prox(prox)

    def init(params: optax.Params) -> LydiaState:
        return settings.init(params)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, LydiaState]:
        del extra_args
        given, _ = inertia.from_rest(inertia.operands(updates, state, params), state)
        s = settings.step_size(state.count, state.E0.dtype)
        x, y, g = given.widened()
        gradient = settings.plus_decay(g, y)
        if prox is None:
            lead = inertia.lead_sums(given, settings, s.dtype)
        else:
            x_next = _proximal_step(prox, y, s, gradient, params)
            gradient = trees.scaled(formulas.mass(s), optax.tree.sub(y, x_next))
            lead = inertia.sums_along(x, y, gradient, s.dtype)

        scalars = next_scalars(state, formulas.sums_ahead(lead, s), s, restart)
        momentum = scalars["momentum"]
        if prox is None:
            change = inertia.extrapolation(x, y, s, gradient, momentum)
            x_next = inertia.next_iterate(change, given, momentum)
        else:
            # The state must hold the result of prox to the last bit, to be feasible.
            moved = optax.tree.sub(x_next, x)
            change = trees.add_scaled(optax.tree.sub(x_next, y), momentum, moved)

        change = inertia.as_updates(change, given)
        state = inertia.next_state(state, x_next, **scalars)
        return boundary.with_zeros_for_integers(change, updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def next_scalars(
    state: LydiaState | ScaleByLydiaState,
    sums: formulas.Sums,
    step_size: Array,
    restart: bool = True,
) -> dict[str, Array]:
    """The state's next `E0`, `energy` and `momentum` under `formulas.free_rule`."""
    lost = state.E0 - state.energy
    lost = jnp.where(jnp.isfinite(lost) & (lost > 0), lost, 0)
    lost, left, momentum = formulas.free_rule(lost, sums, step_size, restart)
    # A sum that overflowed says nothing about the energy, so the old one stands.
    finite = jnp.isfinite(lost + left)
    return {
        "E0": jnp.where(finite, lost + left, state.E0),
        "energy": jnp.where(finite, left, state.energy),
        "momentum": jnp.where(finite & (step_size > 0), momentum, 0),
    }


def _proximal_step(
    prox: Callable[[Any, Any], Any], y: Any, s: Array, gradient: Any, params: Any
) -> Any:
    """prox(y_k - s g, s). The operator sees the leaves without a gradient too."""
    moved = boundary.fill(trees.add_scaled(y, -s, gradient), params, cast=False)
    point = boundary.matching("the result of prox", prox(moved, s), y)
    return optax.tree.cast_like(point, y)
