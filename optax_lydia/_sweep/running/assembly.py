"""From the curves of a plan's runs to its result, with each run's status."""

import numpy as np

from optax_lydia._base import platform
from optax_lydia._base.status import Status
from optax_lydia._results import status
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep.planning.plan import Plan


def curve_names(plan: Plan) -> list[str]:
    """The gap, the energy, the loss, and the metrics of all problems."""
    return list(dict.fromkeys(name for p in plan.problems for name in p.curve_names))


def result(
    plan: Plan, curves: np.ndarray, pruned: np.ndarray | None = None
) -> SweepResult:
    """`curves` is curve x problem x method x step size x grid x seed x measured step."""
    runs, names = curves.shape[1:-1], curve_names(plan)[3:]
    f_min = np.array([np.nan if p.f_min is None else p.f_min for p in plan.problems])
    first_loss, codes = np.empty(runs), np.empty(runs, np.int8)
    first_gap, under = np.full(len(f_min), np.nan), {}
    for i, problem in enumerate(plan.problems):
        first_loss[i] = plan.first_loss[i]
        if problem.f_min is None:
            curves[:2, i] = np.nan
        else:
            first = np.maximum(plan.first_loss[i] - float(problem.work.f_min), 0)
            first_gap[i] = np.nanmedian(first)
            lowest = float(np.fmin.reduce(curves[2, i], axis=None))
            if not status.is_under(
                lowest, problem.f_min, np.nanmax(first), problem.eps
            ):
                last, tol = curves[0, i, ..., -1], plan.settings["tol"]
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
    gap, energy, loss, *metrics = curves[..., shown]
    last_gap, _, last_loss, *last_metrics = curves[..., -1]
    space = plan.space
    sampled = {"step_size": space.step_sizes} | {
        n: a.labels for n, a in space.sampled.items()
    }
    return SweepResult(
        gap=gap,
        energy=energy,
        loss=loss,
        metrics=dict(zip(names, metrics, strict=True)),
        status=codes,
        steps=plan.steps,
        step_sizes=space.step_sizes,
        problems=tuple(problem.label for problem in plan.problems),
        methods=tuple(plan.methods),
        grid={name: axis.labels for name, axis in space.grid.items()},
        sampled={n: v for n, v in sampled.items() if n in plan.settings["ranges"]},
        seeds=plan.seeds,
        f_min=f_min,
        first_gap=first_gap,
        last_gap=last_gap,
        first_loss=first_loss,
        last_loss=last_loss,
        last_metrics=dict(zip(names, last_metrics, strict=True)),
        settings={**plan.settings, "under_f_min": under},
        versions=dict(platform.versions()),
        device=platform.device(),
    )
