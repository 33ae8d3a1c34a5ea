"""A sweep's result as a CSV file, a data frame or an xarray data set."""

import csv
import itertools
from typing import Any

import numpy as np

from optax_lydia._base import files
from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._results.runs import (
    Runs,
    arguments_taken,
    axes,
    curves,
    free_name,
    given_values,
    has_step_size,
    is_distinct,
    last_values,
    sampled_arguments,
)
from optax_lydia._results.standings import Standings


def to_csv(result: Runs, path: files.PathLike, overwrite: bool) -> None:
    """Writes the long form, with empty cells after a run has stopped being finite."""
    labels = axes(result)
    runs = zip(
        np.ndindex(result.status.shape),
        itertools.product(*labels.values()),
        strict=True,
    )
    steps, named = result.steps.tolist(), _beside_grid(result, _all_curves(result))
    sampled, judged = sampled_arguments(result), _best_steps(result)
    with files.writing(path, overwrite, text=True) as file:
        writer = csv.writer(file)
        writer.writerow(
            map(_as_text, [*labels, *sampled, "status", *judged, "step", *named])
        )
        for index, settings in runs:
            head = [
                *map(_as_text, settings),
                *(_as_text(v[index[2]]) for v in sampled.values()),
            ]
            head += [Status(int(result.status[index])).name]
            head += [values[index] for values in judged.values()]
            columns = (
                np.where(np.isnan(curve[index]), "", curve[index].astype(str)).tolist()
                for curve in named.values()
            )
            writer.writerows([*head, *row] for row in zip(steps, *columns, strict=True))


def to_dataframe(result: Runs) -> Any:
    """Builds the frame, with its rows in the order of the flattened runs."""
    pandas = require("pandas", "to_dataframe")
    shape, labels = result.status.shape, axes(result)
    places = dict(zip(labels, np.indices(shape).reshape(len(shape), -1), strict=True))
    places |= dict.fromkeys(sampled_arguments(result), places["step_size"])
    labels |= {
        name: given_values(result, name) for name in result.sampled | result.grid
    }
    columns: dict[str, Any] = {
        name: [labels[name][i] for i in indices] for name, indices in places.items()
    }
    taken = {pair: arguments_taken(result, *pair) for pair in np.ndindex(shape[:2])}
    pairs = list(
        zip(places["problem"].tolist(), places["method"].tolist(), strict=True)
    )
    for name in (*sampled_arguments(result), *result.grid):
        cells = zip(columns[name], pairs, strict=True)
        columns[name] = [
            value if name in taken[pair] else None for value, pair in cells
        ]
    takes_one = np.array([has_step_size(result, j) for j in range(shape[1])])
    columns["step_size"] = np.where(
        takes_one[places["method"]], columns["step_size"], np.nan
    )
    columns["status"] = [Status(code).name for code in result.status.ravel().tolist()]
    last_finite = np.where(np.isnan(result.loss), 0, result.steps).max(axis=-1)
    num_steps = result.settings["num_steps"]
    outcomes = {
        "last_step": np.where(np.isnan(result.last_loss), last_finite, num_steps)
    }
    outcomes |= _best_steps(result)
    standings = Standings(result)
    judged = [runs.judged for runs in standings.runs.values()]
    for name in last_values(result):
        outcomes[free_name(name, outcomes)] = np.array([at[name] for at in judged])
    costs = {
        "steps_to_tol": standings.of_all_runs(lambda runs: runs.steps_to_tol),
        "evaluations_to_tol": standings.of_all_runs(
            lambda runs: runs.evaluations_to_tol
        ),
    }
    for name, values in costs.items():
        values[~standings.solvable] = np.nan
        outcomes[free_name(name, outcomes)] = values
    for name, values in outcomes.items():
        columns[free_name(name, columns)] = values.ravel()
    return pandas.DataFrame(columns)[is_distinct(result).ravel()].reset_index(drop=True)


def _all_curves(result: Runs) -> dict[str, np.ndarray]:
    named = curves(result)
    return named | {free_name("evaluations", named): result.evaluations}


def _best_steps(result: Runs) -> dict[str, np.ndarray]:
    """Under early stopping, the step of each run's best record."""
    if not result.settings.get("early_stopping"):
        return {}
    steps = Standings(result).of_all_runs(lambda runs: runs.judged["step"])
    name = free_name("best_step", {*result.grid, *result.sampled, *result.metrics})
    return {name: steps.reshape(result.status.shape)}


def _beside_grid(result: Runs, named: dict[str, Any]) -> dict[str, Any]:
    taken = {*result.grid, *result.sampled}
    return {free_name(name, taken): values for name, values in named.items()}


def _as_text(cell: Any) -> Any:
    """Keeps a spreadsheet from running a label as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def to_xarray(result: Runs) -> Any:
    """Builds the data set, with attributes that netCDF can store."""
    xarray = require("xarray", "to_xarray")
    labels = axes(result)
    dims = tuple(labels)
    reported: tuple[str, ...] = (
        "num_steps",
        "tol",
        "batch_size",
        "schedule",
        "lowest",
        "highest",
    )
    reported += ("crossing", "target")
    settings = {name: result.settings.get(name) for name in reported}
    settings |= {n: 1 for n in ("prune", "early_stopping") if result.settings.get(n)}
    sampled = {name: ("step_size", v) for name, v in sampled_arguments(result).items()}
    variables = {
        **{name: (dims, steps) for name, steps in _best_steps(result).items()},
        "status": (dims, result.status),
        "first_gap": ("problem", result.first_gap),
        "first_loss": (dims, result.first_loss),
        **{f"last_{name}": (dims, v) for name, v in last_values(result).items()},
        **{name: ((*dims, "step"), v) for name, v in _all_curves(result).items()},
    }
    return xarray.Dataset(
        _beside_grid(result, variables),
        coords={**labels, **sampled, "step": result.steps},
        attrs={
            **{name: value for name, value in settings.items() if value is not None},
            **result.versions,
            "device": result.device,
            "dtype": result.dtype,
        },
    )
