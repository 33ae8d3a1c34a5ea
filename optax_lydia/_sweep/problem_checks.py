"""Checking a problem at its start, and readying it for the kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia import problems as catalog
from optax_lydia._base import checks, trees
from optax_lydia._results.ranking import rounding_floor
from optax_lydia._sweep import batches
from optax_lydia.problems import Problem


def check_problem(
    label: str, problem: Any, batch_size: int | None, sizes: np.ndarray
) -> tuple[Problem, float]:
    """The problem in the form that the kernel takes, and its first gap."""
    if isinstance(problem, str):
        problem = catalog.get(problem)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"A problem must be a Problem or a built-in name, but {label!r} is a "
            f"{type(problem).__name__}. Wrap a function as Problem(fn, x0)."
        )
    fn, args = checks.hashable(problem.fn), checks.check_args(problem.args)
    x0 = checks.float_tree(f"The start x0 of {label!r}", problem.x0)
    checks.check_number(f"f_min of {label!r}", problem.f_min)
    f_min, dtype = float(problem.f_min), trees.scalar_dtype(x0)
    limits = np.finfo(dtype)
    if sizes.min() < float(limits.tiny) or sizes.max() > float(limits.max):
        raise ValueError(
            f"Step sizes must lie between {limits.tiny:.1e} and {limits.max:.1e} in "
            f"{dtype}. Narrow step_sizes."
        )
    try:
        args = jax.tree.map(jnp.asarray, args)
        first = _loss(fn, x0, args)
    except Exception as error:  # The user's function can fail in any way.
        raise ValueError(
            f"Cannot evaluate the loss of {label!r} as fn(x0, *args) under jax.jit: "
            f"{type(error).__name__}: {error}"
        ) from error
    checks.check_loss(f"The loss of {label!r}", first)
    value = float(first)
    if not math.isfinite(value):
        raise ValueError(
            f"The loss of {label!r} is not finite at the start: it is {value}. Choose "
            "an x0 inside the function's domain, and check the data for NaN."
        )
    if f_min - value > rounding_floor(f_min, dtype):
        raise ValueError(
            f"f_min = {f_min:g} of {label!r} is above its first loss, {value:g}. Set "
            "f_min to the minimum, or to a lower bound."
        )
    if batch_size is not None:
        _check_rows(label, args, batch_size)
    gap = max(value - float(dtype.type(f_min)), 0.0)
    return Problem(fn, x0, f_min, label, args), gap


@functools.partial(jax.jit, static_argnums=0)
def _loss(fn: Callable[..., Any], x0: Any, args: Any) -> Any:
    return fn(x0, *args)


def _check_rows(label: str, args: Any, batch_size: int) -> None:
    rows = batches.count_rows(args)
    if len(rows) != 1:
        found = f"arrays of lengths {sorted(rows)}" if rows else "no arrays"
        raise ValueError(
            f"A batch_size draws rows from the arrays in args, but {label!r} has {found} "
            "there. Put the data in args, with one row for each example."
        )
    if batch_size > min(rows):
        raise ValueError(
            f"batch_size = {batch_size} is more than the {min(rows)} rows of {label!r}. "
            "Lower it, or drop it to use all rows."
        )
