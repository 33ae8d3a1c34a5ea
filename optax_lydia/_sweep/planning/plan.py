"""The arguments of a sweep, checked before any program is compiled."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks, meshes
from optax_lydia._sweep.planning import axes, requirements, schedules
from optax_lydia._sweep.planning.axes import Axis, Space
from optax_lydia._sweep.planning.first_loss import first_loss
from optax_lydia._sweep.planning.methods import Factory, Method, resolve
from optax_lydia._sweep.planning.traced_method import Variant, variants
from optax_lydia._sweep.planning.traced_problem import TracedProblem, prepare
from optax_lydia._sweep.planning.trials import Range, draw
from optax_lydia.problems import Problem

Problems = Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str]
Methods = str | Iterable[str | Factory] | Mapping[str, str | Factory]

# The shares of the steps after which pruning halves the field.
_RUNGS = (0.1, 0.2, 0.4)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sweep that can run."""

    problems: list[TracedProblem]
    methods: dict[str, Method]
    variants: list[list[list[Variant]]]  # for each problem and method
    first_loss: list[np.ndarray]  # for each problem; it broadcasts to its runs x seeds
    space: Space
    seeds: np.ndarray | None
    steps: np.ndarray
    max_memory: int | None
    settings: dict[str, Any]  # as the result reports them

    @property
    def run_seeds(self) -> np.ndarray:
        """The seeds that are run, also where the result has no axis for them."""
        return _or_seed_0(self.seeds)

    @property
    def rungs(self) -> list[int]:
        """The steps after which runs are pruned."""
        last = self.settings["num_steps"]
        steps = {round(share * last) for share in _RUNGS if self.settings["prune"]}
        return sorted(steps - {0, last})

    @property
    def measured_steps(self) -> np.ndarray:
        """The recorded steps, and those at which runs are judged."""
        judged = [*self.rungs, self.settings["num_steps"]]
        return np.union1d(self.steps, judged).astype(np.int32)

    def own_space(self, problem: int, method: int) -> Space:
        """The settings that differ for one method on one problem."""
        chosen = list(self.methods.values())[method]
        return self.space.of(chosen, self.problems[problem].defaults)


# A sweep's runs are never sharded, and its programs must not depend on the devices.
@meshes.unsharded()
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
    trials: int | None = None,
    prune: bool = False,
    early_stopping: bool = False,
) -> Plan:
    """Checks the arguments of `sweep`, the cheap ones first."""
    num_steps = checks.check_count("num_steps", num_steps)
    checks.check_number("tol", tol, least=0)
    if max_memory is not None:
        checks.check_number("max_memory", float(max_memory), least=1)
    if batch_size is not None:
        batch_size = checks.check_count("batch_size", batch_size)
    space, ranges = _space(step_sizes, grid or {}, trials)
    chosen = {
        label: resolve(method)
        for label, method in axes.labelled("methods", methods).items()
    }
    factor = schedules.traced(schedule, num_steps)
    traced = [
        prepare(label, problem, batch_size, factor, space.arguments)
        for label, problem in axes.labelled("problems", problems).items()
    ]
    of_losses = {
        p.label: [n for n in space.arguments if n in p.defaults] for p in traced
    }
    taken = frozenset(name for names in of_losses.values() for name in names)
    chosen = {label: m._replace(leaves_out=taken) for label, m in chosen.items()}
    requirements.check_step_sizes(space.step_sizes, traced)
    requirements.check_grid(space.arguments, chosen, traced)
    requirements.check_factories(chosen, space.step_sizes, space.arguments)
    requirements.check_ranking(lowest, highest, traced, space.arguments)

    if record is None:
        record = axes.default_record(num_steps, all(p.work.metrics for p in traced))
    record, seeds = axes.listed(record), axes.listed(seeds)
    repeats = 1 if seeds is None else axes.count(seeds)
    axes.check_result_size(
        len(traced) * len(chosen) * math.prod(space.shape) * repeats,
        min(axes.count(record), num_steps + 1),
        curves=3 + len({name for problem in traced for name in problem.metric_names}),
    )
    steps, seed_list = axes.recorded_steps(record, num_steps), axes.seed_list(seeds)
    if seeds is not None:
        requirements.check_randomness(traced)

    def programs(problem: TracedProblem, may_tune: bool = True) -> list[list[Variant]]:
        return [
            variants(name, method, problem, space, may_tune)
            for name, method in chosen.items()
        ]

    found = [programs(problem) for problem in traced]
    first = [first_loss(p, space.labels(), _or_seed_0(seed_list)) for p in traced]
    for i, problem in enumerate(traced):
        requirements.warn_of_costly_records(problem, len(steps), num_steps)
        gap = np.nanmin(first[i]) - float(problem.work.f_min)
        if problem.f_min is not None and gap <= np.finfo(problem.dtype).tiny:
            found[i] = programs(problem, may_tune=False)
    settings = {
        "num_steps": num_steps,
        "tol": float(tol),
        "batch_size": batch_size,
        "schedule": schedules.label(schedule),
        "lowest": lowest,
        "highest": highest,
        "prune": bool(prune),
        "early_stopping": bool(early_stopping),
        "ranges": {
            name: [float(r.low), float(r.high), bool(r.log)]
            for name, r in ranges.items()
        },
        "hyperparameters": of_losses,
        "varied": {
            label: list(filter(method.takes, space.arguments))
            for label, method in chosen.items()
        },
    }
    limit = None if max_memory is None else int(max_memory)
    return Plan(traced, chosen, found, first, space, seed_list, steps, limit, settings)


def _space(
    step_sizes: Any, grid: Mapping[str, Any], trials: Any
) -> tuple[Space, dict[str, Range]]:
    """The settings to run, and the ranges that some were drawn from."""
    given = [("step_size", step_sizes), *grid.items()]
    ranges = {name: values for name, values in given if isinstance(values, Range)}
    drawn = draw(ranges, trials)
    if isinstance(step_sizes, Range):
        sizes = drawn["step_size"]
    else:
        sizes = axes.numbers("step_sizes", step_sizes)
        sizes = np.resize(sizes, int(trials)) if drawn else sizes
    listed = {n: axes.grid_axis(n, v) for n, v in grid.items() if n not in ranges}
    sampled = {n: Axis(drawn[n].tolist(), drawn[n]) for n in grid if n in ranges}
    return Space(sizes, listed, sampled), ranges


def _or_seed_0(seeds: np.ndarray | None) -> np.ndarray:
    return np.zeros(1, np.int32) if seeds is None else seeds
