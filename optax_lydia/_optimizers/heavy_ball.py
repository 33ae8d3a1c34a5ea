"""`lydia(nesterov=False)`, which takes the gradient at x_k, as the heavy ball does."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_lydia._base import trees
from optax_lydia._optimizers import gaps, iterate, read_back, rules, shards
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import HeavyBallState, is_fresh


def heavy_ball(
    settings: Settings, f_min: ArrayLike, normalize: bool, restart: bool
) -> optax.GradientTransformationExtraArgs:
    """Returns the method x_{k+1} = x_k + m_k (x_k - x_{k-1}) - s ∇f(x_k).

    `params` is x_k, so the span is the last step. Since no iterate is read back, each
    leaf's last step is capped separately.
    """

    def init(params: optax.Params) -> HeavyBallState:
        return HeavyBallState(*settings.init(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, HeavyBallState]:
        del extra_args
        at = iterate.read_iterate(updates, state, params, settings)
        arguments, is_first = at.arguments, rules.has_first_velocity(state)
        gap = gaps.at_params(at, value, f_min)
        shares = iterate.lead_share(
            arguments, state, at.span, at.squared_least, by_leaf=True
        )
        shares = jnp.where(is_first, 1, shares)
        initial, energy, momentum = rules.at_params(
            at, at.span.scaled(shares), gap, normalize, restart
        )
        momentum = jnp.where(is_first | ~is_fresh(state), momentum, 0)

        last_step = jax.tree.map(read_back.span, arguments.previous, arguments.y)
        factors = shares * momentum
        by_leaf = jax.tree.unflatten(jax.tree.structure(last_step), list(factors))
        carried = jax.tree.map(trees.scaled, by_leaf, last_step)
        change = trees.add_scaled(carried, -at.s, at.gradient)

        at, one = at._replace(lead=at.span.scaled(factors)), jnp.ones_like(at.s)
        return arguments.as_updates(change), state._replace(
            count=optax.safe_increment(state.count),
            prev_params=arguments.as_stored(arguments.y, state.prev_params),
            E0=initial,
            energy=energy,
            momentum=momentum,
            lead_share=one,
            max_squared_lead=iterate.max_squared_lead(at, one),
        )

    return shards.transformation(init, update, settings.learning_rate)
