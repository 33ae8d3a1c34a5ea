"""The special cases around the momentum's formula, and the rule that needs no f*.

The rules return E_0, E and m, in that order.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import safe, trees
from optax_lydia._optimizers import formulas, read_back
from optax_lydia._optimizers.formulas import Gap, Lead, Sums
from optax_lydia._optimizers.iterate import Iterate
from optax_lydia._optimizers.state import NO_HISTORY, LydiaState, ScaleByLydiaState

# Raise it whenever the steps change, so that no sweep resumes with runs of two rules.
REVISION = 2


def has_first_velocity(state: LydiaState) -> Array:
    """Returns whether this is the first update, and `prev_params` holds x_{-1}."""
    return (state.count == 0) & (state.E0 != NO_HISTORY)


def initial_energy(at: Iterate, gap: Gap) -> Array:
    """Returns E_0, the run's first energy that is finite and above 0, given the gap at y_k."""
    # Before the first update the state holds x_{-1}, which users may set.
    is_first = has_first_velocity(at.state)
    last_step = jnp.where(is_first, at.span.squared_lead, at.lead.squared_lead).sum()
    now = formulas.energy(gap.size, last_step, formulas.mass(at.s))
    is_set = jnp.isfinite(at.state.E0) & (at.state.E0 > 0)
    return jnp.where(is_set, at.state.E0, jnp.where(jnp.isfinite(now), now, 0))


def guarded(
    initial: Array,
    energy: Array,
    momentum: Array,
    at: Iterate,
    step: Sums,
    gap: Gap,
    restart: bool,
) -> tuple[Array, Array, Array]:
    """Returns Algorithm 1's E_0, E and m, amended for the cases that the paper leaves out.

    A loss under `f_min` shows that the bound is wrong, so the rule without f* applies. m is
    0 if the energy exceeds E_0 or has overflowed, at s = 0, and on a restart.
    """
    momentum = formulas.restarted(safe.at_least_zero(momentum), step, restart)
    lost = safe.at_least_zero(initial - at.state.energy)
    lost, left, free_momentum = formulas.free_rule(lost, step, at.s)
    return _if_finite(
        jnp.where(gap.is_under, lost + left, initial),
        jnp.where(gap.is_under, left, energy),
        jnp.where(gap.is_under, free_momentum, momentum),
        at.s,
        last=(initial, at.state.energy),
    )


def at_params(
    at: Iterate, last_step: Lead, gap: Gap, normalize: bool, restart: bool
) -> tuple[Array, Array, Array]:
    """Returns E_0, E_k and m_k where `params` is x_k, from the sums over x_k - x_{k-1}."""
    step, mass = Sums(*last_step.total()), formulas.mass(at.s)
    initial = initial_energy(at, gap)
    energy = formulas.energy(gap.size, step.squared_step, mass)
    reference = initial if normalize else mass
    momentum = formulas.momentum(safe.ratio(energy, reference, otherwise=1.0))
    return guarded(initial, energy, momentum, at, step, gap, restart)


def with_first_momentum(at: Iterate, gap: Gap) -> Iterate:
    """Returns the iterate for `normalize=False`, under which m_0 need not be 0.

    The first gradient was already taken at x_0, so m_0 (x_0 - x_{-1}) is added to the first
    step instead. At later steps the iterate is returned unchanged.
    """
    is_first = has_first_velocity(at.state)
    *_, momentum = at_params(at, at.span, gap, normalize=False, restart=False)
    weight = jnp.where(is_first, -momentum * formulas.mass(at.s), 0)
    last_step = jax.tree.map(read_back.span, at.arguments.previous, at.arguments.y)
    return at._replace(
        gradient=trees.add_scaled(at.gradient, weight, last_step),
        lead=optax.tree.where(is_first, at.span.scaled(momentum), at.lead),
    )


def free(
    state: LydiaState | ScaleByLydiaState, step: Sums, s: Array, restart: bool = True
) -> tuple[Array, Array, Array]:
    """Returns D + e, e and m of `formulas.free_rule`. A state stores D as E0 - energy."""
    lost = state.E0 - state.energy
    lost = jnp.where(jnp.isfinite(lost) & (lost > 0), lost, 0)
    lost, left, momentum = formulas.free_rule(lost, step, s, restart)
    return _if_finite(lost + left, left, momentum, s, last=(state.E0, state.energy))


def _if_finite(
    initial: Array, energy: Array, momentum: Array, s: Array, last: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Returns E_0, E and m, or after an overflow the last E_0 and E, with m = 0."""
    is_finite = jnp.isfinite(initial) & jnp.isfinite(energy)
    return (
        jnp.where(is_finite, initial, last[0]),
        jnp.where(is_finite, energy, last[1]),
        jnp.where(is_finite & (s > 0), momentum, 0),
    )
