"""What the arguments of a sweep require of each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._results.runs import RESERVED
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.methods import Method
from optax_lydia._sweep.planning.traced_problem import TracedProblem

# A gradient costs about this many evaluations of the loss.
_GRADIENT_COST = 3


def check_step_sizes(sizes: np.ndarray, problems: list[TracedProblem]) -> None:
    if sizes.min() <= 0:
        raise ValueError(
            f"Step sizes must be positive, but step_sizes has {sizes.min():g}. Remove it."
        )
    for limits in (np.finfo(problem.dtype) for problem in problems):
        if sizes.min() < float(limits.tiny) or sizes.max() > float(limits.max):
            raise ValueError(
                f"Step sizes must lie between {limits.tiny:.1e} and {limits.max:.1e} in "
                f"{limits.dtype}. Narrow step_sizes."
            )


def check_grid(
    grid: dict[str, Axis], methods: dict[str, Method], problems: list[TracedProblem]
) -> None:
    metrics = (name for problem in problems for name in problem.metric_names)
    taken = {*RESERVED, *metrics}
    for name in grid:
        if name in taken:
            raise ValueError(
                f"The grid cannot vary {name!r}, because the result uses that name. "
                "Wrap the factory in a function that calls the argument something else."
            )
        losses = [problem.label for problem in problems if name in problem.defaults]
        factories = [label for label, method in methods.items() if method.names(name)]
        if losses and factories:
            raise ValueError(
                f"The grid varies {name!r}, which both the loss of {losses[0]!r} and the "
                f"method {factories[0]!r} take. Give the loss's hyperparameter another name."
            )
        if not (losses or any(method.takes(name) for method in methods.values())):
            raise ValueError(
                f"The grid varies {name!r}, but none of the methods "
                f"({', '.join(methods)}) has such an argument after the step size, and no "
                "problem has it among its hyperparameters. Check its spelling, or add a "
                "method that takes it."
            )


def check_factories(
    methods: dict[str, Method], sizes: np.ndarray, grid: dict[str, Axis]
) -> None:
    """Builds with the extreme values, since a factory cannot check traced ones."""
    for label, method in methods.items():
        for pick in (np.argmin, np.argmax) if grid else (np.argmin,):
            values = {
                name: axis.values[pick(axis.labels)]
                for name, axis in grid.items()
                if method.takes(name)
            }
            try:
                method.build(float(sizes[pick(sizes)]), 0.0, values)
            except Exception as error:  # The user's factory can fail in any way.
                raise ValueError(
                    f"Cannot build the method {label!r}: {type(error).__name__}: {error}"
                ) from error


def check_ranking(
    lowest: Any, highest: Any, problems: list[TracedProblem], varied: Mapping[str, Axis]
) -> None:
    if lowest is not None and highest is not None:
        raise ValueError(
            "Runs are ranked by one value. Give lowest or highest, not both."
        )
    argument, name = ("highest", highest) if lowest is None else ("lowest", lowest)
    for problem in problems:
        own = [key for key in varied if key in problem.defaults]
        if own and name in (None, "loss"):
            raise ValueError(
                f"The grid varies {own[0]!r}, so the losses of {problem.label!r} cannot be "
                "compared. Give the problem metrics, and rank by one with lowest or highest."
            )
        if name is not None and name not in (known := [*problem.metric_names, "loss"]):
            error = checks.unknown_name("metric", name, known)
            raise ValueError(f"{argument} does not fit {problem.label!r}. {error}")


def check_randomness(problems: list[TracedProblem]) -> None:
    works = (problem.work for problem in problems)
    if not any(work.batch_size or work.takes_key or work.init for work in works):
        raise ValueError(
            "Nothing here depends on a seed. Set a batch_size, give the problem init or "
            "takes_key, or drop seeds."
        )


def warn_of_costly_records(
    problem: TracedProblem, records: int, num_steps: int
) -> None:
    work = problem.work
    if work.batch_size is None or work.averaged:
        return
    rows = batches.count_rows(work.data)
    training = _GRADIENT_COST * num_steps * work.batch_size
    if records > 2 and records * rows > training:
        checks.warn(
            f"The {records} records of {problem.label!r}, each on all {rows:,} rows, cost "
            f"about {records * rows / training:.1f} times as much as its training. Lower "
            "record, or give the problem metrics, so that its loss comes from the "
            "minibatches."
        )
