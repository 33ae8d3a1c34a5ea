"""LYDIA from gradients alone."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_prox
from optax_lydia._optimizers import boundary, formulas, read_back, rules, shards
from optax_lydia._optimizers.arguments import Arguments
from optax_lydia._optimizers.iterate import (
    Iterate,
    extrapolate,
    read_iterate,
    span_sums,
)
from optax_lydia._optimizers.settings import Mask, Settings, copy
from optax_lydia._optimizers.state import LydiaState, ProximalState


def lydia_free(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restart: bool = True,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
    prox: Callable[[Any, Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""LYDIA without the minimum f* and without the loss, for trainers that pass neither.

    The iteration is that of `lydia`, with another momentum. From the step d = x_{k+1} - x_k
    and the gradient g, it estimates the energy e that is left and the energy D that has
    been lost:

    .. math::

        e &= ‖d‖^2 / (2s) + (s/2) ‖g‖^2 \\
        D &← D + \max(-⟨g, d⟩, 0) \\
        m &= 1 - \sqrt{e / (D + e)} \text{, or 0 on a restart}

    This rule is not in the paper. Its rate is measured, not proved. `update` accepts
    and ignores `value=` and any other keyword.

    Args:
        learning_rate: The step size s, or a schedule.
        restart: Drop the momentum after a step that went uphill.
        weight_decay: λ, to minimize f + (λ/2)‖x‖².
        mask: The leaves to decay, as for `lydia`.
        state_dtype: The dtype of `prev_params`. The default follows the parameters.
        prox: A penalty or a constraint from `optax_lydia.prox`. Then x_{k+1} is
            prox(y_k - s g, s), and the gradient mapping (y_k - x_{k+1}) / s takes the place
            of g. After the first update, `eval_params` returns the result of `prox`
            exactly, in every entry that no later transformation has changed. `params`
            itself may lie outside the constraint.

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
        state = settings.init(params)
        if prox is None:
            return state
        kept = ProximalState(copy(params, state_dtype), copy(params, None))
        return state._replace(proximal=kept)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, LydiaState]:
        del extra_args
        at = read_iterate(updates, state, params, settings)
        if prox is not None:
            at, x_next = _with_gradient_mapping(prox, at)
        initial, energy, momentum = rules.free(state, at.step, at.s, restart)
        change, state = extrapolate(at, momentum, initial, energy)
        if prox is not None:
            state = _with_exact_iterate(x_next, change, at.arguments, state)
        return change, state

    return shards.transformation(init, update, learning_rate)


def _with_gradient_mapping(
    prox: Callable[[Any, Any], Any], at: Iterate
) -> tuple[Iterate, Any]:
    """Returns the iterate with (y_k - x_{k+1}) / s as its gradient, and x_{k+1}."""
    moved = trees.add_scaled(at.y, -at.s, at.gradient)
    # The operator sees the leaves without a gradient too.
    moved = boundary.fill(moved, at.arguments.params, cast=False)
    x_next = boundary.matching("the result of prox", prox(moved, at.s), at.y)
    x_next = optax.tree.cast_like(x_next, at.y)
    gradient = trees.scaled(formulas.mass(at.s), optax.tree.sub(at.y, x_next))
    x = _exact_iterate(at)
    lead, _, _ = span_sums(x, at.y, gradient, at.s.dtype)
    return at._replace(x=x, gradient=gradient, lead=lead), x_next


def _exact_iterate(at: Iterate) -> Any:
    """Returns x_k, with the last result of `prox` wherever `params` arrived as sent."""
    if at.state.proximal is None:  # A pickle of version 1 holds x_k itself.
        return at.x
    exact, sent = (boundary.matching("state", tree, at.y) for tree in at.state.proximal)
    return jax.tree.map(
        read_back.exact_where_unchanged, at.x, at.arguments.y, exact, sent
    )


def _with_exact_iterate(
    x_next: Any, change: Any, arguments: Arguments, state: LydiaState
) -> LydiaState:
    """Returns the state with the result of `prox`, and the `params` that `change` gives."""
    change = boundary.matching("updates", change, arguments.g)
    sent = optax.apply_updates(arguments.y, change)
    shown = boundary.shown(arguments.params, state.prev_params)
    kept = ProximalState(
        boundary.fill(x_next, state.prev_params), boundary.fill(sent, shown)
    )
    return state._replace(proximal=kept)
