"""The finished pieces of a sweep on disk, and the settings that they belong to."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_lydia._base import files, trees
from optax_lydia._sweep import hosts, steppers
from optax_lydia._sweep.methods import Method
from optax_lydia._sweep.plan import Plan
from optax_lydia.problems import Problem

_FORMAT_VERSION = 1


class Piece(NamedTuple):
    """What one call of the compiled program has finished."""

    runs: np.ndarray  # block x run, indices into the flattened step sizes and grid
    seed: np.ndarray  # block, indices into the seeds
    curves: np.ndarray  # block x (gap, energy) x run x record

    def put(self, curves: np.ndarray, done: np.ndarray) -> int:
        """Fills (gap, energy) x run x seed x record, and counts the new runs."""
        before = done.sum()
        curves[:, self.runs, self.seed[:, None]] = self.curves.swapaxes(0, 1)
        done[self.runs, self.seed[:, None]] = True
        return int(done.sum() - before)


class Checkpoint:
    """A folder of pieces. Only the first host touches it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = folder / "settings.json"

    def has_pieces(self) -> bool:
        """Whether there is work to lose."""
        return any(self.folder.glob("*.piece"))

    def start(self, fingerprint: dict[str, Any]) -> None:
        """Begins anew."""
        self.remove()
        with files.writing(self._manifest, overwrite=True, text=True) as file:
            json.dump(
                {"format_version": _FORMAT_VERSION, **fingerprint}, file, indent=1
            )

    def fingerprint(self) -> dict[str, Any]:
        """What the saved pieces were computed from."""
        try:
            saved = json.loads(self._manifest.read_text(encoding="utf-8"))
            version = int(saved.pop("format_version"))
        except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"Cannot resume: {self._manifest} is damaged. Start anew with --overwrite."
            ) from error
        if version > _FORMAT_VERSION:
            raise files.newer_format(self.folder, version, _FORMAT_VERSION)
        return saved

    def load(self, problem: int, method: int) -> Iterator[Piece]:
        """The saved pieces of one problem and method. A damaged one is run again."""
        paths = (
            self.folder.glob(f"{problem}-{method}-*.piece") if hosts.is_first() else []
        )
        for path in paths:
            try:
                with path.open("rb") as file, np.load(file) as arrays:
                    piece = Piece(*(arrays[field] for field in Piece._fields))
            except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
                continue
            yield piece

    def save(self, problem: int, method: int, piece: Piece) -> None:
        """Adds a piece."""
        if hosts.is_first():
            name = f"{problem}-{method}-{piece.runs[0, 0]}-{piece.seed[0]}.piece"
            with files.writing(self.folder / name, overwrite=True) as file:
                np.savez(file, allow_pickle=False, **piece._asdict())

    def remove(self) -> None:
        """Deletes the folder. The pieces go first, so that none outlives its settings."""
        for path in self.folder.glob("*.piece"):
            path.unlink()
        if self.folder.exists():
            shutil.rmtree(self.folder)


def fingerprint(plan: Plan) -> dict[str, Any]:
    """Everything that decides a sweep's result, under the names that a refusal uses."""
    parts: dict[str, Any] = {
        "the list of problems": list(plan.problems),
        "the list of methods": list(plan.methods),
        "the number of steps": plan.num_steps,
        "the list of step sizes": _digest(plan.step_sizes),
        "the list of recorded steps": _digest(plan.steps),
        "the grid": [[name, _digest(values)] for name, values in plan.grid.items()],
        "the tolerance": plan.tol,
        "the batch size": plan.batch_size,
        "the list of seeds": None if plan.seeds is None else plan.seeds.tolist(),
        "the dtype": [str(trees.scalar_dtype(p.x0)) for p in plan.problems.values()],
        "the version of JAX": jax.__version__,
    }
    for label, problem in plan.problems.items():
        parts[f"the start of problem {label!r}"] = _digest(problem.x0)
        parts[f"the data of problem {label!r}"] = _digest(problem.args)
        # A minimum that is computed can differ in its last digits between machines.
        parts[f"f_min of problem {label!r}"] = f"{problem.f_min:.13g}"
        parts[f"the function of problem {label!r}"] = _traced(
            jax.value_and_grad(problem.fn), problem.x0, *problem.args
        )
    for label, method in plan.methods.items():
        parts[f"the method {label!r}"] = method.name or _traced_method(plan, method)
    return parts


def check_same(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuses to mix the runs of two different sweeps."""
    for name, value in current.items():
        if saved.get(name) != value:
            opaque = "sha256" in str(value)
            change = "" if opaque else f", from {saved.get(name)} to {value}"
            raise ValueError(
                f"Cannot resume: {name} has changed{change}. Restore it, choose another "
                "--out, or start anew with --overwrite."
            )


def _traced_method(plan: Plan, method: Method) -> str:
    def one_step(problem: Problem, size: jax.Array) -> Any:
        def loss(x: Any) -> jax.Array:
            return problem.fn(x, *problem.args)

        grid = {name: size for name in plan.grid if method.takes(name)}
        run = steppers.general(method, size, size, grid)
        return run.step(run.init(problem.x0, loss), loss)

    problem = next(iter(plan.problems.values()))
    return _traced(one_step, problem, trees.scalar_dtype(problem.x0).type(1))


def _traced(fn: Any, *args: Any) -> str:
    """A digest of what a function computes, with the constants that it closes over."""
    traced = jax.jit(fn).trace(*args)
    text = np.frombuffer(traced.lower().as_text().encode(), np.uint8)
    return _digest([text, traced.jaxpr.consts])


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(optax.tree.unwrap_random_key_data(tree)):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return f"sha256:{digest.hexdigest()[:32]}"
