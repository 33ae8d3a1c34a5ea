"""What a sweep is: its arguments, checked and traced before any step is compiled."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import meshes
from optax_lydia._sweep import requirements
from optax_lydia._sweep.methods.method import Factory, Method, resolve
from optax_lydia._sweep.methods.variants import Variants
from optax_lydia._sweep.problem import grouping
from optax_lydia._sweep.problem.first_loss import FirstLosses
from optax_lydia._sweep.problem.problem import TracedProblem
from optax_lydia._sweep.problem.tracer import Tracer
from optax_lydia._sweep.settings import sampling, schedules
from optax_lydia._sweep.settings.options import Options, check_result_size, labelled
from optax_lydia._sweep.settings.sampling import Distribution, Draw, Range
from optax_lydia._sweep.settings.space import Settings, Space, groups, listed
from optax_lydia.problems import Problem

Problems = Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str]
Methods = str | Iterable[str | Factory] | Mapping[str, str | Factory]
Pair = tuple[int, int]  # the indices of a problem and a method

# The shares of the steps after which the worse half of the runs stops.
HALVINGS = (0.1, 0.2, 0.4)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked arguments of a sweep. How far its runs are is in the `Table`."""

    options: Options
    problems: list[TracedProblem]
    methods: dict[str, Method]
    space: Space  # For a study it holds one trial, as an example.
    distributions: dict[str, Distribution]  # of the arguments that are sampled
    seeds: np.ndarray
    steps: np.ndarray  # those that the result shows
    finer_steps: np.ndarray  # those that only count the steps to the tolerance
    rungs: list[int]  # the steps after which runs may be pruned
    variants: Variants
    first_losses: FirstLosses

    @functools.cached_property
    def scored_steps(self) -> np.ndarray:
        """The recorded steps, and those at which runs are ranked."""
        return np.union1d(self.steps, [*self.rungs, self.options.num_steps])

    @functools.cached_property
    def measured_steps(self) -> np.ndarray:
        """All at which the table has a record."""
        return np.union1d(self.scored_steps, self.finer_steps).astype(np.int32)

    @property
    def pairs(self) -> list[Pair]:
        """Each method on each problem, in the order in which they run."""
        return [(i, j) for i, j in np.ndindex(len(self.problems), len(self.methods))]

    @functools.cached_property
    def metric_names(self) -> list[str]:
        """The metrics of all problems, and then the watched values."""
        metrics = (
            name for problem in self.problems for name in problem.first.metric_names
        )
        return [*dict.fromkeys(metrics), *self.options.watch]

    @property
    def ranges(self) -> dict[str, list[Any]]:
        """Each range's low, high and log, as files hold them."""
        return {
            name: [float(given.low), float(given.high), bool(given.log)]
            for name, given in self.distributions.items()
            if isinstance(given, Range)
        }

    def varied(self, pair: Pair) -> set[str]:
        """The arguments that change one method's runs on one problem."""
        method = list(self.methods.values())[pair[1]]
        names = {
            *self.problems[pair[0]].varied,
            *filter(method.takes, self.space.arguments),
        }
        return names | {"step_size"} if method.has_step_size else names

    def assign(self, pair: Pair, settings: Settings) -> np.ndarray:
        """The number of each setting's variant."""
        label, method = list(self.methods.items())[pair[1]]
        return self.variants.assign(self.problems[pair[0]], label, method, settings)

    def first_loss(
        self, assigned: list[tuple[Settings, np.ndarray]]
    ) -> list[np.ndarray]:
        """The first losses as settings x seeds, for settings with their variants' numbers."""
        parts = [
            (i, places, numbers[places[0]])
            for i, (_, numbers) in enumerate(assigned)
            for places in groups(len(numbers), [numbers])
        ]
        found = self.first_losses.of(
            (self.variants[number].problem, assigned[i][0].take(places))
            for i, places, number in parts
        )
        losses = [
            np.empty((len(settings), len(self.seeds))) for settings, _ in assigned
        ]
        for (i, places, number), of_variant in zip(parts, found, strict=True):
            losses[i][places] = of_variant
            self.variants.note_first_loss(number, of_variant)
        return losses


@meshes.unsharded()
def make_plan(
    problems: Problems,
    step_sizes: Any,
    options: Options,
    draw: Draw = sampling.draw,
    rungs: Iterable[float] = HALVINGS,
    counts_finely: bool = True,
) -> Plan:
    """Checks the arguments of `sweep`, the cheap ones first. `rungs` are shares."""
    given, step_sizes = labelled("problems", problems), listed(step_sizes)
    distributions = sampling.distributions(step_sizes, options.grid, options.trials)
    lists = [v for name, v in options.grid.items() if name not in distributions]
    count = math.prod(map(_length, lists)) * (options.trials or _length(step_sizes))
    options.check_result_size(count, given.values())
    if options.trials is None:
        space = Space.of(options.grid, sampling.as_settings(step_sizes, {}))
    else:
        space = Space.of(options.grid, draw(step_sizes, distributions, options.trials))

    methods = {
        label: resolve(method, step_sizes is not None)
        for label, method in options.methods.items()
    }
    schedule = schedules.traced(options.schedule, options.num_steps)
    of_methods = {n for n in space.arguments for m in methods.values() if m.names(n)}
    tracer = Tracer(schedule, space.arguments)
    traced = [
        TracedProblem(label, problem, space, options.batch_size, tracer, of_methods)
        for label, problem in given.items()
    ]
    grouping.form_families(traced, tracer.arrays)
    taken = frozenset(name for problem in traced for name in problem.varied)
    methods = {label: m._replace(leaves_out=taken) for label, m in methods.items()}
    requirements.check(options, space, methods, traced)

    seeds, last = options.seed_list(), options.num_steps
    shares = rungs if options.prune else ()
    steps = options.recorded_steps(given.values())
    is_finer = counts_finely and not all(p.first.work.averaged for p in traced)
    plan = Plan(
        options=options,
        problems=traced,
        methods=methods,
        space=space,
        distributions=distributions,
        seeds=seeds,
        steps=steps,
        finer_steps=options.finer_steps(given.values()) if is_finer else steps[:0],
        rungs=sorted({round(share * last) for share in shares} - {0, last}),
        variants=Variants(options.watch),
        first_losses=FirstLosses(
            seeds,
            {
                problem.label: _count_losses(problem, space, options)
                for problem in traced
            },
        ),
    )
    runs = count * len(traced) * len(methods) * len(seeds)
    check_result_size(runs, len(plan.measured_steps), len(plan.metric_names))
    for problem in traced:
        if problem.first.member == 0:
            requirements.warn_of_costly_records(problem.first, len(plan.steps), last)
    return plan


def _count_losses(problem: TracedProblem, space: Space, options: Options) -> int:
    """How many settings of its hyperparameters there will be, in a study too."""
    names = problem.first.defaults
    trials = options.trials if names.keys() & space.sampled.keys() else None
    return (trials or 1) * math.prod(space.shape_of(names)[1:])


def _length(values: Any) -> int:
    """How many values a list, an array or a single one stands for."""
    is_list = isinstance(values, list | range) or getattr(values, "ndim", 0) > 0
    return len(values) if is_list else 1
