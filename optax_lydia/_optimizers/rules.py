"""The two rules for the momentum, on the scalars that a state carries from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from optax_lydia._base import safe
from optax_lydia._optimizers import formulas
from optax_lydia._optimizers.formulas import Gap, Lead, Sums
from optax_lydia._optimizers.state import LydiaState, ScaleByLydiaState

# Raise it whenever the steps change, so that no sweep resumes with runs of two rules.
REVISION = 2


class Energies(NamedTuple):
    """The fields of a state that a rule sets."""

    E0: Array
    energy: Array
    momentum: Array


def free(
    last: LydiaState | ScaleByLydiaState,
    step: Sums,
    s: Array,
    restart: bool = True,
) -> Energies:
    """`formulas.free_rule`, whose lost energy is E0 less the energy left."""
    lost = last.E0 - last.energy
    lost = jnp.where(jnp.isfinite(lost) & (lost > 0), lost, 0)
    lost, left, momentum = formulas.free_rule(lost, step, s, restart)
    before = Energies(last.E0, last.energy, last.momentum)
    return _if_finite(Energies(lost + left, left, momentum), before, s)


class PaperRule(NamedTuple):
    """m = 1 - √(E / E_0), for one update."""

    last: Energies
    s: Array
    normalize: bool  # Without it, 1/s stands for E_0.
    restart: bool

    @classmethod
    def of(
        cls,
        state: LydiaState,
        gap: Gap,
        last_step: Lead,
        s: Array,
        normalize: bool,
        restart: bool,
    ) -> "PaperRule":
        """E_0 is the first energy that is finite and above 0."""
        now = formulas.energy(gap.size, last_step.squared_lead, formulas.mass(s))
        is_set = jnp.isfinite(state.E0) & (state.E0 > 0)
        initial = jnp.where(is_set, state.E0, jnp.where(jnp.isfinite(now), now, 0))
        return cls(
            Energies(initial, state.energy, state.momentum), s, normalize, restart
        )

    def after(self, gap: Gap, step: Sums) -> Energies:
        """E and m after a step. m is 0 on a restart, at s = 0, and if E is not finite.

        With a loss under `f_min` they are those of `free`, which restarts.
        """
        mass, last = formulas.mass(self.s), (self.last.E0, self.last.energy)
        initial, energy = formulas.paper_energies(gap, last, step, self.s, mass)
        reference = jnp.where(self.normalize | gap.is_under, initial, mass)
        momentum = formulas.momentum(safe.ratio(energy, reference, otherwise=1.0))
        momentum = formulas.restarted(momentum, step, self.restart | gap.is_under)
        return _if_finite(Energies(initial, energy, momentum), self.last, self.s)


def _if_finite(new: Energies, last: Energies, s: Array) -> Energies:
    """A sum that overflowed says nothing about the energy, so the old one stands."""
    is_finite = jnp.isfinite(new.E0) & jnp.isfinite(new.energy)
    return Energies(
        E0=jnp.where(is_finite, new.E0, last.E0),
        energy=jnp.where(is_finite, new.energy, last.energy),
        momentum=jnp.where(is_finite & (s > 0), new.momentum, 0),
    )
