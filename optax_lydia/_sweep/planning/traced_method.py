"""The programs of one method on one problem: one for each value that cannot be traced."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._sweep.kernel import steppers
from optax_lydia._sweep.kernel.steppers import Run, Stepper
from optax_lydia._sweep.planning.memo import Memo, once
from optax_lydia._sweep.planning.methods import Method
from optax_lydia._sweep.planning.space import SearchSpace
from optax_lydia._sweep.planning.traced_problem import TracedProblem


class Variant(NamedTuple):
    """Runs that share a program."""

    problem: TracedProblem
    stepper: Stepper
    runs: np.ndarray  # indices into the flattened step sizes and grid of the method
    settings: Run  # the traced values, for all such indices


def variants(
    name: str,
    method: Method,
    problem: TracedProblem,
    space: SearchSpace,
    watch: tuple[str, ...],
    memo: Memo,
) -> list[Variant]:
    """Traces the method, with as few of the grid's arguments fixed as will work."""
    grid = {key: axis for key, axis in space.arguments.items() if method.takes(key)}
    if method.f_min_as and problem.f_min is None and method.f_min_as not in grid:
        raise ValueError(
            f"The method {name!r} needs the minimum, but f_min of {problem.label!r} is "
            "None. Set f_min to a lower bound, or use lydia_free or lydia_adam."
        )
    if method.tuned and not (grid or watch) and _is_plain(problem):
        runs = np.flatnonzero(_column(space.where(problem.combination), space))
        return [
            Variant(
                problem=problem,
                stepper=method.tuned,
                runs=runs,
                settings=_settings(method, problem, space),
            )
        ]

    numeric = [key for key, axis in grid.items() if axis.is_numeric]
    for count in range(len(numeric), -1, -1):
        for traced in itertools.combinations(numeric, count):
            try:
                return _split(name, method, problem, space, traced, watch, memo)
            except Exception as error:  # The user's factory can fail in any way.
                failure = error
    how = " with a traced step size" if method.has_step_size else ""
    raise ValueError(
        f"Cannot run the method {name!r} on {problem.label!r}{how}: "
        f"{type(failure).__name__}: {failure}"
    ) from failure


def _is_plain(problem: TracedProblem) -> bool:
    work = problem.work
    varies = work.batch_size or work.takes_key or work.schedule
    return not (varies or problem.template.has_state or problem.defaults) and all(
        leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x)
    )


def _column(values: np.ndarray, space: SearchSpace) -> np.ndarray:
    return np.broadcast_to(values, space.shape).ravel()


def _settings(
    method: Method,
    problem: TracedProblem,
    space: SearchSpace,
    traced: Sequence[str] = (),
) -> Run:
    """The kernel's energy needs a step size, so a method without one gets 1."""
    sizes, labels = np.array(1.0), space.labels()
    if method.has_step_size:
        sizes = space.step_sizes[space.positions()["step_size"]]
    settings = Run(
        sizes.astype(problem.dtype),
        {key: labels[key].astype(problem.dtype) for key in traced},
        problem.hyperparameters(labels),
    )
    return jax.tree.map(lambda values: _column(values, space), settings)


def _split(
    name: str,
    method: Method,
    problem: TracedProblem,
    space: SearchSpace,
    traced: Sequence[str],
    watch: tuple[str, ...],
    memo: Memo,
) -> list[Variant]:
    """One variant for each set of values of the arguments that are not traced."""
    settings = _settings(method, problem, space, traced)
    example = jax.tree.map(lambda values: values[0], settings)
    keys = [key for key in space.arguments if method.takes(key) and key not in traced]
    found = []
    for combination in space.combinations(keys):
        where = space.where(combination | problem.combination)
        if not where.any():
            continue
        key = (name, problem.label, space.key(combination | problem.combination))
        fixed = space.values(combination)
        stepper = once(memo, key, _stepper, method, problem, fixed, example, watch)
        runs = np.flatnonzero(_column(where, space))
        found.append(
            Variant(problem=problem, stepper=stepper, runs=runs, settings=settings)
        )
    return found


def _stepper(
    method: Method,
    problem: TracedProblem,
    fixed: dict[str, Any],
    example: Run,
    watch: tuple[str, ...],
) -> Stepper:
    def build(step_size: Any, f_min: Any, traced: dict[str, Any]) -> Any:
        return method.build(step_size, f_min, fixed | traced)

    stepper = steppers.general(
        build, method.gets_value_fn, example, problem.x, problem.context, watch
    )
    if method.has_step_size and problem.work.schedule is not None:
        steppers.check_schedule(stepper)
    return stepper
