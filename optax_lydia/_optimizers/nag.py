"""Nesterov's method, the rival that sweeps and benchmarks measure LYDIA against."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import boundary, formulas, inertia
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
        given = inertia.operands(updates, state.inertia, params)
        s = settings.step_size(state.inertia.count, state.inertia.E0.dtype)
        age = jnp.asarray(optax.safe_increment(state.age))
        if restart:
            step = formulas.sums_ahead(inertia.lead_sums(given, settings, s.dtype), s)
            age = jnp.where(formulas.went_uphill(step.slope), 0, age)
        k = age.astype(s.dtype)
        momentum = k / (k + jnp.asarray(a, k.dtype))

        x, y, g = given.widened()
        change = inertia.extrapolation(x, y, s, settings.plus_decay(g, y), momentum)
        x_next = inertia.next_iterate(change, given, momentum)
        inner = inertia.next_state(state.inertia, x_next, momentum=momentum)
        change = inertia.as_updates(change, given)
        change = boundary.with_zeros_for_integers(change, updates, params)
        return change, NagState(age, inner)

    return optax.GradientTransformation(init, update)
