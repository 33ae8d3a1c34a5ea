"""Steps for LYDIA and Nesterov's method that are faster than their Optax loops.

They hold x_k and x_{k-1} themselves, and need none of the guards for chains, schedules and
narrow types.
"""

import dataclasses
import functools
import itertools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import hosts, tracing, trees
from optax_lydia._optimizers import formulas, traffic
from optax_lydia._sweep.methods.steppers import Rule, Run
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.workload import Context

_GIVEN_UP = -1.0  # It stands in the place of E_k, which is never negative.


class _State(NamedTuple):
    previous: Any  # x_{k-1}
    momentum: Array
    # (E_0, E_k) for the paper's rule, the energy lost so far for that of `lydia_free`, and
    # the steps since a restart for Nesterov's.
    memory: Any
    mass: Array  # 1/s


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Specialized:
    """Which momentum the steps take."""

    momentum: Literal["paper", "free", "nag"]
    restart: bool
    # The paper's rule for a loss under `f_min` needs two more sums, which can make a step
    # four times as slow. With this flag the step lacks that rule. A run that would need it
    # gives up, as `has_given_up` shows, and the sweep repeats its steps without the flag.
    trusts_f_min: bool = False

    @property
    def rule(self) -> Rule:
        """The steps. They equal the Optax loop if `applies` and the first gap is not 0."""
        return Rule(
            init=functools.partial(tracing.compiled, _init, self),
            step=functools.partial(tracing.compiled, _step, self),
            iterates=lambda x, state: (x, state.previous),
            watched=lambda state: [],
        )


def applies(problem: Architecture) -> bool:
    """Whether the loss and the step size are fixed, on parameters of float32 or wider."""
    is_wide = all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x))
    has_settings = problem.work.schedule or problem.defaults
    return problem.is_deterministic and is_wide and not has_settings


def has_given_up(carry: Any) -> bool:
    """Whether a run that `trusts_f_min` has fallen under it. The carry may be a batch."""
    (_, state), _ = carry
    return bool((hosts.gather(state.memory[1]) == _GIVEN_UP).any())


def _init(kind: Specialized, run: Run, x0: Any, context: Context) -> Any:
    zero = jnp.zeros_like(run.step_size)
    memory = (_gap(x0, context).size, zero) if kind.momentum == "paper" else zero
    mass = formulas.mass(run.step_size)
    return x0, _State(previous=x0, momentum=zero, memory=memory, mass=mass)


def _step(kind: Specialized, run: Run, carry: Any, context: Context) -> Any:
    x, (previous, momentum, memory, mass) = carry
    y = trees.add_scaled(x, momentum, optax.tree.sub(x, previous))
    value, gradient = trees.value_and_gradient(context.value, y)
    x, previous = trees.add_scaled(y, -run.step_size, gradient), x
    velocity = optax.tree.sub(x, previous)
    sums = _sums(kind, gradient, velocity)
    if kind.momentum == "paper" and kind.trusts_f_min:
        gap, (initial, before) = _gap(x, context), memory
        energy = formulas.energy(gap.size, sums.squared_step, mass)
        momentum = formulas.restarted(
            formulas.momentum(energy / initial), sums, kind.restart
        )
        memory = (
            initial,
            jnp.where(gap.is_under | (before == _GIVEN_UP), _GIVEN_UP, energy),
        )
    elif kind.momentum == "paper":
        gap = _gap(x, context)
        memory = formulas.paper_energies(gap, memory, sums, run.step_size, mass)
        momentum = formulas.momentum(memory[1] / memory[0])
        momentum = formulas.restarted(momentum, sums, kind.restart | gap.is_under)
    elif kind.momentum == "free":
        memory, _, momentum = formulas.free_rule(
            memory, sums, run.step_size, kind.restart
        )
    else:
        memory = formulas.restarted(memory + 1, sums, kind.restart)
        momentum = formulas.nesterov_momentum(memory)
    state = _State(previous=previous, momentum=momentum, memory=memory, mass=mass)
    return (x, state), (value, None)


def _sums(kind: Specialized, gradient: Any, velocity: Any) -> formulas.Sums:
    pairs = [(velocity, velocity), (gradient, velocity), (gradient, gradient)]
    if kind.momentum != "free":  # XLA drops the sums that the rule does not read.
        return formulas.Sums(*itertools.starmap(trees.inner, pairs))
    by_leaf = traffic.inner_products(pairs, trees.scalar_dtype(velocity))
    return formulas.Sums(*map(jnp.sum, by_leaf))


def _gap(x: Any, context: Context) -> formulas.Gap:
    return formulas.Gap.of(context.value(x), context.f_min, context.f_min.dtype)
