"""A program's progress as bytes: whole, to be resumed, or run by run, to be packed anew."""

import hashlib
import math
import tempfile
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import hosts
from optax_lydia._sweep.kernel.block import Progress


def leaves(progress: Any) -> list[np.ndarray]:
    """The arrays of all hosts."""
    return list(map(hosts.gather, _raw(progress)))


def tag(identity: Any, progress: Progress) -> str:
    """A snapshot fits only the same blocks, in the same places, with the same state."""
    types = [(leaf.shape, leaf.dtype.name) for leaf in _raw(progress)]
    text = repr([[array.tolist() for array in identity], types])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def restored(
    saved: tuple[int, list[np.ndarray]] | None, progress: Progress
) -> tuple[int, Progress]:
    """The step and the progress in a snapshot, which the first host has read."""
    step = int(hosts.from_first(np.int32(saved[0] if saved else 0)))
    if step == 0:
        return step, progress
    contents = (
        saved[1][i] if saved else np.zeros(raw.nbytes * jax.process_count(), np.uint8)
        for i, raw in enumerate(_raw(progress))
    )
    return step, _filled(progress, contents)


def rows(progress: Progress) -> np.ndarray:
    """Block x run x byte: all that each run needs to go on in another block."""
    own = progress.of_runs()
    parts = [np.ascontiguousarray(leaf) for leaf in leaves(own)]
    shape = parts[0].shape[:2]
    flat = [part.reshape(*shape, -1).view(np.uint8) for part in parts if part.size]
    mark = _mark(own)
    return np.concatenate([np.broadcast_to(mark, (*shape, len(mark))), *flat], axis=-1)


class Parking:
    """The `rows` of runs that wait for pruning. Beyond `room` bytes they go to the disk.

    Only the first host keeps any.
    """

    def __init__(self, room: int) -> None:
        self._file = tempfile.SpooledTemporaryFile(max(room, 1))  # noqa: SIM115
        self._places: dict[Any, tuple[int, int]] = {}

    def __enter__(self) -> "Parking":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    def add(self, step: int, runs: np.ndarray, seed: np.ndarray, rows: Any) -> None:
        """Takes in some blocks that have reached `step`."""
        for block, place in np.ndindex(runs.shape) if hosts.is_first() else ():
            key, row = (step, runs[block, place], seed[block]), rows[block, place]
            self._places[key] = self._file.seek(0, 2), self._file.write(row.data)

    def packed(
        self, step: int, runs: np.ndarray, seed: np.ndarray, progress: Progress
    ) -> Any:
        """`progress.of_runs()` for these blocks at `step`, or None if a run is missing."""
        own = progress.of_runs()
        mark = _mark(own)
        sizes = [math.prod(leaf.shape[2:]) * leaf.dtype.itemsize for leaf in _raw(own)]
        found = np.zeros((*runs.shape, len(mark) + sum(sizes)), np.uint8)
        for block, place in np.ndindex(runs.shape):
            at, size = self._places.get((step, runs[block, place], seed[block]), (0, 0))
            if size == found.shape[-1]:
                self._file.seek(at)
                self._file.readinto(found[block, place].data)
        if not hosts.from_first(np.array((found[..., : len(mark)] == mark).all())):
            return None
        _, *parts = np.split(found, len(mark) + np.cumsum([0, *sizes[:-1]]), axis=-1)
        return _filled(own, (part.ravel() for part in parts))


def _raw(tree: Any) -> list[Any]:
    return jax.tree.leaves(optax.tree.unwrap_random_key_data(tree))


def _mark(own: Any) -> np.ndarray:
    """Eight bytes that change with the layout of a row."""
    types = [(leaf.shape[2:], leaf.dtype.name) for leaf in _raw(own)]
    return np.frombuffer(hashlib.sha256(repr(types).encode()).digest()[:8], np.uint8)


def _filled(tree: Any, contents: Any) -> Any:
    """Like `tree`, with this host's share of the first host's bytes for each leaf."""
    flat, structure = jax.tree.flatten(tree)
    for i, (raw, content) in enumerate(zip(_raw(tree), contents, strict=True)):
        share = hosts.own_share(hosts.from_first(content))
        array: Any = share.view(raw.dtype).reshape(raw.shape)
        if raw.dtype != flat[i].dtype:
            array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(flat[i]))
        flat[i] = jax.device_put(array, flat[i].sharding, may_alias=False)
    return jax.tree.unflatten(structure, flat)
