"""The saved runs of the folder's formats 1 to 4, rewritten in today's format.

Those held blocks, with indices into one method's flattened settings and into the seeds.
Their curves were known by position, and their states were bytes.
"""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from optax_lydia._sweep.judges.halving import Halving
from optax_lydia._sweep.problem import batches
from optax_lydia._sweep.resume.folder import DAMAGE, PartialFolder, Saved
from optax_lydia._sweep.running import programs, records
from optax_lydia._sweep.running.blocks import Best, Loop, RunState
from optax_lydia._sweep.table import Table

_MARK_BYTES = 8


def convert(folder: PartialFolder, table: Table) -> None:
    """Replaces the old files. What is damaged or does not fit is left out, to run again."""
    snapshots = list(folder.folder.glob("*.state"))
    blocks = [*folder.folder.glob("*.piece"), *folder.folder.glob("*.rung")]
    for path in blocks:
        _rewrite(folder, table, path, _of_piece)
    if snapshots:
        # A snapshot does not say which runs it holds. They are the next that were due.
        so_far = Table.of(table.plan)
        with contextlib.closing(so_far.states):
            folder.load_here(so_far)
            Halving(so_far)
        for path in snapshots:
            _rewrite(folder, so_far, path, _of_snapshot)


def _rewrite(
    folder: PartialFolder, table: Table, path: Path, read: Callable[..., Saved | None]
) -> None:
    try:
        problem, method, rest = path.stem.split("-", 2)
        with path.open("rb") as file, np.load(file) as arrays:
            saved = read(
                table, table.rows_of((int(problem), int(method))), rest, arrays
            )
    except DAMAGE:
        saved = None
    if saved is not None and len(saved.rows):
        folder.write(table, saved)
    path.unlink()


def _of_piece(table: Table, of_pair: np.ndarray, name: str, arrays: Any) -> Saved:
    """Blocks that have taken all their steps, or all until the rung in their name."""
    rows, curves = of_pair[arrays["runs"], arrays["seed"][:, None]], arrays["curves"]
    if "rows" in arrays:
        states = _from_rows(table, rows, arrays["rows"])
        return _saved(table, rows, int(name.split("-")[0]), curves, states)
    if curves.shape[1] == 2:
        # Format 1 has no loss. A gap of 0 was cut off, and may hide a loss under f_min.
        f_min = table.variant_of(rows[0, 0]).problem.work.f_min
        is_known = (curves[:, 0] != 0).all(axis=(1, 2))
        curves = np.concatenate([curves, curves[:, :1] + f_min], axis=1)
        rows, curves = rows[is_known], curves[is_known]
    return _saved(table, rows, table.plan.options.num_steps, curves, None)


def _from_rows(table: Table, rows: np.ndarray, content: np.ndarray) -> Any:
    """The states in block x run x byte, if those fit the program."""
    _, _, alive, _, carry, _, total, state, curves, best = _as_before(table, rows)
    blocks, count, runs, length = curves.shape
    curves = jax.ShapeDtypeStruct((blocks, runs, count, length), curves.dtype)
    types, structure = jax.tree.flatten((alive, carry, total, state, curves, best))
    layout = repr([(leaf.shape[2:], leaf.dtype.name) for leaf in types])
    if content[0, 0, :_MARK_BYTES].tobytes() != _sha256(layout)[:_MARK_BYTES]:
        return None
    sizes = [math.prod(leaf.shape[2:]) * leaf.dtype.itemsize for leaf in types]
    _, *columns = np.split(content, np.cumsum([_MARK_BYTES, *sizes[:-1]]), axis=-1)
    *before, _, best = jax.tree.unflatten(structure, map(_typed, columns, types))
    return (*before, best)


def _of_snapshot(
    table: Table, of_pair: np.ndarray, tag: str, arrays: Any
) -> Saved | None:
    """Blocks in the middle of their steps. The tag is a digest of what they were."""
    leaves = [arrays[f"leaf_{i}"] for i in range(len(arrays) - 1)]
    blocks = leaves[0].size // 4  # The first leaf has an int32 for each block.
    width = leaves[2].size // blocks  # The third has a byte for each run.
    for rows, identity in _next_calls(table, of_pair, blocks, width):
        types, structure = jax.tree.flatten(_as_before(table, rows))
        layout = [(leaf.shape, leaf.dtype.name) for leaf in types]
        if _sha256(repr([identity, layout])).hex().startswith(tag):
            whole = jax.tree.unflatten(structure, map(_typed, leaves, types))
            _, _, alive, _, carry, _, total, state, curves, best = whole
            states = alive, carry, total, state, best
            return _saved(table, rows, int(arrays["step"]), curves, states)
    return None


