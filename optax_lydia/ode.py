"""The paper's differential equation, x'' + γ x' + ∇f(x) = 0, for any damping γ."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_lydia._base import checks, inputs, meshes, precision, tracing, trees
from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._base.tracing import Traced
from optax_lydia._optimizers import formulas
from optax_lydia.problems import Problem

__all__ = ["Trajectory", "constant", "lyapunov", "solve", "vanishing", "velocity"]

_Damping = Callable[[Array, Any, Any, Array], ArrayLike]


class Trajectory(NamedTuple):
    """A solution at the requested times. Times after a failure hold NaN.

    Attributes:
        ts: The times.
        x: The positions, as the problem's pytree with a leading time axis.
        v: The velocities, likewise.
        gap: f(x) - f_min, at least 0.
        energy: The gap plus ‖v‖² / 2.
        status: `CONVERGED` if the integrator reached the last time within its
            tolerances, `MAX_STEPS` if it ran out of steps, and otherwise `DIVERGED`.
    """

    ts: Array
    x: Any
    v: Any
    gap: Array
    energy: Array
    status: Array


def lyapunov() -> _Damping:
    """γ = √E, the paper's system (LD)."""
    return _lyapunov


def vanishing(a: ArrayLike = formulas.AVD_CONSTANT) -> _Damping:
    """γ = a/t, the limit of Nesterov's method (AVD). It needs t_0 > 0."""
    checks.check_number("a", a, least=0)
    return Partial(_vanishing, jnp.asarray(a))


def constant(gamma: ArrayLike) -> _Damping:
    """A fixed γ, the heavy ball with friction (HBF)."""
    checks.check_number("gamma", gamma, least=0)
    return Partial(_constant, jnp.asarray(gamma))


def velocity(p: ArrayLike) -> _Damping:
    """γ = ‖x'‖^p, the closed-loop damping that the paper builds on, for p > -1."""
    checks.check_number("p", p, least=-1, strict=True)
    return Partial(_velocity, jnp.asarray(p))


def _lyapunov(t: Array, x: Any, v: Any, energy: Array) -> Array:
    return formulas.damping(energy)


def _vanishing(a: Array, t: Array, x: Any, v: Any, energy: Array) -> Array:
    return a / t


def _constant(gamma: Array, t: Array, x: Any, v: Any, energy: Array) -> Array:
    return gamma


def _velocity(p: Array, t: Array, x: Any, v: Any, energy: Array) -> Array:
    # At rest the friction γ v is 0 for any finite γ, so 1 can stand in for the norm.
    squared = trees.squared_norm(v)
    return jnp.where(squared > 0, squared, 1) ** (p / 2)


