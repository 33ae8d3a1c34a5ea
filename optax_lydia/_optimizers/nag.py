"""Nesterov's method, the rival that sweeps and benchmarks measure LYDIA against."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import formulas, shards
from optax_lydia._optimizers.iterate import extrapolate, read_iterate
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import NagState


def nag(
    learning_rate: ArrayLike,
    *,
    a: ArrayLike = formulas.AVD_CONSTANT,
    restart: bool = False,
    weight_decay: ArrayLike = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """LYDIA's step with m_k = k / (k + a). A gradient restart sets k back to 0."""
    settings = Settings(learning_rate, weight_decay)
    settings.check()
    check_number("a", a, least=0, strict=True)

    def init(params: optax.Params) -> NagState:
        return NagState(jnp.zeros((), jnp.int32), settings.init(params))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, NagState]:
        del extra_args
        at = read_iterate(updates, state.inertia, params, settings)
        age = jnp.asarray(optax.safe_increment(state.age))
        if restart:
            age = jnp.where(formulas.went_uphill(at.step.slope), 0, age)
        momentum = formulas.nesterov_momentum(age.astype(at.s.dtype), a)
        change, inertia = extrapolate(at, momentum, at.state.E0, at.state.energy)
        return change, NagState(age, inertia)

    return shards.transformation(init, update, learning_rate)
