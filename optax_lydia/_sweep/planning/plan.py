"""The arguments of a sweep, checked before any program is compiled."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._results.runs import RESERVED
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.planning import axes, schedules
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.first_loss import first_loss
from optax_lydia._sweep.planning.methods import Factory, Method, resolve
from optax_lydia._sweep.planning.traced_method import Variant, variants
from optax_lydia._sweep.planning.traced_problem import TracedProblem, prepare
from optax_lydia.problems import Problem

Problems = Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str]
Methods = str | Iterable[str | Factory] | Mapping[str, str | Factory]

# A gradient costs about this many evaluations of the loss.
_GRADIENT_COST = 3


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sweep that can run."""

    problems: list[TracedProblem]
    methods: dict[str, Method]
    variants: list[list[list[Variant]]]  # for each problem and method
    first_loss: np.ndarray  # problem x seed
    step_sizes: np.ndarray
    grid: dict[str, Axis]
    seeds: np.ndarray | None
    steps: np.ndarray
    max_memory: int | None
    settings: dict[str, Any]  # as the result reports them

    @property
    def run_seeds(self) -> np.ndarray:
        """The seeds that are run, also where the result has no axis for them."""
        return _or_seed_0(self.seeds)

    @property
    def measured_steps(self) -> np.ndarray:
        """The recorded steps and the last one, which decides the status."""
        return np.union1d(self.steps, self.settings["num_steps"]).astype(np.int32)

    def own_axes(self, method: Method) -> tuple[int, ...]:
        """The step sizes and the grid, with length 1 for an argument that it lacks."""
        sizes = (
            len(axis.values) if method.takes(name) else 1
            for name, axis in self.grid.items()
        )
        return (len(self.step_sizes), *sizes)


def make_plan(
    problems: Problems,
    step_sizes: Any,
    *,
    methods: Methods,
    num_steps: int,
    record: Any = None,
    tol: float = 0.0,
    grid: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    seeds: int | Iterable[int] | None = None,
    max_memory: int | None = None,
    schedule: Any = None,
    lowest: str | None = None,
    highest: str | None = None,
) -> Plan:
    """Checks the arguments of `sweep`, the cheap ones first."""
    num_steps = checks.check_count("num_steps", num_steps)
    checks.check_number("tol", tol, least=0)
    if max_memory is not None:
        checks.check_number("max_memory", float(max_memory), least=1)
    if batch_size is not None:
        batch_size = checks.check_count("batch_size", batch_size)
    sizes = axes.numbers("step_sizes", step_sizes)
    values = {name: axes.grid_axis(name, given) for name, given in (grid or {}).items()}
    chosen = {
        label: resolve(method)
        for label, method in axes.labelled("methods", methods).items()
    }
    factor = schedules.traced(schedule, num_steps)
    ready = [
        prepare(label, problem, batch_size, factor)
        for label, problem in axes.labelled("problems", problems).items()
    ]
    _check_step_sizes(sizes, ready)
    _check_grid(values, chosen, ready)
    _check_factories(chosen, sizes, values)
    _check_ranking(lowest, highest, ready)

    if record is None:
        record = axes.default_record(num_steps, all(p.work.metrics for p in ready))
    record, seeds = axes.listed(record), axes.listed(seeds)
    runs = (
        len(ready)
        * len(chosen)
        * len(sizes)
        * (1 if seeds is None else axes.count(seeds))
    )
    axes.check_result_size(
        runs * math.prod(len(axis.values) for axis in values.values()),
        min(axes.count(record), num_steps + 1),
        curves=3 + len({name for problem in ready for name in problem.metric_names}),
    )
    steps, seed_list = axes.recorded_steps(record, num_steps), axes.seed_list(seeds)
    if seeds is not None:
        _check_randomness(ready)

    def programs(problem: TracedProblem, may_tune: bool = True) -> list[list[Variant]]:
        return [
            variants(name, method, problem, sizes, values, may_tune)
            for name, method in chosen.items()
        ]

    traced = [programs(problem) for problem in ready]
    first = np.array([first_loss(problem, _or_seed_0(seed_list)) for problem in ready])
    for i, problem in enumerate(ready):
        _warn_of_costly_records(problem, len(steps), num_steps)
        gap = first[i].min() - float(problem.work.f_min)
        if problem.f_min is not None and gap <= np.finfo(problem.dtype).tiny:
            traced[i] = programs(problem, may_tune=False)
    settings = {
        "num_steps": num_steps,
        "tol": float(tol),
        "batch_size": batch_size,
        "schedule": schedules.label(schedule),
        "lowest": lowest,
        "highest": highest,
        "varied": {
            label: list(filter(method.takes, values))
            for label, method in chosen.items()
        },
    }
    limit = None if max_memory is None else int(max_memory)
    return Plan(
        ready, chosen, traced, first, sizes, values, seed_list, steps, limit, settings
    )


def _or_seed_0(seeds: np.ndarray | None) -> np.ndarray:
    return np.zeros(1, np.int32) if seeds is None else seeds


def _check_step_sizes(sizes: np.ndarray, problems: list[TracedProblem]) -> None:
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


def _check_grid(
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
        if not any(method.takes(name) for method in methods.values()):
            raise ValueError(
                f"The grid varies {name!r}, but none of the methods "
                f"({', '.join(methods)}) has such an argument after the step size. "
                "Check its spelling, or add a method that takes it."
            )


def _check_factories(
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


def _check_ranking(lowest: Any, highest: Any, problems: list[TracedProblem]) -> None:
    if lowest is not None and highest is not None:
        raise ValueError(
            "Runs are ranked by one value. Give lowest or highest, not both."
        )
    argument, name = ("highest", highest) if lowest is None else ("lowest", lowest)
    for problem in () if name is None else problems:
        if name not in (known := [*problem.metric_names, "loss"]):
            error = checks.unknown_name("metric", name, known)
            raise ValueError(f"{argument} does not fit {problem.label!r}. {error}")


def _check_randomness(problems: list[TracedProblem]) -> None:
    works = (problem.work for problem in problems)
    if not any(work.batch_size or work.takes_key or work.init for work in works):
        raise ValueError(
            "Nothing here depends on a seed. Set a batch_size, give the problem init or "
            "takes_key, or drop seeds."
        )


def _warn_of_costly_records(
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
