"""Nesterov's method, the rival that sweeps and benchmarks measure LYDIA against."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import formulas, inertia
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
        inner = state.inertia
        given = inertia.operands(updates, inner, params)
        s = settings.step_size(inner.count, inner.E0.dtype)
        _, gradient = given.y_and_gradient(settings)
        span, _ = inertia.sums_with_decay(given, settings, s.dtype)
        share = inertia.lead_share(given, inner, span)
        x, lead = inertia.iterate(given, share), span.of_lead(share)

        age = jnp.asarray(optax.safe_increment(state.age))
        if restart:
            went_uphill = formulas.went_uphill(
                formulas.sums_ahead(lead.total(), s).slope
            )
            age = jnp.where(went_uphill, 0, age)
        inner = inner._replace(
            momentum=formulas.nesterov_momentum(age.astype(s.dtype), a)
        )
        change, inner = inertia.extrapolate(given, x, gradient, s, lead, inner)
        return change, NagState(age, inner)

    return optax.GradientTransformation(init, update)
