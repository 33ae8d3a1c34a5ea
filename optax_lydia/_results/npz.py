"""The `.npz` file of a sweep. docs/file-formats.md describes it."""

import ast
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from optax_lydia._base import files
from optax_lydia._results import stored_trees
from optax_lydia._results.runs import LOSSES, FinerRecords, Runs

T = TypeVar("T")

FORMAT_VERSION = 6

_ARRAYS = (
    "gap",
    "energy",
    "status",
    "steps",
    "step_sizes",
    "f_min",
    "first_gap",
    "last_gap",
)
_EVALUATIONS = ("evaluations", "last_evaluations")
_METADATA = ("problems", "methods", "settings", "versions", "device")


def save(result: Runs, path: files.PathLike, overwrite: bool) -> None:
    """Writes the arrays as they are, and the rest as one JSON string."""
    metadata = {name: getattr(result, name) for name in _METADATA}
    arrays = {
        name: getattr(result, name) for name in (*_ARRAYS, *LOSSES, *_EVALUATIONS)
    }
    for field in ("grid", "metrics", "last_metrics", "sampled"):
        for i, values in enumerate(getattr(result, field).values()):
            arrays[f"{field}_{i}"] = values
    if result.seeds is not None:
        arrays["seeds"] = result.seeds
    names = {f: list(getattr(result, f)) for f in ("grid", "metrics", "sampled")}
    labels = result.grid | result.sampled
    metadata["choices"] = {
        name: list(map(_as_literal, values, labels[name].tolist()))
        for name, values in result.choices.items()
    }
    if result._finer is not None:
        finer = result._finer._asdict().items()
        arrays |= {f"finer_{n}": values for n, values in finer if values is not None}
    if result._kinetic is not None:
        arrays["kinetic"] = result._kinetic
    leaves: list[np.ndarray] = []
    metadata["best_params"] = stored_trees.describe(result.best_params, leaves)
    arrays |= {f"params_{i}": leaf for i, leaf in enumerate(leaves)}
    arrays["metadata"] = json.dumps(metadata | names)
    with files.writing(path, overwrite) as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def load(build: Callable[..., T], path: files.PathLike) -> T:
    """Reads a file of this format version or an earlier one."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"There is no result file {path}. Give the .npz file that a sweep wrote."
        )
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                version = int(arrays["format_version"])
                if version <= FORMAT_VERSION:
                    return build(**_fields(arrays, version))
        # Damage surfaces in zipfile, zlib, NumPy's header parser, json or chex.
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or is not a sweep result ({error}). Restore it "
                "from a copy, or run the sweep again."
            ) from error
    raise files.newer_format(path, version, FORMAT_VERSION)


def _fields(arrays: Any, version: int) -> dict[str, Any]:
    metadata = json.loads(str(arrays["metadata"]))

    def named(field: str, names: list[str]) -> dict[str, np.ndarray]:
        return {name: arrays[f"{field}_{i}"] for i, name in enumerate(names)}

    fields = {
        **{name: arrays[name] for name in _ARRAYS},
        **{name: metadata[name] for name in _METADATA},
        "problems": tuple(metadata["problems"]),
        "methods": tuple(metadata["methods"]),
        "grid": named("grid", metadata["grid"]),
        "sampled": named("sampled", metadata["sampled"] if version >= 3 else []),
        "seeds": arrays.get("seeds"),
    }
    if version >= 2:
        fields |= {name: arrays[name] for name in LOSSES}
        fields |= {
            f: named(f, metadata["metrics"]) for f in ("metrics", "last_metrics")
        }
    else:
        fields |= _losses_from_gaps(fields)
    if version >= 4:
        fields |= {name: arrays[name] for name in _EVALUATIONS}
        fields["choices"] = {
            name: list(map(ast.literal_eval, texts))
            for name, texts in metadata["choices"].items()
        }
    else:
        unknown = np.full_like(fields["gap"], np.nan)
        fields |= {"evaluations": unknown, "last_evaluations": unknown[..., 0]}
    if version >= 5:
        count = sum(name.startswith("params_") for name in arrays)
        leaves = [arrays[f"params_{i}"] for i in range(count)]
        fields["best_params"] = stored_trees.rebuild(metadata["best_params"], leaves)
    if "finer_steps" in arrays:
        finer = (arrays.get(f"finer_{name}") for name in FinerRecords._fields)
        fields["_finer"] = FinerRecords(*finer)
    fields["_kinetic"] = arrays.get("kinetic")
    return fields


def _losses_from_gaps(fields: dict[str, Any]) -> dict[str, np.ndarray]:
    """Version 1 stored none."""
    others = tuple(range(1, fields["status"].ndim))
    f_min = np.expand_dims(fields["f_min"], others).astype(fields["gap"].dtype)
    first = np.expand_dims(fields["first_gap"], others) + f_min
    return {
        "loss": fields["gap"] + f_min[..., None],
        "last_loss": fields["last_gap"] + f_min,
        "first_loss": first + np.zeros(fields["status"].shape),
    }


def _as_literal(value: Any, label: Any) -> str:
    """Python's text for a value if that can be read back, and else for its label."""
    return repr(value if stored_trees.is_literal(value) else label)
