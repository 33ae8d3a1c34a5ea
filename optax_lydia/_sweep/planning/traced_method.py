"""The programs of one method on one problem: one for each value that cannot be traced."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._sweep.kernel import steppers
from optax_lydia._sweep.kernel.steppers import Run, Stepper
from optax_lydia._sweep.planning.axes import Space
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
    space: Space,
    may_tune: bool = True,
) -> list[Variant]:
    """Traces the method, with as few of the grid's arguments fixed as will work."""
    space = space.of(method, problem.defaults)
    grid = {key: axis for key, axis in space.arguments.items() if method.takes(key)}
    if method.f_min_as and problem.f_min is None and method.f_min_as not in grid:
        raise ValueError(
            f"The method {name!r} needs the minimum, but f_min of {problem.label!r} is "
            "None. Set f_min to a lower bound, or use lydia_free or lydia_adam."
        )
    if method.tuned and may_tune and not grid and _is_plain(problem):
        sizes = space.step_sizes.astype(problem.dtype)
        return [Variant(method.tuned, np.arange(len(sizes)), Run(sizes, {}, {}))]

    def attempt(traced: Sequence[str]) -> list[Variant] | Exception:
        try:
            return _split(method, problem, space, traced)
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
    varies = work.batch_size or work.takes_key or work.schedule
    return not (varies or problem.frame.has_state or problem.defaults) and all(
        leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x)
    )


def _split(
    method: Method, problem: TracedProblem, space: Space, traced: Sequence[str]
) -> list[Variant]:
    def column(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, space.shape).ravel()

    at, labels = space.positions(), space.labels()
    settings = Run(
        column(space.step_sizes[at["step_size"]]).astype(problem.dtype),
        {key: column(labels[key]).astype(problem.dtype) for key in traced},
        jax.tree.map(column, problem.hyperparameters(labels)),
    )
    example = jax.tree.map(lambda values: values[0], settings)
    keys = [key for key in space.arguments if method.takes(key) and key not in traced]
    choices = np.array([column(at[key]) for key in keys], int)
    choices = choices.reshape(len(keys), len(settings.step_size)).T

    def variant(choice: np.ndarray) -> Variant:
        pairs = zip(keys, choice, strict=True)
        fixed = {key: space.arguments[key].values[i] for key, i in pairs}

        def build(step_size: Any, f_min: Any, values: dict[str, Any]) -> Any:
            return method.build(step_size, f_min, {**fixed, **values})

        stepper = steppers.general(
            build, method.gets_value_fn, example, problem.x, problem.moment
        )
        return Variant(
            stepper, np.flatnonzero((choices == choice).all(axis=1)), settings
        )

    return list(map(variant, np.unique(choices, axis=0) if keys else choices[:1]))
