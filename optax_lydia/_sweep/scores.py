"""How rows of the table stand at some step, by the rules that rank a finished sweep."""

import numpy as np

from optax_lydia._base.status import Status
from optax_lydia._results import status
from optax_lydia._results.ranking import Candidates
from optax_lydia._results.runs import FinerRecords
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.table import Table, record_name


def statuses(
    table: Table, problem: Architecture, rows: np.ndarray | slice, step: int
) -> tuple[np.ndarray, float | None]:
    """Each row's status had it ended at `step`, and the lowest loss if under `f_min`."""
    count = table.measured(step)
    loss, first = table.records["loss"][rows, :count], table.first_loss[rows]
    codes, under = None, None
    if problem.f_min is not None and not np.isnan(first).all():
        first_gap = np.maximum(first - float(problem.work.f_min), 0)
        lowest = float(np.fmin.reduce(loss, axis=None))
        if status.is_under(lowest, problem.f_min, np.nanmax(first_gap), problem.eps):
            under = lowest
        else:
            last, tol = table.records["gap"][rows, count - 1], table.plan.options.tol
            codes = status.by_gap(last, first_gap, problem.f_min, float(tol))
    if codes is None:
        codes = status.by_loss(loss, first)
    is_pruned = table.pruned[rows] & (table.step[rows] < step)
    return np.where(is_pruned, Status.PRUNED, codes).astype(np.int8), under


def candidates(table: Table, rows: np.ndarray, step: int) -> Candidates:
    """Settings x seeds of one problem, had the sweep ended at `step`."""
    plan, options = table.plan, table.plan.options
    problem = table.variant_of(rows[0, 0]).problem
    codes, under = statuses(table, problem, rows, step)
    f_min = problem.f_min if under is None else None
    name, sign = options.ranked_by
    keys = {"gap": "gap", "loss": "loss", name: ranking_record(table)}
    if f_min is not None and options.lowest is None and options.highest is None:
        name = "gap"
    count = table.measured(step)
    records = {name: table.records[key][rows, :count] for name, key in keys.items()}
    is_shown = np.isin(plan.measured_steps[:count], plan.steps)
    favourite = np.flatnonzero(rows[:, 0] == table.favourite)
    return Candidates(
        curves={name: values[..., is_shown] for name, values in records.items()},
        lasts={name: values[..., -1] for name, values in records.items()},
        steps=np.r_[plan.measured_steps[:count][is_shown], step],
        status=codes,
        first_loss=table.first_loss[rows],
        f_min=f_min,
        tol=float(options.tol),
        criterion=(name, sign),
        early_stopping=bool(options.early_stopping),
        favourite=int(favourite[0]) if len(favourite) else None,
        finer=finer_records(table, rows, step),
    )


def finer_records(table: Table, rows: np.ndarray, step: int) -> FinerRecords | None:
    """Those up to `step`, and that at `step`, if the plan has any."""
    plan = table.plan
    if not len(plan.finer_steps):
        return None
    steps = np.union1d(plan.finer_steps[plan.finer_steps < step], [step])
    places = rows[..., None], np.searchsorted(plan.measured_steps, steps)
    gap, evaluations = (table.records[name][places] for name in ("gap", "evaluations"))
    return FinerRecords(steps.astype(np.int32), gap, evaluations)


def ranking_record(table: Table) -> str:
    """The key of the metric that ranks the runs, or else of the loss."""
    name, _ = table.plan.options.ranked_by
    return name if name == "loss" else record_name(name)
