"""From a finished table to the result, with its axes."""

from typing import Any

import numpy as np

from optax_lydia._base import platform
from optax_lydia._base.status import Status
from optax_lydia._results import scoring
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
        shape_of_pair = plan.space.shape_of(plan.varied(pair))
        rows[pair] = table.rows_of(pair).reshape(*shape_of_pair, -1)
    return rows


def result(table: Table, space: Space, rows: np.ndarray) -> SweepResult:
    """The runs at `rows`, whose axes are those of `rows_of_grid` in this space."""
    plan, last = table.plan, table.plan.options.num_steps
    problems = [problem.first for problem in plan.problems]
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
    f_min = np.array([np.nan if p.f_min is None else p.f_min for p in problems])
    energy, kinetic = _energies(curves, f_min)
    finer = None
    if len(plan.finer_steps):
        finer = scores.records_until(table, rows, plan.finer_steps, last)
    is_pruned = table.pruned[rows] & (table.step[rows] < last)
    settings = _settings(plan, curves["loss"].dtype)
    if table.favourite is not None:
        settings["best_trial"] = int(np.argwhere(rows == table.favourite)[0, 2])
    unscored = SweepResult(
        gap=curves["gap"],
        energy=energy,
        loss=curves["loss"],
        metrics={name: curves[record_name(name)] for name in plan.metric_names},
        evaluations=curves["evaluations"],
        status=np.where(is_pruned, Status.PRUNED, Status.MAX_STEPS).astype(np.int8),
        steps=plan.steps,
        step_sizes=space.step_sizes,
        problems=tuple(problem.label for problem in problems),
        methods=tuple(plan.methods),
        grid={name: axis.labels for name, axis in space.grid.items()},
        sampled=sampled,
        choices=_choices(plan, space),
        seeds=None if plan.options.seeds is None else plan.seeds,
        f_min=f_min,
        first_gap=np.full_like(f_min, np.nan),
        last_gap=lasts["gap"],
        first_loss=table.first_loss[rows],
        last_loss=lasts["loss"],
        last_metrics={name: lasts[record_name(name)] for name in plan.metric_names},
        last_evaluations=lasts["evaluations"],
        _finer=finer,
        _kinetic=kinetic,
        settings=settings,
        versions=dict(platform.versions()),
        device=platform.device(),
    )
    return scoring.scored(unscored)


def _energies(
    curves: dict[str, np.ndarray], f_min: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The energy, and its kinetic part if some problem has no minimum.

    For such a problem the kernel has measured the energy from a minimum of 0.
    """
    if not np.isnan(f_min).any():
        return curves["energy"], None
    is_unknown = np.expand_dims(np.isnan(f_min), tuple(range(1, curves["gap"].ndim)))
    potential = np.where(is_unknown, np.maximum(curves["loss"], 0), curves["gap"])
    kinetic = np.maximum(curves["energy"] - potential, 0)
    return np.where(is_unknown, np.nan, curves["energy"]), kinetic


def _choices(plan: Plan, space: Space) -> dict[str, list[Any]]:
    """The values as they were given, of architectures, choices and integer ranges."""
    names = {name for problem in plan.problems for name in problem.shaping}
    for name, given in plan.distributions.items():
        if isinstance(given, Choice) or given.integer:
            names.add(name)
    return {
        n: axis.values.tolist() for n, axis in space.arguments.items() if n in names
    }


def _settings(plan: Plan, dtype: np.dtype) -> dict[str, Any]:
    """The result's settings, as `SweepResult` documents them."""
    options = plan.options
    return {
        "num_steps": options.num_steps,
        "tol": float(options.tol),
        "batch_size": options.batch_size,
        "schedule": schedules.label(options.schedule),
        "schedule_factors": schedules.factors(options.schedule, options.num_steps),
        "lowest": options.lowest,
        "highest": options.highest,
        "prune": bool(options.prune),
        "early_stopping": bool(options.early_stopping),
        "crossing": "last",
        "target": None,
        "ranges": plan.ranges,
        "noisy": [p.label for p in plan.problems if p.first.work.is_noisy],
        "eps": {
            p.label: p.first.eps
            for p in plan.problems
            if p.first.eps > np.finfo(dtype).eps
        },
        "hyperparameters": {p.label: list(p.varied) for p in plan.problems},
        "varied": {
            label: list(filter(method.takes, plan.space.arguments))
            for label, method in plan.methods.items()
        },
        "without_step_size": [
            label for label, method in plan.methods.items() if not method.has_step_size
        ],
    }