def _next_calls(
    table: Table, of_pair: np.ndarray, blocks: int, width: int
) -> Iterator[tuple[np.ndarray, list[Any]]]:
    """The rows that a call of this shape may have held, and what its tag said of them."""
    is_waiting = table.step[of_pair] < table.target[of_pair]
    target, first = table.target[of_pair][is_waiting][0], of_pair[:, 0]
    passed = [rung for rung in table.plan.rungs if rung < target]
    for number in np.unique(table.variant[of_pair][is_waiting]):
        active = np.flatnonzero(
            (table.variant[first] == number) & (table.target[first] == target)
        )
        sizes = (
            table.plan.variants[number]
            .runs(table.settings.take(first[active]))
            .step_size
        )
        order = active[np.argsort(sizes, kind="stable")]
        runs = np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)
        block, seed = np.nonzero(is_waiting[runs].any(axis=1))
        for depth in (depth for depth in range(1, blocks + 1) if blocks % depth == 0):
            slots = np.arange(blocks).reshape(depth, -1).T.ravel()
            chosen = np.minimum(slots, len(block) - 1)
            settings, seeds = runs[block[chosen]], seed[chosen]
            yield (
                of_pair[settings, seeds[:, None]],
                [settings.tolist(), seeds.tolist(), *passed[-1:]],
            )


def _as_before(table: Table, rows: np.ndarray) -> tuple[Any, ...]:
    """The types of these blocks' progress, in the order that those formats had."""

    def stacked(axes: tuple[int, ...], tree: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((*axes, *leaf.shape), leaf.dtype), tree
        )

    now = programs.progress_types(table, rows[0, 0])
    (blocks, width), (count, length) = rows.shape, now.curves.shape
    runs, frozen = stacked(rows.shape, now.runs), stacked((blocks,), now.frozen)
    curves = jax.ShapeDtypeStruct((blocks, count, width, length), now.curves.dtype)
    counter = jax.ShapeDtypeStruct((blocks,), np.int32)
    best = (
        None if runs.best is None else (runs.best.score, runs.best.x, runs.best.state)
    )
    work, order = table.variant_of(rows[0, 0]).problem.work, None
    if work.batch_size:
        order = jax.ShapeDtypeStruct(
            (len(rows), batches.count_rows(work.data)), np.int32
        )
    loop = (runs.loop.carry, order, runs.loop.total, runs.loop.state)
    return counter, counter, runs.alive, frozen, *loop, curves, best


def _saved(
    table: Table, rows: np.ndarray, step: int, curves: np.ndarray, states: Any
) -> Saved:
    """From block x run, and block x curve x run x record. Padding repeats rows."""
    plan, count = table.plan, table.measured(step)
    distinct, places = np.unique(rows, return_index=True)
    if not len(distinct):
        return Saved(distinct, step, {}, [])
    variant = table.variant_of(distinct[0])
    block, run = np.unravel_index(places, rows.shape)
    curves = curves[block, :, run, :count].swapaxes(0, 1)
    named = records.named(plan, variant, curves, plan.measured_steps[:count])
    if states is None:
        return Saved(distinct, step, named, [])
    alive, carry, total, state, best = jax.tree.map(lambda a: a[block, run], states)
    if best is not None:
        # Those formats found the best record's loss among the curves.
        criterion = records.criterion(plan, variant)
        scores = np.fmin(criterion.sign * curves[criterion.curve], np.inf)
        counts = records.steps_of(plan).counts[:count]
        is_tied = (scores == best[0][:, None]) & counts & ~np.isnan(curves[2])
        loss = np.where(is_tied, curves[2], np.inf).min(axis=-1)
        best = Best(score=best[0], loss=loss, x=best[1], state=best[2])
    runs = RunState(alive, Loop(carry, total, state), best)
    return Saved(distinct, step, named, jax.tree.leaves(runs))


def _typed(content: np.ndarray, like: Any) -> np.ndarray:
    return np.frombuffer(content.tobytes(), like.dtype).reshape(like.shape)


def _sha256(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()
