"""An unfinished sweep on disk. docs/file-formats.md describes the folder."""

import hashlib
import io
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import files, hosts
from optax_lydia._sweep.running import programs
from optax_lydia._sweep.table import Table

FORMAT_VERSION = 6
# Damage surfaces in zipfile, in its decompressors and in NumPy's parser, as any error.
DAMAGE = Exception
# The files of this format, and then those of the earlier ones.
_SUFFIXES = ("runs", "piece", "rung", "state")


class Saved(NamedTuple):
    """Some rows of one variant, which stand at one step."""

    rows: np.ndarray
    step: int
    records: dict[str, np.ndarray]  # row x record, up to that step
    states: list[np.ndarray]  # the leaves, each with an axis for the rows, or none


class PartialFolder:
    """Saved rows, and the fingerprint of their sweep. Only the first host touches them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = folder / "settings.json"

    def has_work(self) -> bool:
        """Whether there is something to lose."""
        return bool(self._files())

    def start(self, fingerprint: dict[str, Any]) -> None:
        """Empties the folder, and writes the fingerprint of a new sweep."""
        self.remove()
        self.describe(fingerprint)

    def describe(self, fingerprint: dict[str, Any]) -> None:
        """Writes what the runs are computed from."""
        with files.writing(self._manifest, overwrite=True, text=True) as file:
            json.dump({"format_version": FORMAT_VERSION, **fingerprint}, file, indent=1)

    def fingerprint(self) -> dict[str, Any]:
        """What the saved runs were computed from."""
        try:
            saved = json.loads(self._manifest.read_text(encoding="utf-8"))
            version = int(saved.pop("format_version"))
        except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
            raise ValueError(
                f"Cannot resume: {self._manifest} is damaged. Start anew with --overwrite."
            ) from error
        if version > FORMAT_VERSION:
            raise files.newer_format(self.folder, version, FORMAT_VERSION)
        return saved

    def forget(self, method: int) -> None:
        """Deletes the work of one method."""
        for path in self._files():
            if path.name.split("-")[1:2] == [str(method)]:
                path.unlink()

    def remove(self) -> None:
        """Deletes the folder. The work goes first, so that none outlives its settings."""
        for path in self._files():
            path.unlink()
        self._manifest.unlink(missing_ok=True)
        if self.folder.exists() and not self.folder.is_symlink():
            shutil.rmtree(self.folder)

    def save(self, table: Table, rows: np.ndarray, step: int, states: Any) -> None:
        """Saves the table's records of some rows up to `step`, and their states there."""
        count, leaves = table.measured(step), jax.tree.leaves(states)
        for places in table.by_variant(rows):
            of_variant = rows[places]
            records = {
                name: values[of_variant, :count]
                for name, values in table.records.items()
            }
            parts = (
                leaves
                if len(of_variant) == len(rows)
                else [leaf[places] for leaf in leaves]
            )
            self.write(table, Saved(of_variant, step, records, parts))

    def write(self, table: Table, saved: Saved) -> None:
        """Writes a file that replaces what the same rows have saved since their last rung."""
        if not hosts.is_first():
            return
        passed = sum(rung < saved.step for rung in table.plan.rungs)
        rows = saved.rows.astype(np.int64)
        tag = hashlib.sha256(rows.tobytes()).hexdigest()[:16]
        name = "-".join(map(str, [*table.pair_of(rows[0]), passed, tag]))
        arrays: dict[str, Any] = {"rows": rows, "step": saved.step}
        arrays["names"] = list(saved.records)
        arrays["dtypes"] = np.array([leaf.dtype.name for leaf in saved.states], str)
        arrays |= {f"record_{i}": a for i, a in enumerate(saved.records.values())}
        # NumPy's format has no name for bfloat16, but it has one for so many bytes.
        arrays |= {
            f"state_{i}": leaf.view(f"V{leaf.itemsize}")
            for i, leaf in enumerate(saved.states)
        }
        with files.writing(self.folder / f"{name}.runs", overwrite=True) as file:
            np.savez(file, allow_pickle=False, **arrays)

    def load(self, table: Table) -> None:
        """Brings each row of every host's table as far as the first host has saved it."""
        self._fill(table, self._shared_contents())

    def load_here(self, table: Table) -> None:
        """`load`, on the first host alone."""
        self._fill(table, self._contents())

    def _fill(self, table: Table, contents: Iterator[bytes]) -> None:
        """A damaged file is left out, and so is a state that does not fit the program.

        Their runs go on from an earlier rung, or start again.
        """
        types: dict[int, Any] = {}
        for content in contents:
            try:
                saved = _parse(content)
            except DAMAGE:
                continue
            rows, program = saved.rows, int(table.program[saved.rows[0]])
            is_new = table.step[rows] < saved.step
            records = {name: values[is_new] for name, values in saved.records.items()}
            table.write(rows[is_new], saved.step, records)
            is_new = table.states.step[rows] < saved.step
            is_new &= table.step[rows] < table.plan.options.num_steps
            if not (saved.states and is_new.any()):
                continue
            if program not in types:
                types[program] = programs.progress_types(table, rows[0]).runs
            leaves, structure = jax.tree.flatten(types[program])
            wanted = [(leaf.shape, leaf.dtype) for leaf in leaves]
            if wanted == [(leaf.shape[1:], leaf.dtype) for leaf in saved.states]:
                states = jax.tree.unflatten(
                    structure, [a[is_new] for a in saved.states]
                )
                table.states.keep(rows[is_new], saved.step, states)

    def _contents(self) -> Iterator[bytes]:
        """The latest rungs come first, since they make the others' states needless."""
        paths = sorted(self.folder.glob("*-*-*-*.runs"), reverse=True)
        return filter(None, (path.read_bytes() for path in paths))

    def _shared_contents(self) -> Iterator[bytes]:
        contents = self._contents() if hosts.is_first() else iter(())
        while content := hosts.bytes_from_first(next(contents, b"")):
            yield content

    def _files(self) -> list[Path]:
        return [
            path for suffix in _SUFFIXES for path in self.folder.glob(f"*.{suffix}")
        ]


def _parse(content: bytes) -> Saved:
    with np.load(io.BytesIO(content)) as arrays:
        names, dtypes = arrays["names"].tolist(), arrays["dtypes"].tolist()
        return Saved(
            rows=arrays["rows"],
            step=int(arrays["step"]),
            records={name: arrays[f"record_{i}"] for i, name in enumerate(names)},
            states=[arrays[f"state_{i}"].view(dtype) for i, dtype in enumerate(dtypes)],
        )
