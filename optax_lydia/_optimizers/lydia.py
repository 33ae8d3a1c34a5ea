"""Algorithm 1 of the paper: the recurrence, its Optax transformation, its special cases."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import safe, trees
from optax_lydia._base.checks import check_number, check_scalar
from optax_lydia._optimizers import boundary, formulas, inertia
from optax_lydia._optimizers.formulas import Lead, Sums
from optax_lydia._optimizers.inertia import Operands
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import (
    NO_HISTORY,
    HeavyBallState,
    LydiaState,
    find_states,
    is_fresh,
)


class Constants(NamedTuple):
    """What the recurrence takes as given."""

    s: Array
    E0: Array  # With `normalize=False` it is 1/s.
    restart: bool


def algorithm_1(
    x: Any, y: Any, gradient: Any, lead: Lead, gap: Callable[[Any], Array], c: Constants
) -> tuple[Any, Array, Array]:
    """From x_k, y_k and ∇f(y_k) to y_{k+1} - y_k, E_{k+1} and m_{k+1}.

    An Optax loop takes its gradient at `params`, which is y_k. So an update starts at the
    second line of the paper's loop, and ends with the first line of the next pass. The
    x_{k+1} to store is taken from y_{k+1} once that is rounded, by `inertia.next_iterate`.
    """
    # x_{k+1} = y_k - s ∇f(y_k)
    x_next = trees.add_scaled(y, -c.s, gradient)
    # E_{k+1} = f(x_{k+1}) - f* + ‖x_{k+1} - x_k‖² / (2s)
    step = formulas.sums_ahead(lead, c.s)
    energy = formulas.energy(gap(x_next), step.squared_step, formulas.mass(c.s))
    # m_{k+1} = 1 - √(E_{k+1} / E_0)
    momentum = _momentum(energy, step, c)
    # y_{k+1} = x_{k+1} + m_{k+1} (x_{k+1} - x_k)
    to_y_next = inertia.extrapolation(x, y, c.s, gradient, momentum)
    return to_y_next, energy, momentum


def _momentum(energy: Array, step: Sums, c: Constants) -> Array:
    """1 - √(E / E_0). It is 0 on a restart, at s = 0, and if the loss is not finite."""
    momentum = formulas.momentum(safe.ratio(energy, c.E0, otherwise=1.0))
    momentum = formulas.restarted(momentum, step, c.restart)
    return jnp.where(jnp.isfinite(energy) & (c.s > 0), momentum, 0)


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
        given = inertia.operands(updates, state, params)
        s = settings.step_size(state.count, state.E0.dtype)
        lead = _known_lead(inertia.lead_sums(given, settings, s.dtype), state)
        gap_here = _gap(_checked(value), given.y, f_min, settings, s.dtype)
        energy_here = formulas.energy(gap_here, lead.squared_lead, formulas.mass(s))
        initial_energy = _initial_energy(state, energy_here)
        c = Constants(s, initial_energy if normalize else formulas.mass(s), restart)
        x, y, g = given.widened()
        gradient = settings.plus_decay(g, y)
        # f(x_{k+1}) - f* is at most this, for s ≤ 1/L.
        descent = formulas.descent(lead.squared_gradient, s)
        gap_bound = safe.at_least_zero(gap_here - descent)

        def gap(x_next: Any) -> Array:
            # Under optax.masked, value_fn would need parameters that are hidden here.
            if value_fn is None or find_states(params, optax.MaskedNode):
                return gap_bound
            loss = _call_by_name(value_fn, boundary.fill(x_next, params), extra_args)
            check_scalar("The result of value_fn", loss)
            return _gap(loss, x_next, f_min, settings, s.dtype)

        if nesterov:
            m_0 = None if normalize else _last_momentum(energy_here, lead, state, c)
            given, gradient, lead = _first_step(given, gradient, lead, m_0, state, s)
            x = given.widened().x
            change, energy, momentum = algorithm_1(x, y, gradient, lead, gap, c)
            prev = inertia.next_iterate(change, given, momentum)
        else:
            energy = energy_here
            momentum = _last_momentum(energy, lead, state, c, may_restart=True)
            change, prev = _heavy_ball(x, y, s, gradient, momentum), given.y

        energy = jnp.where(jnp.isfinite(energy), energy, state.energy)
        state = inertia.next_state(
            state, prev, E0=initial_energy, energy=energy, momentum=momentum
        )
        change = inertia.as_updates(change, given)
        return boundary.with_zeros_for_integers(change, updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _heavy_ball(x_before: Any, x: Any, s: Array, gradient: Any, momentum: Array) -> Any:
    """x_{k+1} - x_k = m_k (x_k - x_{k-1}) - s ∇f(x_k), where `params` is x_k."""
    carried = trees.scaled(momentum, optax.tree.sub(x, x_before))
    return trees.add_scaled(carried, -s, gradient)


def _first_step(
    given: Operands,
    gradient: Any,
    lead: Lead,
    m_0: Array | None,
    state: LydiaState,
    s: Array,
) -> tuple[Operands, Any, Lead]:
    """The inputs of `algorithm_1`. They change only in the first update.

    There `params` is x_0, and the state holds x_{-1}. Algorithm 1 has m_0 = 0, which is
    given as None, and so y_0 = x_0. Any other m_0 (x_0 - x_{-1}) joins the gradient, as
    that was already taken at x_0.
    """
    is_first = is_fresh(state)
    if m_0 is not None:
        x, y, _ = given.widened()
        weight = jnp.where(is_first, -m_0 * formulas.mass(s), 0)
        gradient = trees.add_scaled(gradient, weight, optax.tree.sub(y, x))
    given, lead = inertia.from_rest(given, state, lead)
    kept = jnp.where(is_first, jnp.zeros_like(s) if m_0 is None else m_0, 1)
    lead = Lead(kept**2 * lead.squared_lead, kept * lead.slope, lead.squared_gradient)
    return given, gradient, lead


def _last_momentum(
    energy: Array,
    lead: Lead,
    state: LydiaState,
    c: Constants,
    may_restart: bool = False,
) -> Array:
    """m_k where `params` is x_k, so that the lead is the last step."""
    c = c._replace(restart=c.restart and may_restart)
    step = Sums(lead.squared_lead, lead.slope, lead.squared_gradient)
    return jnp.where(_has_history(state), _momentum(energy, step, c), 0)


def _has_history(state: LydiaState) -> Array:
    """Whether `prev_params` means anything. At first it is x_{-1}, which users may set."""
    return ~is_fresh(state) | ((state.count == 0) & (state.E0 != NO_HISTORY))


def _known_lead(lead: Lead, state: LydiaState) -> Lead:
    """`lead`, or that of a run at rest if the state has no history."""
    return lead._replace(
        squared_lead=jnp.where(_has_history(state), lead.squared_lead, 0),
        slope=jnp.where(_has_history(state), lead.slope, 0),
    )


def _initial_energy(state: LydiaState, energy: Array) -> Array:
    """E_0, which is the first energy that is finite and above 0."""
    is_set = jnp.isfinite(state.E0) & (state.E0 > 0)
    return jnp.where(is_set, state.E0, jnp.where(jnp.isfinite(energy), energy, 0))


def _gap(
    loss: ArrayLike, point: Any, f_min: ArrayLike, settings: Settings, dtype: jnp.dtype
) -> Array:
    """f - f* with the weight decay's term. A wide loss keeps its digits until the end."""
    penalty = settings.penalty(point, dtype)
    floor = jnp.asarray(f_min, trees.promote(f_min, loss, penalty))
    return formulas.gap(loss, floor - penalty.astype(floor.dtype)).astype(dtype)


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
