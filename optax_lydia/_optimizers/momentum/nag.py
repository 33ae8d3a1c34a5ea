"""Nesterov's method, the rival that sweeps and benchmarks measure LYDIA against."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_lydia._base.checks import check_number
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.momentum.position import Step
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import NagState


def nag(
    learning_rate: ArrayLike,
    *,
    a: ArrayLike = formulas.AVD_CONSTANT,
    restart: bool = False,
    weight_decay: ArrayLike = 0.0,
) -> optax.GradientTransformation:
    """LYDIA's step with m_k = k / (k + a). A gradient restart sets k back to 0."""
    settings = Settings(learning_rate, weight_decay)
    settings.check()
    check_number("a", a, least=0, strict=True)

    def init(params: optax.Params) -> NagState:
        return NagState(jnp.zeros((), jnp.int32), settings.init(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, NagState]:
        # Without an x_{-1}, the first step needs no special care.
        step = Step.begin(settings, updates, state.inertia, params)
        age = jnp.asarray(optax.safe_increment(state.age))
        if restart:
            slope = step.for_sums()[0].with_decay().sums().slope
            age = jnp.where(formulas.went_uphill(slope), 0, age)
        k = age.astype(step.size.dtype)
        momentum = k / (k + jnp.asarray(a, k.dtype))
        updates, prev = step.with_decay().finish_nesterov(momentum)
        inertia = step.next_state(prev, step.state.E0, step.state.energy, momentum)
        return updates, NagState(age, inertia)

    return optax.GradientTransformation(init, update)
