"""Algorithm 1 of the paper as an Optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import safe, trees
from optax_lydia._base.checks import check_number, check_scalar
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.momentum.formulas import Sums
from optax_lydia._optimizers.momentum.position import Step
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import (
    NO_HISTORY,
    HeavyBallState,
    LydiaState,
    find_states,
    is_fresh,
)


def lydia(
    learning_rate: optax.ScalarOrSchedule,
    f_min: ArrayLike = 0.0,
    *,
    nesterov: bool = True,
    normalize: bool = True,
    restart: bool = False,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The Lyapunov damped inertial algorithm.

    Nesterov's method, with a momentum that grows as the run loses energy::

        E_k = f(x_k) - f* + ‖x_k - x_{k-1}‖² / (2s)     m_k = 1 - √(E_k / E_0)
        y_k = x_k + m_k (x_k - x_{k-1})                 x_{k+1} = y_k - s ∇f(y_k)

    The loop's `params` is y_k, and `eval_params` returns x_k. `update` needs the loss
    at `params` as `value=`. With `value_fn=` as well it evaluates f(x_{k+1}), which is
    exactly Algorithm 1, and further keywords reach `value_fn` by name. Without it, the
    bound f(y_k) - (s/2)‖g‖² stands in. The step size is part of the energy, so this
    transformation goes last in a chain.

    Args:
        learning_rate: The step size s, or a schedule. The theory holds for s ≤ 1/L.
        f_min: The minimum f* of the loss, weight decay included, or a lower bound.
        nesterov: If false, take the gradient at x_k, as the heavy ball does. `params`
            is then x_k, and the energy can rise.
        normalize: If false, use m = 1 - √(s E), the plain discretization of the ODE.
        restart: Drop the momentum after a step that went uphill. This is not in the
            paper, and is usually much faster.
        weight_decay: λ, to minimize f + (λ/2)‖x‖².
        mask: The leaves to decay: a prefix tree of booleans, or a function of `params`
            that returns one.
        state_dtype: The dtype of `prev_params`. The default follows the parameters.

    Returns:
        An Optax transformation whose state is a `LydiaState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia
        >>> def loss(x):
        ...     return jnp.sum(jnp.array([1.0, 10.0]) * x**2)
        >>> optimizer = lydia(0.05, restart=True)
        >>> params = jnp.ones(2)
        >>> state = optimizer.init(params)
        >>> for _ in range(30):
        ...     value, grads = jax.value_and_grad(loss)(params)
        ...     updates, state = optimizer.update(grads, state, params, value=value)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(loss(eval_params(state, params)) < 1e-4)
        True

    References:
        Maier, Castera and Ochs, Near-optimal Closed-loop Method via Lyapunov Damping
        for Convex Optimization, https://arxiv.org/abs/2311.10053
    """
    settings = Settings(learning_rate, weight_decay, mask, state_dtype)
    settings.check()
    check_number("f_min", f_min)

    def init(params: optax.Params) -> LydiaState:
        state = settings.init(params)
        return state if nesterov else HeavyBallState(*state)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        value_fn: Callable[..., ArrayLike] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, LydiaState]:
        step = Step.begin(settings, updates, state, params)
        if value is None:
            raise TypeError(
                "lydia needs the loss: call update(grads, state, params, value=loss). "
                "If your trainer cannot pass it, use lydia_free."
            )
        check_scalar("value", value)
        mass, first = formulas.mass(step.size), is_fresh(state)

        def gap(loss: ArrayLike, point: Any) -> Array:
            penalty = settings.penalty(point, mass.dtype)
            floor = jnp.asarray(f_min, trees.promote(f_min, loss, penalty))
            floor -= penalty.astype(floor.dtype)
            return formulas.gap(loss, floor).astype(penalty.dtype)

        # Only the first energy may read x_{-1}, which the user can put in the state.
        known = ~first | ((state.count == 0) & (state.E0 != NO_HISTORY))
        (summed,) = step.for_sums()
        *of_lead, squared_gradient = summed.with_decay().lead_sums()
        squared_lead, lead_slope = (jnp.where(known, x, 0) for x in of_lead)
        gap_here = gap(value, step.params)
        energy = formulas.energy(gap_here, squared_lead, mass)
        is_set = jnp.isfinite(state.E0) & (state.E0 > 0)
        initial = jnp.where(
            is_set, state.E0, jnp.where(jnp.isfinite(energy), energy, 0)
        )

        def relative(energy: Array) -> Array:
            return safe.ratio(energy, initial if normalize else mass, otherwise=1.0)

        def rule(gap: Array, sums: Sums, restart: bool) -> tuple[Array, Array]:
            energy, momentum = formulas.paper_rule(gap, sums, mass, relative, restart)
            return energy, jnp.where(
                jnp.isfinite(energy) & (step.size > 0), momentum, 0
            )

        step = step.with_decay()
        last_sums = Sums(squared_lead, lead_slope, squared_gradient)
        if nesterov:
            # Algorithm 1 has m_0 = 0. Any other m_0 (x_0 - x_{-1}) joins the gradient,
            # which was taken at x_0.
            first_momentum = jnp.zeros_like(mass)
            if not normalize:
                first_momentum = jnp.where(
                    known, rule(gap_here, last_sums, False)[1], 0
                )
                weight = jnp.where(first, -first_momentum * mass, 0)
                step = step.along(trees.add_scaled(step.direction, weight, step.lead()))
            kept = jnp.where(first, first_momentum, 1)
            step, (squared_lead, lead_slope) = step.from_rest(squared_lead, lead_slope)
            sums = formulas.sums_ahead(
                kept**2 * squared_lead, kept * lead_slope, squared_gradient, step.size
            )
            # Under optax.masked, value_fn would need parameters that are hidden here.
            if value_fn is None or find_states(params, optax.MaskedNode):
                descent = formulas.descent(squared_gradient, step.size)
                gap_next = formulas.gap(gap_here, descent)
            else:
                point = step.next_iterate()
                loss = _call_by_name(value_fn, step.among_all(point), extra_args)
                check_scalar("The result of value_fn", loss)
                gap_next = gap(loss, point)
            energy, momentum = rule(gap_next, sums, restart)
            updates, prev = step.finish_nesterov(momentum)
        else:
            energy, momentum = rule(gap_here, last_sums, restart)
            momentum = jnp.where(known, momentum, 0)
            updates, prev = step.finish_heavy_ball(momentum)
        energy = jnp.where(jnp.isfinite(energy), energy, state.energy)
        return updates, step.next_state(prev, initial, energy, momentum)

    return optax.GradientTransformationExtraArgs(init, update)


def _call_by_name(
    fn: Callable[..., Any], point: Any, extra_args: dict[str, Any]
) -> Any:
    """Calls `fn(point, ...)` with those of the extra arguments that it accepts."""
    if not extra_args:
        return fn(point)
    first, *others = inspect.signature(fn).parameters.values()
    names = {parameter.name for parameter in others}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in others):
        names = extra_args.keys() - {first.name}
    return fn(point, **{name: extra_args[name] for name in names & extra_args.keys()})