@precision.highest()
def solve(
    problem: Problem,
    ts: ArrayLike,
    damping: _Damping = _lyapunov,
    *,
    v0: Any = None,
    rtol: float = 1e-8,
    atol: float = 1e-10,
    max_steps: int = 100_000,
) -> Trajectory:
    """Integrates x'' + γ x' + ∇f(x) = 0 with Diffrax's Dopri8. Needs the `ode` extra.

    It works under `jit` and `vmap`. A solve that fails sets its status and does not
    raise. So do invalid times, where they are traced and cannot be checked at once.

    Args:
        problem: The function and the start x(t_0).
        ts: The increasing times at which to report. The first is t_0.
        damping: `lyapunov()`, the default, or another function `(t, x, v, energy) -> γ`.
        v0: The velocity at t_0, shaped like the start. The default is 0.
        rtol: The relative tolerance of a step. It is raised to what the dtype can meet.
        atol: The absolute tolerance, likewise.
        max_steps: The most steps that the integrator may try.

    Returns:
        A `Trajectory`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import Problem, ode
        >>> spring = Problem(lambda x: x**2 / 2, x0=1.0)
        >>> path = ode.solve(spring, jnp.array([0.0, jnp.pi]), ode.constant(0.0))
        >>> print(f"{path.x[-1]:.3f} {path.energy[-1]:.3f}")
        -1.000 0.500
    """
    require("ode", "ode.solve")
    _check(problem)
    parts, args = inputs.start("The start x0", problem.x0), inputs.data(problem.args)
    x0, data = trees.widen(parts.arrays), jax.tree.map(jnp.asarray, args.arrays)
    dtype = trees.scalar_dtype(x0)
    # Diffrax's buffers lose an explicit sharding.
    x0, v0 = start = jax.tree.map(meshes.replicated, (x0, _first_velocity(v0, x0)))
    if not callable(damping):
        raise TypeError(
            "damping must be a function (t, x, v, energy) -> γ. For a fixed number, "
            "use ode.constant(gamma)."
        )
    checks.check_number("rtol", rtol, least=0)
    checks.check_number("atol", atol, least=0)
    ts, elapsed, valid = _times(ts, dtype, getattr(damping, "func", None) is _vanishing)
    loss = tracing.trace(
        lambda x: inputs.on_parts(problem.fn, parts, args)(x, data), x0
    )
    checks.check_loss("The loss", loss.returns)
    gamma = tracing.trace(
        lambda t, x, v, energy: damping(t, parts.whole(x), parts.whole(v), energy),
        *(ts[0], *start, ts[0]),
    )
    system = _Dynamics(
        loss=loss, damping=gamma, f_min=jnp.asarray(problem.f_min, float), t0=ts[0]
    )
    control = _Control(checks.check_count("max_steps", max_steps), rtol, atol)
    integrate: Any = functools.partial(tracing.compiled, _integrate)
    if tracing.hides_rules(system, start, elapsed):
        system = tracing.incomparable(system)
        integrate = precision.with_highest_gradient(integrate)
    x, v, gap, energy, status = integrate(system, start, elapsed, valid, control)
    return Trajectory(
        ts=ts, x=parts.whole(x), v=parts.whole(v), gap=gap, energy=energy, status=status
    )


class _Dynamics(NamedTuple):
    loss: Traced
    damping: Traced
    f_min: Array
    t0: Array
    speed_bound: Array | None = None  # squared; a motion under it has not blown up


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Control:
    max_steps: int = dataclasses.field(metadata={"static": True})
    rtol: float
    atol: float


def _integrate(
    system: _Dynamics, start: Any, elapsed: Array, valid: Array, control: _Control
) -> tuple[Any, ...]:
    diffrax, dtype = require("ode", "ode.solve"), elapsed.dtype
    limits = jnp.finfo(dtype)
    # With friction, the speed never exceeds what the first energy can give it.
    bound = 4 * _measure(system, *start)[1] + trees.squared_norm(start[0])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        diffrax.Dopri8(),
        # Time counts from t_0, so that a late start costs no precision.
        t0=elapsed[0],
        t1=elapsed[-1],
        dt0=None,
        y0=start,
        args=system._replace(speed_bound=bound),
        saveat=diffrax.SaveAt(ts=elapsed),
        stepsize_controller=diffrax.PIDController(
            rtol=jnp.maximum(control.rtol, 8 * limits.eps).astype(dtype),
            atol=jnp.maximum(control.atol, limits.eps**1.5).astype(dtype),
            dtmin=float(limits.eps) ** 3,
            force_dtmin=False,
        ),
        event=diffrax.Event(_has_blown_up),
        max_steps=control.max_steps,
        throw=False,
    )
    x, v = jax.tree.map(
        lambda leaf: jnp.where(valid & jnp.isfinite(leaf), leaf, jnp.nan), solution.ys
    )
    gap, energy = jax.vmap(_measure, in_axes=(None, 0, 0))(system, x, v)
    finished = solution.result == diffrax.RESULTS.successful
    status = jnp.select(
        [
            finished & jnp.isfinite(energy).all(),
            valid & (solution.result == diffrax.RESULTS.max_steps_reached),
        ],
        [jnp.int32(Status.CONVERGED), jnp.int32(Status.MAX_STEPS)],
        jnp.int32(Status.DIVERGED),
    )
    return x, v, gap, energy, status


