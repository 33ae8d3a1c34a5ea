"""A sweep whose trials come from an Optuna study, a few at a time."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from optax_lydia._results import ranking
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning import axes, requirements, trials
from optax_lydia._sweep.planning.first_loss import check_start
from optax_lydia._sweep.planning.options import Options
from optax_lydia._sweep.planning.plan import Plan, Problems, trace_plan, with_first_loss
from optax_lydia._sweep.planning.trials import Choice, Distribution
from optax_lydia._sweep.running import assembly, progress_bar, whole_plan
from optax_lydia._sweep.running import study as studies

# A sampler learns only between waves, and a wider wave runs faster.
_WAVES = 8


def run(
    problems: Problems, step_sizes: Any, options: Options, study: Any
) -> SweepResult:
    """Asks for a wave of trials, runs it compiled and tells the scores, until all are run."""
    problems = axes.labelled("problems", problems)
    studies.check(study, problems, options)
    step_sizes, options = _all_sampled(step_sizes, options)
    distributions = trials.distributions(step_sizes, options.grid, options.trials)
    # Bad arguments are refused here, before they can spoil a trial of the study.
    example = trace_plan(problems, step_sizes, options, trials.draw(distributions, 1))
    count = options.trials or 0
    axes.check_result_size(count * len(example.run_seeds), len(example.steps))
    architectures = _count_architectures(example, distributions)
    requirements.warn_of_programs(min(architectures, count))
    size = min(max(math.ceil(count / _WAVES), jax.device_count(), 2), count)

    plans, curves, pruned = list[Plan](), list[np.ndarray](), list[np.ndarray]()
    best_params = None
    with progress_bar.for_plan(example, count) as bar:
        for first in range(0, count, size):
            with studies.Wave(study) as wave:
                drawn = wave.ask(distributions, min(size, count - first))
                plan = trace_plan(problems, step_sizes, options, drawn, example)
                plan = dataclasses.replace(with_first_loss(plan), wave_size=size)
                if first == 0:
                    check_start(plan.problems[0], plan.first_loss[0])
                own_curves, own_pruned, finished = whole_plan.run_all(
                    plan, bar, wave.prune
                )
                own = assembly.result(plan, own_curves, own_pruned)
                wave.finish(own)
            plans.append(plan)
            curves.append(own_curves)
            pruned.append(own_pruned)
            result = assembly.result(
                _joined(plans), np.concatenate(curves, 3), np.concatenate(pruned, 2)
            )
            best = ranking.best(result, 0, 0)
            if options.keep_params and (best is None or best.where[2] >= first):
                best_params = finished.winners(plan, own)
            if wave.is_last:
                break
    whole_plan.warn_of_false_minima(result)
    return dataclasses.replace(result, best_params=best_params)


def _all_sampled(step_sizes: Any, options: Options) -> tuple[Any, Options]:
    """A trial has one score, so each list becomes a choice, and a value ranks the runs."""
    grid = {
        name: values
        if isinstance(values, Distribution)
        else Choice(axes.grid_axis(name, values).values)
        for name, values in options.grid.items()
    }
    if not isinstance(step_sizes, Distribution | None):
        step_sizes = Choice(axes.numbers("step_sizes", step_sizes))
    lowest = None if options.highest else options.ranked_by[0]
    return step_sizes, dataclasses.replace(options, grid=grid, lowest=lowest)


def _count_architectures(plan: Plan, distributions: dict[str, Distribution]) -> Any:
    """How many the study may ask for, which can be infinitely many."""
    count: Any = 1
    for name in plan.problems[0].combination:
        given = distributions[name]
        if isinstance(given, Choice):
            count *= len(list(given.values))
        else:
            count *= int(given.high - given.low) + 1 if given.integer else math.inf
    return count


def _joined(plans: list[Plan]) -> Plan:
    """The last plan with the trials of all, to assemble their result. It cannot run."""
    space, losses = plans[0].space, []
    for plan in plans[1:]:
        space = space.followed_by(plan.space)
    for plan in plans:
        shape = (*plan.space.shape, len(plan.run_seeds))
        losses.append(np.broadcast_to(plan.first_loss[0], shape))
    return dataclasses.replace(
        plans[-1], space=space, first_loss=[np.concatenate(losses)]
    )
