"""An unfinished sweep on disk. docs/file-formats.md describes the folder."""

import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import files, hosts

_FORMAT_VERSION = 4
_DAMAGE = (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile)

Pair = tuple[int, int]  # the indices of a problem and a method


class Piece(NamedTuple):
    """Blocks that have taken all their steps, or all until a pruning."""

    runs: np.ndarray  # block x run, indices into the flattened step sizes and grid
    seed: np.ndarray  # block, indices into the seeds
    curves: Any  # for each block, curve x run x record, as the kernel has them

    def put(self, curves: np.ndarray, done: np.ndarray) -> None:
        """Fills curve x run x seed x record, and marks run x seed as done."""
        for runs, seed, block in zip(*self, strict=True):
            curves[: len(block), runs, seed] = block
        done[self.runs, self.seed[:, None]] = True


class PartialFolder:
    """The pieces, and the settings that they belong to. Only the first host touches them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = folder / "settings.json"

    def has_work(self) -> bool:
        """Whether there is something to lose."""
        return any(self._files("*"))

    def start(self, fingerprint: dict[str, Any]) -> None:
        """Begins anew."""
        self.remove()
        self.describe(fingerprint)

    def describe(self, fingerprint: dict[str, Any]) -> None:
        """Writes what the pieces are computed from."""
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

    def forget(self, method: int) -> None:
        """Deletes the work of one method."""
        for path in self._files("*"):
            if path.name.split("-")[1] == str(method):
                path.unlink()

    def remove(self) -> None:
        """Deletes the folder. The work goes first, so that none outlives its settings."""
        for path in self._files("*"):
            path.unlink()
        self._manifest.unlink(missing_ok=True)
        if self.folder.exists() and not self.folder.is_symlink():
            shutil.rmtree(self.folder)

    def load(
        self, pair: Pair, rung: int | None
    ) -> Iterator[tuple[Piece, np.ndarray | None]]:
        """The finished pieces, or those at a rung, with the rows that they go on from.

        A damaged one is left out, and so is run again.
        """
        for path in self._paths(pair, _name("*", rung)):
            try:
                with path.open("rb") as file, np.load(file) as arrays:
                    piece = Piece(*(arrays[field] for field in Piece._fields))
                    rows = arrays["rows"] if rung else None
            except _DAMAGE:
                continue
            yield piece, rows

    def save(
        self, pair: Pair, piece: Piece, rung: int | None, rows: np.ndarray | None
    ) -> None:
        """Adds a piece, in place of the snapshot that led to it."""
        arrays = piece._asdict()
        if rung:
            arrays["rows"] = rows
        self._write(pair, _name(f"{piece.runs[0, 0]}-{piece.seed[0]}", rung), arrays)
        for path in self._paths(pair, "*.state"):
            path.unlink()

    def snapshot(self, pair: Pair, tag: str) -> tuple[int, list[np.ndarray]] | None:
        """The step that some unfinished blocks have reached, and their arrays as bytes."""
        for path in self._paths(pair, f"{tag}.state"):
            try:
                with path.open("rb") as file, np.load(file) as arrays:
                    leaves = [arrays[f"leaf_{i}"] for i in range(len(arrays) - 1)]
                    return int(arrays["step"]), leaves
            except _DAMAGE:
                pass
        return None

    def save_snapshot(
        self, pair: Pair, tag: str, step: int, leaves: list[np.ndarray]
    ) -> None:
        """Stores bytes, because NumPy's format has no name for bfloat16."""
        arrays = {
            f"leaf_{i}": leaf.ravel().view(np.uint8) for i, leaf in enumerate(leaves)
        }
        self._write(pair, f"{tag}.state", {"step": np.int32(step), **arrays})

    def _files(self, stem: str) -> list[Path]:
        kinds = ("piece", "rung", "state")
        return [path for kind in kinds for path in self.folder.glob(f"{stem}.{kind}")]

    def _paths(self, pair: Pair, pattern: str) -> list[Path]:
        found = self.folder.glob(f"{pair[0]}-{pair[1]}-{pattern}")
        return list(found) if hosts.is_first() else []

    def _write(self, pair: Pair, name: str, arrays: dict[str, Any]) -> None:
        if hosts.is_first():
            path = self.folder / f"{pair[0]}-{pair[1]}-{name}"
            with files.writing(path, overwrite=True) as file:
                np.savez(file, allow_pickle=False, **arrays)


def _name(stem: str, rung: int | None) -> str:
    return f"{rung}-{stem}.rung" if rung else f"{stem}.piece"
