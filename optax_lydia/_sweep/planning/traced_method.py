"""The programs of one method on one problem: one for each value that cannot be traced."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._sweep.kernel import steppers
from optax_lydia._sweep.kernel.steppers import Run, Stepper
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.methods import Method
from optax_lydia._sweep.planning.traced_problem import TracedProblem


class Variant(NamedTuple):
    """Runs that share a program."""

    stepper: Stepper
    runs: np.ndarray  # indices into the flattened step sizes and grid of the method
    settings: Run  # the traced values, for all such indices


def variants(
    name: str,
    method: Method,
    problem: TracedProblem,
    step_sizes: np.ndarray,
    grid: Mapping[str, Axis],
    may_tune: bool = True,
) -> list[Variant]:
    """Traces the method, with as few of the grid's arguments fixed as will work."""
    grid = {key: axis for key, axis in grid.items() if method.takes(key)}
    if method.f_min_as and problem.f_min is None and method.f_min_as not in grid:
        raise ValueError(
            f"The method {name!r} needs the minimum, but f_min of {problem.label!r} is "
            "None. Set f_min to a lower bound, or use lydia_free or lydia_adam."
        )
    if method.tuned and may_tune and not grid and _is_plain(problem):
        sizes = step_sizes.astype(problem.dtype)
        return [Variant(method.tuned, np.arange(len(sizes)), Run(sizes, {}))]

    def attempt(traced: Sequence[str]) -> list[Variant] | Exception:
        try:
            return _split(method, problem, step_sizes, grid, traced)
        except Exception as error:  # The user's factory can fail in any way.
            return error

    numeric = [key for key, axis in grid.items() if axis.is_numeric]
    for count in range(len(numeric), -1, -1):
        for traced in itertools.combinations(numeric, count):
            if not isinstance(found := attempt(traced), Exception):
                return found
    assert isinstance(found, Exception)
    raise ValueError(
        f"Cannot run the method {name!r} on {problem.label!r} with a traced step size: "
        f"{type(found).__name__}: {found}"
    ) from found


def _is_plain(problem: TracedProblem) -> bool:
    work = problem.work
    return not (work.batch_size or work.takes_key or work.schedule) and all(
        leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x)
    )


def _split(
    method: Method,
    problem: TracedProblem,
    step_sizes: np.ndarray,
    grid: Mapping[str, Axis],
    traced: Sequence[str],
) -> list[Variant]:
    shape = (len(step_sizes), *(len(axis.values) for axis in grid.values()))
    size, *others = np.unravel_index(np.arange(math.prod(shape)), shape)
    position = dict(zip(grid, others, strict=True))
    settings = Run(
        step_sizes[size].astype(problem.dtype),
        {key: grid[key].labels[position[key]].astype(problem.dtype) for key in traced},
    )
    example = jax.tree.map(lambda column: column[0], settings)

    def variant(choice: dict[str, int]) -> Variant:
        fixed = {key: grid[key].values[i] for key, i in choice.items()}

        def build(step_size: Any, f_min: Any, values: dict[str, Any]) -> Any:
            return method.build(step_size, f_min, {**fixed, **values})

        stepper = steppers.general(
            build, method.gets_value_fn, example, problem.x, problem.moment
        )
        chosen = np.ones(len(size), bool)
        for key, i in choice.items():
            chosen &= position[key] == i
        return Variant(stepper, np.flatnonzero(chosen), settings)

    keys = [key for key in grid if key not in traced]
    choices = itertools.product(*(range(len(grid[key].values)) for key in keys))
    return [variant(dict(zip(keys, choice, strict=True))) for choice in choices]
