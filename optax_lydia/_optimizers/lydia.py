"""Algorithm 1 of the paper, as an Optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_number, check_scalar
from optax_lydia._optimizers import boundary, formulas, inertia
from optax_lydia._optimizers.formulas import Gap, Lead, Sums
from optax_lydia._optimizers.inertia import Operands
from optax_lydia._optimizers.rules import PaperRule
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
    r"""The Lyapunov damped inertial algorithm.

    Nesterov's method, with a momentum that grows as the run loses energy:

    .. math::

        E_k     &= f(x_k) - f^* + ‖x_k - x_{k-1}‖^2 / (2s) \\
        m_k     &= 1 - \sqrt{E_k / E_0} \\
        y_k     &= x_k + m_k (x_k - x_{k-1}) \\
        x_{k+1} &= y_k - s ∇f(y_k)

    The loop's `params` is y_k, and `eval_params` returns x_k. `update` needs the loss
    at `params` as `value=`. With `value_fn=` as well it evaluates f(x_{k+1}), which is
    exactly Algorithm 1, and further keywords reach `value_fn` by name. Without it, the
    bound f(y_k) - (s/2)‖g‖² stands in. Later links, or the loop, may freeze, project,
    scale or edit the parameters, since x_k is read back from `params`.

    Args:
        learning_rate: The step size s, or a schedule. The theory holds for s ≤ 1/L.
        f_min: The minimum f* of the loss, weight decay included, or a lower bound.
            A step whose loss is under it takes the momentum of `lydia_free`.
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
        # The gradient is taken at `params`, which is y_k. So an update starts at the second
        # line of the paper's loop, and ends with the first line of the next pass.
        given = inertia.operands(updates, state, params)
        s = settings.step_size(state.count, state.E0.dtype)
        y, gradient = given.y_and_gradient(settings)
        span, penalty = inertia.sums_with_decay(given, settings, s.dtype)
        gap_here = _gap(_checked(value), penalty, f_min)

        # x_k, from y_k = x_k + m_k (x_k - x_{k-1})
        share = inertia.lead_share(given, state, span)
        x, lead = inertia.iterate(given, share), span.of_lead(share)
        # E_0. Before the first update the state holds x_{-1}, which users may set.
        last_share = jnp.where(_has_first_velocity(state), 1, share)
        last_step = span.of_lead(last_share)
        rule = PaperRule.of(state, gap_here, last_step.total(), s, normalize, restart)

        if not nesterov:
            change, state = _heavy_ball(rule, gap_here, given, gradient, span, state)
            return inertia.as_updates(change, given), state
        if not normalize:
            gradient, lead = _with_first_momentum(
                rule, gap_here, given, gradient, lead, last_step, state
            )

        # x_{k+1} = y_k - s ∇f(y_k)
        x_next = trees.add_scaled(y, -s, gradient)
        step = formulas.sums_ahead(lead.total(), s)
        # f(x_{k+1}) - f*. Under optax.masked, value_fn needs parameters that are hidden.
        if value_fn is None or find_states(params, optax.MaskedNode):
            gap = gap_here.less(formulas.descent(step.squared_gradient, s))
        else:
            loss = _call_by_name(value_fn, boundary.fill(x_next, params), extra_args)
            check_scalar("The result of value_fn", loss)
            squared_norm = trees.squared_norm(settings.decayed(x_next)).astype(s.dtype)
            gap = _gap(loss, settings.penalty(squared_norm), f_min)
        # E_{k+1} = f(x_{k+1}) - f* + ‖x_{k+1} - x_k‖² / (2s), m_{k+1} = 1 - √(E_{k+1} / E_0)
        energies = rule.after(gap, step)
        # y_{k+1} = x_{k+1} + m_{k+1} (x_{k+1} - x_k)
        state = state._replace(**energies._asdict())
        return inertia.extrapolate(given, x, gradient, s, lead, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _has_first_velocity(state: LydiaState) -> Array:
    return (state.count == 0) & (state.E0 != NO_HISTORY)


def _heavy_ball(
    rule: PaperRule,
    gap: Gap,
    given: Operands,
    gradient: Any,
    span: inertia.Span,
    state: LydiaState,
) -> tuple[Any, LydiaState]:
    """x_{k+1} - x_k = m_k (x_k - x_{k-1}) - s ∇f(x_k), where `params` is x_k.

    No iterate is read back, so each leaf's last step has a cap of its own.
    """
    shares = inertia.lead_share_by_leaf(given, state, span)
    shares = jnp.where(_has_first_velocity(state), 1, shares)
    energies = rule.after(gap, Sums(*span.of_lead(shares).total()))
    has_history = _has_first_velocity(state) | ~is_fresh(state)
    energies = energies._replace(momentum=jnp.where(has_history, energies.momentum, 0))
    carried = shares * energies.momentum
    by_leaf = jax.tree.unflatten(jax.tree.structure(given.y), list(carried))
    coast = jax.tree.map(trees.scaled, by_leaf, given.span())
    change = trees.add_scaled(coast, -rule.s, gradient)

    state, one = state._replace(**energies._asdict()), jnp.ones_like(rule.s)
    lead = span.of_lead(carried)
    state = inertia.with_next_lead(given, state, share=one, m=one, lead=lead, s=rule.s)
    return change, inertia.next_state(state, given, given.y)


def _with_first_momentum(
    rule: PaperRule,
    gap: Gap,
    given: Operands,
    gradient: Any,
    lead: Lead,
    last_step: Lead,
    state: LydiaState,
) -> tuple[Any, Lead]:
    """Without `normalize`, m_0 is not 0, but the first gradient was already taken at x_0.

    So m_0 (x_0 - x_{-1}) joins that gradient. Later updates get their arguments back.
    """
    is_first = _has_first_velocity(state)
    m_0 = rule._replace(restart=False).after(gap, Sums(*last_step.total())).momentum
    weight = jnp.where(is_first, -m_0 * formulas.mass(rule.s), 0)
    first_lead = formulas.lead_times(m_0, last_step)
    return (
        trees.add_scaled(gradient, weight, given.span()),
        optax.tree.where(is_first, first_lead, lead),
    )


def _gap(loss: ArrayLike, penalty: Array, f_min: ArrayLike) -> Gap:
    """f - f*, with the weight decay's term."""
    floor = jnp.asarray(f_min, trees.promote(f_min, loss, penalty))
    return Gap.of(loss, floor - penalty.astype(floor.dtype), penalty.dtype)


def _checked(value: ArrayLike | None) -> ArrayLike:
    if value is None:
        raise TypeError(
            "lydia needs the loss: call update(grads, state, params, value=loss). "
            "If your trainer cannot pass it, use lydia_free."
        )
    check_scalar("value", value)
    return value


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
