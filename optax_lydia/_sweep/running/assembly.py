"""From the curves of a plan's runs to its result, with each run's status.

The curves are the gap, the energy, the loss, the metrics of all problems, the watched
values and the evaluations, in that order.
"""

import dataclasses
from typing import Any

import numpy as np

from optax_lydia._base import platform
from optax_lydia._base.status import Status
from optax_lydia._results import status
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning import schedules
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.trials import Choice


def count_curves(plan: Plan) -> int:
    """The length of the first axis of the curves."""
    return 3 + len(_metric_names(plan)) + len(plan.options.watch) + 1


def curves_of_problem(plan: Plan, problem: int) -> list[int]:
    """The indices of the curves that one problem has, in the order of its kernel."""
    names = _metric_names(plan)
    metrics = [3 + names.index(name) for name in plan.problems[problem].metric_names]
    return [0, 1, 2, *metrics, *range(3 + len(names), count_curves(plan))]


def result_at(
    plan: Plan, problem: int, method: int, curves: np.ndarray, step: int
) -> SweepResult:
    """From one method's curves on one problem, its result had it ended at `step`."""
    label = list(plan.methods)[method]
    so_far = dataclasses.replace(
        plan,
        options=dataclasses.replace(plan.options, num_steps=step, prune=False),
        architectures=[plan.architectures[problem]],
        methods={label: plan.methods[label]},
        first_loss=[plan.first_loss[problem]],
        space=plan.own_space(problem, method),
        steps=plan.steps[plan.steps <= step],
    )
    curves = curves[..., np.isin(plan.measured_steps, so_far.measured_steps)]
    return result(so_far, curves[:, None, None])


def result(
    plan: Plan, curves: np.ndarray, pruned: np.ndarray | None = None
) -> SweepResult:
    """`curves` is curve x problem x method x step size x grid x seed x measured step."""
    runs, names = curves.shape[1:-1], [*_metric_names(plan), *plan.options.watch]
    f_min = np.array([np.nan if p.f_min is None else p.f_min for p in plan.problems])
    first_loss, codes = np.empty(runs), np.empty(runs, np.int8)
    first_gap, under = np.full(len(f_min), np.nan), {}
    for i, problem in enumerate(plan.problems):
        first_loss[i] = plan.first_loss[i]
        if problem.f_min is None:
            curves[:2, i] = np.nan
        elif not np.isnan(plan.first_loss[i]).all():
            first = np.maximum(plan.first_loss[i] - float(problem.work.f_min), 0)
            first_gap[i] = np.nanmedian(first)
            lowest = float(np.fmin.reduce(curves[2, i], axis=None))
            if not status.is_under(
                lowest, problem.f_min, np.nanmax(first), problem.eps
            ):
                last, tol = curves[0, i, ..., -1], float(plan.options.tol)
                codes[i] = status.by_gap(last, first, problem.f_min, tol)
                continue
            under[problem.label] = lowest
        codes[i] = status.by_loss(curves[2, i], first_loss[i])
    if pruned is not None:
        codes[pruned] = Status.PRUNED
    if plan.seeds is None:
        curves, codes, first_loss = curves[..., 0, :], codes[..., 0], first_loss[..., 0]
    is_shown = np.isin(plan.measured_steps, plan.steps)
    # A slice copies nothing.
    shown = slice(len(plan.steps)) if is_shown[: len(plan.steps)].all() else is_shown
    gap, energy, loss, *metrics, evaluations = curves[..., shown]
    last_gap, _, last_loss, *last_metrics, last_evaluations = curves[..., -1]
    space = plan.space
    sampled = {name: axis.labels for name, axis in space.sampled.items()}
    if "step_size" in plan.distributions:
        sampled = {"step_size": space.step_sizes} | sampled
    return SweepResult(
        gap=gap,
        energy=energy,
        loss=loss,
        metrics=dict(zip(names, metrics, strict=True)),
        evaluations=evaluations,
        status=codes,
        steps=plan.steps,
        step_sizes=space.step_sizes,
        problems=tuple(problem.label for problem in plan.problems),
        methods=tuple(plan.methods),
        grid={name: axis.labels for name, axis in space.grid.items()},
        sampled=sampled,
        choices=_choices(plan),
        seeds=plan.seeds,
        f_min=f_min,
        first_gap=first_gap,
        last_gap=last_gap,
        first_loss=first_loss,
        last_loss=last_loss,
        last_metrics=dict(zip(names, last_metrics, strict=True)),
        last_evaluations=last_evaluations,
        settings=_settings(plan) | {"under_f_min": under},
        versions=dict(platform.versions()),
        device=platform.device(),
    )


def _metric_names(plan: Plan) -> list[str]:
    return list(dict.fromkeys(name for p in plan.problems for name in p.metric_names))


def _choices(plan: Plan) -> dict[str, list[Any]]:
    """The values as they were given, of architectures, choices and integer ranges."""
    names = {name for problem in plan.problems for name in problem.combination}
    for name, given in plan.distributions.items():
        if isinstance(given, Choice) or given.integer:
            names.add(name)
    return {n: axis.values for n, axis in plan.space.arguments.items() if n in names}


def _settings(plan: Plan) -> dict[str, Any]:
    """As `SweepResult` documents them."""
    options = plan.options
    return {
        "num_steps": options.num_steps,
        "tol": float(options.tol),
        "batch_size": options.batch_size,
        "schedule": schedules.label(options.schedule),
        "lowest": options.lowest,
        "highest": options.highest,
        "prune": bool(options.prune),
        "early_stopping": bool(options.early_stopping),
        "ranges": plan.ranges,
        "hyperparameters": {p.label: list(p.varied) for p in plan.problems},
        "varied": {
            label: list(filter(method.takes, plan.space.arguments))
            for label, method in plan.methods.items()
        },
        "without_step_size": [
            label for label, method in plan.methods.items() if not method.has_step_size
        ],
    }
