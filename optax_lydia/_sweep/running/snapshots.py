"""A program's progress as bytes: whole, to be resumed, or run by run, for other blocks."""

import hashlib
import math
import tempfile
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import hosts
from optax_lydia._sweep.kernel.block import Progress

_MARK_BYTES = 8


def on_host(progress: Progress) -> Progress:
    """The arrays of all hosts in NumPy, with random keys as their data."""
    return jax.tree.map(hosts.gather, optax.tree.unwrap_random_key_data(progress))


def tag(runs: np.ndarray, seed: np.ndarray, start: int, progress: Progress) -> str:
    """A snapshot fits only the same blocks, in the same stage, with the same state."""
    identity = [runs.tolist(), seed.tolist()]
    if start:
        identity.append(start)
    types = [(leaf.shape, leaf.dtype.name) for leaf in _raw(progress)]
    return hashlib.sha256(repr([identity, types]).encode()).hexdigest()[:16]


def restored(
    saved: tuple[int, list[np.ndarray]] | None, progress: Progress
) -> tuple[int, Progress] | None:
    """The step and the progress in a snapshot, if the first host has found one."""
    step = int(hosts.from_first(np.int32(saved[0] if saved else 0)))
    if step == 0:
        return None
    sizes = (raw.nbytes * jax.process_count() for raw in _raw(progress))
    contents = saved[1] if saved else [np.zeros(size, np.uint8) for size in sizes]
    return step, _on_devices(contents, progress)


def rows(progress: Progress) -> np.ndarray:
    """Block x run x byte: all that each run needs to go on in another block."""
    parts = jax.tree.leaves(on_host(progress).of_runs())
    shape = parts[0].shape[:2]
    marks = np.broadcast_to(_mark(parts), (*shape, _MARK_BYTES))
    columns = [
        np.ascontiguousarray(part).reshape(*shape, -1).view(np.uint8)
        for part in parts
        if part.size
    ]
    return np.concatenate([marks, *columns], axis=-1)


class PausedRuns:
    """The `rows` of runs that wait at a rung. Beyond `room` bytes they go to the disk.

    Only the first host keeps any.
    """

    def __init__(self, room: int) -> None:
        self._room = room
        self._file = tempfile.SpooledTemporaryFile(1)  # noqa: SIM115
        # By step, run and seed: a row, or its place and its size in the file.
        self._rows: dict[tuple[Any, ...], np.ndarray | tuple[int, int]] = {}

    def __enter__(self) -> "PausedRuns":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, step: int, runs: np.ndarray, seed: np.ndarray, rows: Any) -> None:
        """Takes in some blocks that have reached `step`."""
        if not hosts.is_first():
            return
        if fits := rows.nbytes <= self._room:
            self._room -= rows.nbytes
        for block, place in np.ndindex(runs.shape):
            key, row = (step, runs[block, place], seed[block]), rows[block, place]
            if fits:
                self._rows[key] = row
            else:
                self._rows[key] = self._file.seek(0, 2), self._file.write(row.data)

    def resumed(
        self,
        step: int,
        record: int,
        runs: np.ndarray,
        seed: np.ndarray,
        begun: Progress,
    ) -> Progress | None:
        """Blocks that have just begun, moved on to `step`. None if a run is missing."""
        host = jax.tree.map(np.array, on_host(begun))
        wanted, parts = host.alive.copy(), jax.tree.leaves(host.of_runs())
        sizes = [math.prod(part.shape[2:]) * part.dtype.itemsize for part in parts]
        found = np.zeros((*runs.shape, _MARK_BYTES + sum(sizes)), np.uint8)
        for block, place in np.ndindex(runs.shape):
            row = self._row(step, runs[block, place], seed[block])
            if len(row) == found.shape[-1]:
                found[block, place] = row
        marks, *columns = np.split(
            found, np.cumsum([_MARK_BYTES, *sizes[:-1]]), axis=-1
        )
        if not hosts.from_first(np.array((marks == _mark(parts)).all())):
            return None
        # The parts are views, so this writes into `host`.
        for part, column in zip(parts, columns, strict=True):
            part[...] = column.view(part.dtype).reshape(part.shape)
        host.step[...], host.record[...] = step, record
        host.alive[...] &= wanted
        return _on_devices(jax.tree.leaves(host), begun)

    def _row(self, *key: Any) -> np.ndarray:
        found = self._rows.get(key, (0, 0))
        if isinstance(found, np.ndarray):
            return found
        self._file.seek(found[0])
        return np.frombuffer(self._file.read(found[1]), np.uint8)


def _raw(tree: Any) -> list[Any]:
    return jax.tree.leaves(optax.tree.unwrap_random_key_data(tree))


def _mark(parts: list[np.ndarray]) -> np.ndarray:
    """Some bytes that change with the layout of a row."""
    types = [(part.shape[2:], part.dtype.name) for part in parts]
    digest = hashlib.sha256(repr(types).encode()).digest()
    return np.frombuffer(digest[:_MARK_BYTES], np.uint8)


def _on_devices(contents: list[np.ndarray], like: Progress) -> Progress:
    """Like `like`, with this host's share of the first host's bytes for each leaf."""
    flat, structure = jax.tree.flatten(like)
    for i, (raw, content) in enumerate(zip(_raw(like), contents, strict=True)):
        share = hosts.own_share(hosts.from_first(content.ravel().view(np.uint8)))
        array: Any = share.view(raw.dtype).reshape(raw.shape)
        if raw.dtype != flat[i].dtype:
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(flat[i]))
        flat[i] = jax.device_put(array, flat[i].sharding, may_alias=False)
    return jax.tree.unflatten(structure, flat)
