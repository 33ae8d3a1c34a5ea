"""A sweep's result as a CSV file or an xarray data set."""

import csv
import itertools
from typing import Any

import numpy as np

from optax_lydia._base import files
from optax_lydia._base.extras import require
from optax_lydia._base.status import Status
from optax_lydia._results.runs import Runs, axes


def to_csv(result: Runs, path: files.PathLike, overwrite: bool) -> None:
    """Writes the long form, with empty cells after a run has stopped being finite."""
    labels = axes(result)
    runs = zip(
        np.ndindex(result.status.shape),
        itertools.product(*labels.values()),
        strict=True,
    )
    steps = result.steps.tolist()
    with files.writing(path, overwrite, text=True) as file:
        writer = csv.writer(file)
        writer.writerow([*map(_as_text, labels), "status", "step", "gap", "energy"])
        for index, settings in runs:
            head = [*map(_as_text, settings), Status(int(result.status[index])).name]
            gap, energy = (
                np.where(np.isnan(curve[index]), "", curve[index].astype(str)).tolist()
                for curve in (result.gap, result.energy)
            )
            writer.writerows(
                [*head, *row] for row in zip(steps, gap, energy, strict=True)
            )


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
    settings = {
        name: result.settings[name] for name in ("num_steps", "tol", "batch_size")
    }
    return xarray.Dataset(
        {
            "gap": ((*dims, "step"), result.gap),
            "energy": ((*dims, "step"), result.energy),
            "status": (dims, result.status),
            "last_gap": (dims, result.last_gap),
            "first_gap": ("problem", result.first_gap),
        },
        coords={**labels, "step": result.steps},
        attrs={
            **{name: value for name, value in settings.items() if value is not None},
            **result.versions,
            "device": result.device,
            "dtype": result.dtype,
        },
    )
