"""A sweep's result as a CSV file or an xarray data set."""

import csv
import itertools
from typing import Any

import numpy as np

from optax_lydia._base import files
from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._results.runs import Runs, axes, curves, last_values


def to_csv(result: Runs, path: files.PathLike, overwrite: bool) -> None:
    """Writes the long form, with empty cells after a run has stopped being finite."""
    labels = axes(result)
    runs = zip(
        np.ndindex(result.status.shape),
        itertools.product(*labels.values()),
        strict=True,
    )
    steps, named = result.steps.tolist(), _beside_grid(result, curves(result))
    with files.writing(path, overwrite, text=True) as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, [*labels, "status", "step", *named]))
        for index, settings in runs:
            head = [*map(_as_text, settings), Status(int(result.status[index])).name]
            columns = (
                np.where(np.isnan(curve[index]), "", curve[index].astype(str)).tolist()
                for curve in named.values()
            )
            writer.writerows([*head, *row] for row in zip(steps, *columns, strict=True))


def _beside_grid(result: Runs, named: dict[str, Any]) -> dict[str, Any]:
    """Appends "_" to a name until no grid argument has it."""

    def free(name: str) -> str:
        return free(f"{name}_") if name in result.grid else name

    return {free(name): values for name, values in named.items()}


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
    variables = {
        "status": (dims, result.status),
        "first_gap": ("problem", result.first_gap),
        "first_loss": (dims, result.first_loss),
        **{f"last_{name}": (dims, v) for name, v in last_values(result).items()},
        **{name: ((*dims, "step"), v) for name, v in curves(result).items()},
    }
    return xarray.Dataset(
        _beside_grid(result, variables),
        coords={**labels, "step": result.steps},
        attrs={
            **{name: value for name, value in settings.items() if value is not None},
            **result.versions,
            "device": result.device,
            "dtype": result.dtype,
        },
    )
