"""A sweep's result as a CSV file or an xarray data set."""

import csv
import itertools
from typing import Any

import numpy as np

from optax_lydia._base import files
from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs, axes, curves, last_values, sampled_arguments


def to_csv(result: Runs, path: files.PathLike, overwrite: bool) -> None:
    """Writes the long form, with empty cells after a run has stopped being finite."""
    labels = axes(result)
    runs = zip(
        np.ndindex(result.status.shape),
        itertools.product(*labels.values()),
        strict=True,
    )
    steps, named = result.steps.tolist(), _beside_grid(result, curves(result))
    sampled, judged = sampled_arguments(result), _best_steps(result)
    with files.writing(path, overwrite, text=True) as file:
        writer = csv.writer(file)
        writer.writerow(
            map(_as_text, [*labels, *sampled, "status", *judged, "step", *named])
        )
        for index, settings in runs:
            head = [*map(_as_text, settings), *(v[index[2]] for v in sampled.values())]
            head += [Status(int(result.status[index])).name]
            head += [values[index] for values in judged.values()]
            columns = (
                np.where(np.isnan(curve[index]), "", curve[index].astype(str)).tolist()
                for curve in named.values()
            )
            writer.writerows([*head, *row] for row in zip(steps, *columns, strict=True))


def _best_steps(result: Runs) -> dict[str, np.ndarray]:
    """Under early stopping, the step of each run's best record."""
    if not result.settings.get("early_stopping"):
        return {}
    shape = result.status.shape
    steps = [ranking.judged(result, *pair)["step"] for pair in np.ndindex(shape[:2])]
    name = _free("best_step", {*result.grid, *result.sampled, *result.metrics})
    return {name: np.reshape(steps, shape)}


def _beside_grid(result: Runs, named: dict[str, Any]) -> dict[str, Any]:
    taken = {*result.grid, *result.sampled}
    return {_free(name, taken): values for name, values in named.items()}


def _free(name: str, taken: set[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name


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
    reported = ("num_steps", "tol", "batch_size", "schedule", "lowest", "highest")
    settings = {name: result.settings.get(name) for name in reported}
    settings |= {n: 1 for n in ("prune", "early_stopping") if result.settings.get(n)}
    sampled = {name: ("step_size", v) for name, v in sampled_arguments(result).items()}
    variables = {
        **{name: (dims, steps) for name, steps in _best_steps(result).items()},
        "status": (dims, result.status),
        "first_gap": ("problem", result.first_gap),
        "first_loss": (dims, result.first_loss),
        **{f"last_{name}": (dims, v) for name, v in last_values(result).items()},
        **{name: ((*dims, "step"), v) for name, v in curves(result).items()},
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
