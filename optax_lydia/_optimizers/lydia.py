"""Algorithm 1 of the paper, as an Optax transformation."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import safe, trees
from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import formulas, gaps, rules, shards
from optax_lydia._optimizers.heavy_ball import heavy_ball
from optax_lydia._optimizers.iterate import extrapolate, read_iterate
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import LydiaState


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

    The training loop's `params` is the look-ahead point y_k, and `eval_params` returns the
    iterate x_k. Pass the loss at `params` to `update` as `value=`. If you also pass
    `value_fn=`, the update evaluates f(x_{k+1}) and is exactly Algorithm 1. Further keywords
    of `update` are passed to `value_fn` by name. Without `value_fn`, the upper bound
    f(y_k) - (s/2)‖∇f(y_k)‖² takes the place of f(x_{k+1}).

    Transformations that follow `lydia` in `optax.chain`, or the loop itself, may freeze,
    project, rescale or edit the parameters, because each update recovers x_k from `params`.

    Args:
        learning_rate: The step size s, or a schedule. The theory holds for s ≤ 1/L, where L
            is the Lipschitz constant of the gradient.
        f_min: The minimum f* of the loss, weight decay included, or a lower bound on it.
            A step whose loss is below `f_min` uses the momentum of `lydia_free`.
        nesterov: If false, take the gradient at x_k, as the heavy ball does. `params`
            is then x_k, and the energy can rise.
        normalize: If false, use m = 1 - √(s E), the plain discretization of the ODE.
        restart: If true, drop the momentum after a step that went uphill. Restarts are
            not in the paper, and usually make the run much faster.
        weight_decay: λ. The optimizer then minimizes f + (λ/2)‖x‖².
        mask: The leaves to decay, as a prefix tree of booleans or as a function of
            `params` that returns one.
        state_dtype: The dtype of `prev_params`. By default it is that of the parameters.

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
    if not nesterov:
        return heavy_ball(settings, f_min, normalize, restart)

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
        at = read_iterate(updates, state, params, settings)  # x_k, y_k, ∇f(y_k) and s
        gap_at_y = gaps.at_params(at, value, f_min)
        initial = rules.initial_energy(at, gap_at_y)  # E_0
        if not normalize:
            at = rules.with_first_momentum(at, gap_at_y)
        reference = initial if normalize else formulas.mass(at.s)  # E_0, or else 1/s

        # x_{k+1}, E_{k+1} and m_{k+1}. To save a pass over the arrays, ‖x_{k+1} - x_k‖²
        # comes from the sums in `at`, and `extrapolate` writes y_{k+1} directly.
        x_next = trees.add_scaled(at.y, -at.s, at.gradient)
        gap = gaps.at_next(x_next, at, gap_at_y, f_min, value_fn, extra_args)
        energy = gap.size + safe.ratio(at.squared_step, 2 * at.s, otherwise=0.0)
        momentum = 1 - safe.sqrt(safe.ratio(energy, reference, otherwise=1.0))

        # A wrong f_min, an overflow, s = 0 and restarts are not in the paper.
        initial, energy, momentum = rules.guarded(
            initial, energy, momentum, at, at.step, gap, restart
        )
        # y_{k+1} = x_{k+1} + momentum * (x_{k+1} - x_k)
        return extrapolate(at, momentum, initial, energy)

    return shards.transformation(settings.init, update, learning_rate)