def _measure(system: _Dynamics, x: Any, v: Any) -> tuple[Array, Array]:
    gap = formulas.gap(system.loss(x), system.f_min)
    energy = formulas.energy(gap, trees.squared_norm(v))
    return gap.astype(energy.dtype), energy


def _field(
    elapsed: Array, state: tuple[Any, Any], system: _Dynamics
) -> tuple[Any, Any]:
    x, v = state
    t = (system.t0 + elapsed).astype(system.t0.dtype)
    gamma = system.damping(t, x, v, _measure(system, x, v)[1])
    _, gradient = trees.value_and_gradient(system.loss.__call__, x)
    return v, trees.add_scaled(trees.scaled(-1.0, gradient), -gamma, v)


def _has_blown_up(t: Array, y: tuple[Any, Any], args: Any, **kwargs: Any) -> Array:
    """Whether the motion is not finite, or too fast for the floats near t to resolve."""
    x, v, a = map(trees.squared_norm, (y[0], *_field(t, y, args)))
    instant = (64 * jnp.finfo(x.dtype).eps * t) ** 2
    unresolved = (instant * v > x) & (instant * a > v)
    return ~jnp.isfinite(v + a) | (unresolved & (v > args.speed_bound))


def _check(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError("ode.solve needs a Problem(fn, x0), or problems.get(name).")
    if problem.x0 is None or problem.init is not None or problem.takes_key:
        raise ValueError(
            "ode.solve follows one fixed function from one start. Give the problem x0, "
            "and neither init nor takes_key."
        )
    if problem.has_state or problem.hyperparameters or problem.static:
        raise ValueError(
            "ode.solve follows one fixed function. Close it over its state, its "
            "hyperparameters and its static values, and give the problem none."
        )
    if problem.f_min is None:
        raise ValueError(
            "ode.solve needs f_min for the energy. Set it to the minimum or a lower bound."
        )
    checks.check_number("f_min", problem.f_min)


def _first_velocity(v0: Any, x0: Any) -> Any:
    if v0 is None:
        return optax.tree.zeros_like(x0)

    def like(x: Array | None, v: Any) -> Array | None:
        return x if x is None else jnp.broadcast_to(jnp.asarray(v, x.dtype), x.shape)

    try:
        return jax.tree.map(like, x0, v0, is_leaf=lambda x: x is None)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"v0 must have the structure and shapes of x0. {error}"
        ) from None


def _times(ts: Any, dtype: jnp.dtype, singular: bool) -> tuple[Array, Array, Array]:
    """The times, those that have passed since t_0, and whether they can be used."""
    concrete = all(map(checks.is_concrete, jax.tree.leaves(ts)))
    xp: Any = np if concrete else jnp
    ts = xp.asarray(ts)
    if ts.ndim != 1 or len(ts) < 2:
        raise ValueError(
            f"ts must be a 1-D array of t_0 and later times, but has shape {ts.shape}."
        )
    with np.errstate(invalid="ignore"):
        elapsed = (ts - ts[0]).astype(dtype)
        increasing = xp.all(xp.diff(elapsed) > 0) & xp.isfinite(elapsed[-1])
    defined = (ts[0] > 0) | (not singular)
    if concrete and not increasing:
        raise ValueError(
            "ts must be finite and strictly increasing. Sort them, without repeats."
        )
    if concrete and not defined:
        raise ValueError(
            f"The damping a/t needs t_0 > 0, but ts[0] is {ts[0]:g}. Start later, at "
            "t_0 = 1 for example."
        )
    valid = jnp.asarray(increasing & defined)
    stand_in = jnp.linspace(0, 1, len(ts), dtype=dtype)
    return jnp.asarray(ts, dtype), jnp.where(valid, elapsed, stand_in), valid
