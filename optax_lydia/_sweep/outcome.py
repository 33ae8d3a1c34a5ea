"""From a finished table to the result, with its axes."""

from typing import Any

import numpy as np

from optax_lydia._base import platform
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep import scores
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.settings import schedules
from optax_lydia._sweep.settings.sampling import Choice
from optax_lydia._sweep.settings.space import Space
from optax_lydia._sweep.table import Table, record_name


def rows_of_grid(table: Table) -> np.ndarray:
    """The row of each run, as problem x method x step size x grid x seed.

    A method runs once for the axes that it does not take.
    """
    plan = table.plan
    shape = (len(plan.problems), len(plan.methods), *plan.space.shape, len(plan.seeds))
    rows = np.empty(shape, np.intp)
    for pair in plan.pairs:
        own_shape = plan.space.shape_of(plan.varied(pair))
        rows[pair] = table.rows_of(pair).reshape(*own_shape, -1)
    return rows


def result(table: Table, space: Space, rows: np.ndarray) -> SweepResult:
    """The runs at `rows`, whose axes are those of `rows_of_grid` in this space."""
    plan, last = table.plan, table.plan.options.num_steps
    problems = [problem.first for problem in plan.problems]
    codes = np.empty(table.size, np.int8)
    first_gap, under = np.full(len(problems), np.nan), {}
    for i, problem in enumerate(problems):
        own = slice(rows[i].min(), rows[i].max() + 1)
        codes[own], lowest = scores.statuses(table, problem, own, last)
        if lowest is not None:
            under[problem.label] = lowest
        first = table.first_loss[rows[i, 0]]
        if problem.f_min is not None and not np.isnan(first).all():
            first_gap[i] = np.nanmedian(
                np.maximum(first - float(problem.work.f_min), 0)
            )

    if plan.options.seeds is None:
        rows = rows[..., 0]
    # Where the table has the result's order, reshaping and slicing copy nothing.
    is_in_order = np.array_equal(rows.ravel(), np.arange(len(table.step)))
    records = {
        name: values.reshape(*rows.shape, -1) if is_in_order else values[rows]
        for name, values in table.records.items()
    }
    is_shown = np.isin(plan.measured_steps, plan.steps)
    shown = slice(len(plan.steps)) if is_shown[: len(plan.steps)].all() else is_shown
    curves = {name: values[..., shown] for name, values in records.items()}
    lasts = {name: values[..., -1] for name, values in records.items()}
    sampled = {name: axis.labels for name, axis in space.sampled.items()}
    if "step_size" in plan.distributions:
        sampled = {"step_size": space.step_sizes} | sampled
    settings = _settings(plan) | {"under_f_min": under}
    if table.favourite is not None:
        settings["best_trial"] = int(np.argwhere(rows == table.favourite)[0, 2])
    return SweepResult(
        gap=curves["gap"],
        energy=curves["energy"],
        loss=curves["loss"],
        metrics={name: curves[record_name(name)] for name in plan.metric_names},
        evaluations=curves["evaluations"],
        status=codes[rows],
        steps=plan.steps,
        step_sizes=space.step_sizes,
        problems=tuple(problem.label for problem in problems),
        methods=tuple(plan.methods),
        grid={name: axis.labels for name, axis in space.grid.items()},
        sampled=sampled,
        choices=_choices(plan, space),
        seeds=None if plan.options.seeds is None else plan.seeds,
        f_min=np.array([np.nan if p.f_min is None else p.f_min for p in problems]),
        first_gap=first_gap,
        last_gap=lasts["gap"],
        first_loss=table.first_loss[rows],
        last_loss=lasts["loss"],
        last_metrics={name: lasts[record_name(name)] for name in plan.metric_names},
        last_evaluations=lasts["evaluations"],
        _finer=scores.finer_records(table, rows, last),
        settings=settings,
        versions=dict(platform.versions()),
        device=platform.device(),
    )


def _choices(plan: Plan, space: Space) -> dict[str, list[Any]]:
    """The values as they were given, of architectures, choices and integer ranges."""
    names = {name for problem in plan.problems for name in problem.shaping}
    for name, given in plan.distributions.items():
        if isinstance(given, Choice) or given.integer:
            names.add(name)
    return {
        n: axis.values.tolist() for n, axis in space.arguments.items() if n in names
    }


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
