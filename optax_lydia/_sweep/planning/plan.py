"""The arguments of a sweep, checked and traced before any step is compiled."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import meshes
from optax_lydia._sweep.planning import axes, requirements, schedules, trials
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.first_loss import check_start, first_loss
from optax_lydia._sweep.planning.memo import Memo
from optax_lydia._sweep.planning.methods import Factory, Method, resolve
from optax_lydia._sweep.planning.options import Options
from optax_lydia._sweep.planning.space import SearchSpace
from optax_lydia._sweep.planning.traced_method import Variant, variants
from optax_lydia._sweep.planning.traced_problem import TracedProblem, architectures
from optax_lydia._sweep.planning.trials import Distribution, Range
from optax_lydia.problems import Problem

Problems = Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str]
Methods = str | Iterable[str | Factory] | Mapping[str, str | Factory]

# The shares of the steps after which runs are pruned.
_RUNGS = (0.1, 0.2, 0.4)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sweep that can run."""

    options: Options
    architectures: list[list[TracedProblem]]  # for each problem
    methods: dict[str, Method]
    variants: list[list[list[Variant]]]  # for each problem and method
    space: SearchSpace
    distributions: dict[str, Distribution]  # of the arguments that were sampled
    seeds: np.ndarray | None
    steps: np.ndarray  # those that are recorded
    first_loss: list[np.ndarray]  # for each problem; it broadcasts to its runs x seeds
    memo: Memo
    # The trials in a wave, if this is one of a study's plans. They share their programs.
    wave_size: int | None = None

    @property
    def problems(self) -> list[TracedProblem]:
        """Each problem's first architecture, for what all of them have in common."""
        return [traced[0] for traced in self.architectures]

    @property
    def run_seeds(self) -> np.ndarray:
        """The seeds that are run, also where the result has no axis for them."""
        return np.zeros(1, np.int32) if self.seeds is None else self.seeds

    @property
    def rungs(self) -> list[int]:
        """The steps after which runs are pruned."""
        if not self.options.prune:
            return []
        last = self.options.num_steps
        return sorted({round(share * last) for share in _RUNGS} - {0, last})

    @property
    def measured_steps(self) -> np.ndarray:
        """The recorded steps, and those at which runs are ranked."""
        ranked = [*self.rungs, self.options.num_steps]
        return np.union1d(self.steps, ranked).astype(np.int32)

    @property
    def ranges(self) -> dict[str, list[Any]]:
        """Each range's low, high and log, as files hold them."""
        return {
            name: [float(given.low), float(given.high), bool(given.log)]
            for name, given in self.distributions.items()
            if isinstance(given, Range)
        }

    def own_space(self, problem: int, method: int) -> SearchSpace:
        """The settings that differ for one method on one problem."""
        chosen = list(self.methods.values())[method]
        return _own_space(self.space, self.problems[problem], chosen)


def make_plan(problems: Problems, step_sizes: Any, options: Options) -> Plan:
    """Checks the arguments of `sweep`, the cheap ones first."""
    plan = with_first_loss(trace_plan(problems, step_sizes, options))
    for problem, losses in zip(plan.problems, plan.first_loss, strict=True):
        check_start(problem, losses)
    return plan


# A sweep's runs are never sharded, and its programs must not depend on the devices.
@meshes.unsharded()
def trace_plan(
    problems: Problems,
    step_sizes: Any,
    options: Options,
    drawn: Mapping[str, Axis] | None = None,
    earlier: Plan | None = None,
) -> Plan:
    """A plan without its first losses, for which nothing has been compiled.

    `drawn` has the values of the sampled arguments, if someone else has chosen them.
    An `earlier` plan of the same arguments lends what it has traced.
    """
    memo = earlier.memo if earlier else {}
    labelled = axes.labelled("problems", problems)
    distributions = trials.distributions(step_sizes, options.grid, options.trials)
    with_metrics = all(getattr(p, "metrics", None) for p in labelled.values())
    record = options.record
    if record is None:
        record = axes.default_record(options.num_steps, with_metrics)
    records = min(axes.count(record), options.num_steps + 1)
    repeats = len(labelled) * len(options.methods)
    repeats *= 1 if options.seeds is None else axes.count(options.seeds)
    if drawn is None and options.trials is not None:
        axes.check_result_size(repeats * options.trials, records)
        drawn = trials.draw(distributions, options.trials)
    space = SearchSpace.of(step_sizes, options.grid, drawn or {})

    methods = {
        label: resolve(method, step_sizes is not None)
        for label, method in options.methods.items()
    }
    schedule = schedules.traced(options.schedule, options.num_steps)
    of_methods = {n for n in space.arguments for m in methods.values() if m.names(n)}
    traced = [
        architectures(
            label, problem, space, options.batch_size, schedule, of_methods, memo
        )
        for label, problem in labelled.items()
    ]
    firsts = [own[0] for own in traced]
    taken = frozenset(name for problem in firsts for name in problem.varied)
    methods = {label: m._replace(leaves_out=taken) for label, m in methods.items()}
    requirements.check(options, space, methods, firsts)
    metrics = {name for problem in firsts for name in problem.metric_names}
    extra_curves = len(metrics) + len(options.watch)
    axes.check_result_size(repeats * math.prod(space.shape), records, extra_curves)

    plan = Plan(
        options=options,
        architectures=traced,
        methods=methods,
        variants=[_variants(own, methods, space, options, memo) for own in traced],
        space=space,
        distributions=distributions,
        seeds=axes.seed_list(options.seeds),
        steps=axes.recorded_steps(record, options.num_steps),
        first_loss=[],
        memo=memo,
    )
    requirements.check_watch(options.watch, plan.variants)
    requirements.warn_of_many_programs(plan.variants)
    for problem in firsts:
        requirements.warn_of_costly_records(problem, len(plan.steps), options.num_steps)
    return plan


@meshes.unsharded()
def with_first_loss(plan: Plan) -> Plan:
    """Evaluates each run's start. One at the minimum must not get the tuned stepper."""
    losses = [
        first_loss(own, plan.space, plan.run_seeds, plan.memo)
        for own in plan.architectures
    ]
    found = list(plan.variants)
    for i, problem in enumerate(plan.problems):
        gap = np.fmin.reduce(losses[i], axis=None) - float(problem.work.f_min)
        if problem.f_min is not None and gap <= np.finfo(problem.dtype).tiny:
            general = {n: m._replace(tuned=None) for n, m in plan.methods.items()}
            found[i] = _variants(
                plan.architectures[i], general, plan.space, plan.options, plan.memo
            )
    return dataclasses.replace(plan, variants=found, first_loss=losses)


def _variants(
    traced: list[TracedProblem],
    methods: dict[str, Method],
    space: SearchSpace,
    options: Options,
    memo: Memo,
) -> list[list[Variant]]:
    """For each method, its programs on all architectures of one problem."""
    found = []
    for label, method in methods.items():
        own = _own_space(space, traced[0], method)
        each = (
            variants(label, method, one, own, options.watch, memo) for one in traced
        )
        found.append([variant for some in each for variant in some])
    return found


def _own_space(
    space: SearchSpace, problem: TracedProblem, method: Method
) -> SearchSpace:
    names = {*problem.varied, *filter(method.takes, space.arguments)}
    if method.has_step_size:
        names.add("step_size")
    return space.only(names)
