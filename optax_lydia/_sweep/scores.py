"""How rows of the table stand at some step, by the rules that rank a finished sweep."""

import numpy as np

from optax_lydia._results import status
from optax_lydia._results.ranking import Candidates, Goal
from optax_lydia._results.runs import FinerRecords
from optax_lydia._sweep.table import Table, record_name


def candidates(table: Table, rows: np.ndarray, step: int) -> Candidates:
    """Settings x seeds of one problem, had the sweep ended at `step`.

    Other runs may still find a lower loss, so there is no best found to count costs to.
    """
    plan, options = table.plan, table.plan.options
    problem, count = table.variant_of(rows[0, 0]).problem, table.measured(step)
    name, sign = options.ranked_by
    keys = {"gap": "gap", "loss": "loss", name: ranking_record(table)}
    records = {name: table.records[key][rows, :count] for name, key in keys.items()}
    curves = status.Curves(
        late_loss=np.full(rows.shape, np.nan),  # No run is judged by the others here.
        loss=records["loss"],
        last_gap=records["gap"][..., -1],
        first_loss=table.first_loss[rows],
        is_pruned=table.pruned[rows] & (table.step[rows] < step),
    )
    verdict = status.judge(curves, problem.f_min, float(options.tol), problem.eps)
    f_min = None if verdict.refutes_f_min else problem.f_min
    has_metric = options.lowest is not None or options.highest is not None
    ranks_by_cost = f_min is not None and not has_metric
    is_shown = np.isin(plan.measured_steps[:count], plan.steps)
    counted = plan.finer_steps if len(plan.finer_steps) else plan.steps
    favourite = np.flatnonzero(rows[:, 0] == table.favourite)
    return Candidates(
        curves={name: values[..., is_shown] for name, values in records.items()},
        lasts={name: values[..., -1] for name, values in records.items()},
        steps=np.r_[plan.measured_steps[:count][is_shown], step],
        status=verdict.codes,
        first_loss=curves.first_loss,
        goal=Goal(reference=f_min, tol=float(options.tol)),
        ranks_by_cost=ranks_by_cost,
        criterion=("gap" if ranks_by_cost else name, sign),
        early_stopping=bool(options.early_stopping),
        favourite=int(favourite[0]) if len(favourite) else None,
        records=records_until(table, rows, counted, step),
    )


def records_until(
    table: Table, rows: np.ndarray, steps: np.ndarray, last: int
) -> FinerRecords:
    """The rows' records at those of the steps that come before `last`, and at `last`."""
    steps = np.r_[steps[steps < last], last].astype(np.int32)
    places = rows[..., None], np.searchsorted(table.plan.measured_steps, steps)
    names = ("gap", "evaluations", "loss")
    return FinerRecords(steps, *(table.records[name][places] for name in names))


def ranking_record(table: Table) -> str:
    """The key of the metric that ranks the runs, or else of the loss."""
    name, _ = table.plan.options.ranked_by
    return name if name == "loss" else record_name(name)
