"""LYDIA from gradients alone."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_prox
from optax_lydia._optimizers import boundary, formulas, inertia, read_back, rules
from optax_lydia._optimizers.inertia import Operands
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
    r"""LYDIA without the minimum f* and without the loss, for any trainer.

    It takes the step of `lydia`. From that step d = x_{k+1} - x_k and the gradient g
    it estimates the energy e that is left and the energy D that is already lost:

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
            prox(y_k - s g, s), and the gradient mapping takes the place of g. From the
            first update on `eval_params` is that result, in each entry that no later link
            has changed. `params` may not be feasible.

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
        given = inertia.operands(updates, state, params)
        s = settings.step_size(state.count, state.E0.dtype)
        y, gradient = given.y_and_gradient(settings)
        span, _ = inertia.sums_with_decay(given, settings, s.dtype)
        share = inertia.lead_share(given, state, span)
        x, lead = inertia.iterate(given, share), span.of_lead(share)
        if prox is not None:
            x = _exact_iterate(x, given, state)
            x_next = _proximal_step(prox, y, s, gradient, params)
            gradient = trees.scaled(formulas.mass(s), optax.tree.sub(y, x_next))
            lead = inertia.span_sums(x, y, gradient, s.dtype)[0].whole

        energies = rules.free(state, formulas.sums_ahead(lead.total(), s), s, restart)
        state = state._replace(**energies._asdict())
        change, state = inertia.extrapolate(given, x, gradient, s, lead, state)
        if prox is not None:
            state = _with_exact_iterate(x_next, change, given, state)
        return change, state

    return optax.GradientTransformationExtraArgs(init, update)


def _exact_iterate(x: Any, given: Operands, state: LydiaState) -> Any:
    if state.proximal is None:  # A pickle of version 1 holds x_k itself.
        return x
    exact, sent = (boundary.matching("state", own, given.g) for own in state.proximal)
    return jax.tree.map(read_back.exact_where_unchanged, x, given.y, exact, sent)


def _with_exact_iterate(
    x_next: Any, change: Any, given: Operands, state: LydiaState
) -> LydiaState:
    """The state, with the result of `prox` and the `params` that `change` leads to."""
    sent = optax.apply_updates(given.y, boundary.matching("updates", change, given.g))
    shown = boundary.shown(given.params, state.prev_params)
    kept = ProximalState(
        boundary.fill(x_next, state.prev_params), boundary.fill(sent, shown)
    )
    return state._replace(proximal=kept)


def _proximal_step(
    prox: Callable[[Any, Any], Any], y: Any, s: Array, gradient: Any, params: Any
) -> Any:
    """prox(y_k - s g, s). The operator sees the leaves without a gradient too."""
    moved = boundary.fill(trees.add_scaled(y, -s, gradient), params, cast=False)
    point = boundary.matching("the result of prox", prox(moved, s), y)
    return optax.tree.cast_like(point, y)
