"""The schedule that multiplies the step sizes of a sweep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import checks, tracing
from optax_lydia._base.tracing import Traced


def warmup_decay(num_steps: int) -> optax.Schedule:
    """A schedule that rises from 0 to 1 in 5% of the steps, and then falls to 0."""
    rise = round(0.05 * num_steps)
    fall = optax.linear_schedule(1.0, 0.0, num_steps - rise)
    if rise == 0:
        return fall
    return optax.join_schedules([optax.linear_schedule(0.0, 1.0, rise), fall], [rise])


NAMED = {"warmup_decay": warmup_decay}
_COMPARED_STEPS = 64


def traced(schedule: Any, num_steps: int) -> Traced | None:
    """A name or a function of the step, as it is now."""
    if schedule is None:
        return None
    if isinstance(schedule, str):
        if schedule not in NAMED:
            error = checks.unknown_name("schedule", schedule, NAMED)
            raise ValueError(f"{error} Or give any Optax schedule.")
        schedule = NAMED[schedule](num_steps)
    try:
        factor = tracing.trace(
            lambda step: jnp.asarray(schedule(step)), np.int32(0), differentiated=False
        )
    except Exception as error:  # The user's function can fail in any way.
        raise ValueError(
            "schedule must be 'warmup_decay' or a function from the step to a factor, "
            f"which jax.jit can trace. {type(error).__name__}: {error}"
        ) from error
    checks.check_scalar("The schedule's value", factor.returns)
    return factor


def factors(schedule: Any, num_steps: int) -> list[float] | None:
    """Some values of a schedule that has no name, by which `merge` can compare it."""
    if not callable(schedule):
        return None
    steps = np.linspace(0, max(num_steps - 1, 0), _COMPARED_STEPS).astype(np.int32)
    return np.asarray(jax.vmap(schedule)(steps), float).tolist()


def label(schedule: Any) -> str | None:
    """What the result says of it."""
    return schedule if schedule is None or isinstance(schedule, str) else "custom"
