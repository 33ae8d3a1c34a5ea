"""The parameters and states of the runs that wait, as pytrees on the host."""

import collections
import dataclasses
import os
import tempfile
from typing import IO, Any

import jax
import numpy as np

from optax_lydia._base import files, trees


@dataclasses.dataclass(frozen=True)
class _OnDisk:
    """An array in the temporary file."""

    offset: int
    shape: tuple[int, ...]
    dtype: Any


class States:
    """A state for some of a table's rows. Beyond `room` bytes they go to the disk.

    Those that come in together stay together, as one pytree whose leaves have an axis
    for the rows, until none of them is needed.
    """

    def __init__(self, rows: int, room: int) -> None:
        self.step = np.zeros(rows, np.int32)  # of each row's state, or 0 without one
        self._owner = np.full(rows, -1, np.int32)  # the key of its pytree
        self._place = np.zeros(rows, np.int32)  # along the first axis of that
        self._trees: dict[int, Any] = {}
        self._users = collections.Counter[int]()
        self._in_memory: dict[int, int] = {}  # the bytes of the pytrees that are
        self._room = room
        self._file: IO[bytes] | None = None

    def keep(self, rows: np.ndarray, step: int, tree: Any) -> None:
        """Replaces the states of some rows."""
        self.release(rows)
        key, size = max(self._trees, default=0) + 1, trees.nbytes(tree)
        if size + sum(self._in_memory.values()) <= self._room:
            self._trees[key], self._in_memory[key] = tree, size
        else:
            self._trees[key] = jax.tree.map(self._write, tree)
        self._users[key] = len(rows)
        self._owner[rows], self._place[rows] = key, np.arange(len(rows))
        self.step[rows] = step

    def take(self, rows: np.ndarray) -> Any:
        """The states of rows of one variant, with the axes of `rows` in front."""
        owners, places = self._owner[rows], self._place[rows]
        keys = np.unique(owners)

        def gather(*leaves: Any) -> np.ndarray:
            found = np.empty((*rows.shape, *leaves[0].shape[1:]), leaves[0].dtype)
            for key, leaf in zip(keys, leaves, strict=True):
                found[owners == key] = self._read(leaf)[places[owners == key]]
            return found

        return jax.tree.map(gather, *(self._trees[key] for key in keys))

    def release(self, rows: Any) -> None:
        """Forgets the states of these rows, if they have any."""
        owners = self._owner[rows]
        keys, counts = np.unique(owners[owners >= 0], return_counts=True)
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            self._users[key] -= count
            if not self._users[key]:
                del self._trees[key], self._users[key]
                self._in_memory.pop(key, None)
        self._owner[rows], self.step[rows] = -1, 0
        if len(self._trees) == len(self._in_memory):
            self.close()

    def close(self) -> None:
        """Deletes the temporary file."""
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _write(self, leaf: np.ndarray) -> Any:
        if not leaf.size:
            return leaf
        with files.naming_errors(f"a temporary file in {tempfile.gettempdir()}"):
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(leaf.tobytes())
            self._file.flush()
        return _OnDisk(offset, leaf.shape, leaf.dtype)

    def _read(self, leaf: Any) -> np.ndarray:
        if not isinstance(leaf, _OnDisk):
            return leaf
        assert self._file is not None
        return np.memmap(self._file, leaf.dtype, "r", leaf.offset, leaf.shape)
