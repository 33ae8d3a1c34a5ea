"""The loop that drives every sweep: run the rows that wait, and let a judge see them."""

import time
from typing import Protocol

import jax
import numpy as np

from optax_lydia._base import failures, hosts
from optax_lydia._sweep import scores
from optax_lydia._sweep.progress_bar import ProgressBar
from optax_lydia._sweep.resume.folder import PartialFolder
from optax_lydia._sweep.running.calls import Call
from optax_lydia._sweep.running.programs import Programs
from optax_lydia._sweep.table import Table

# The program returns about this often, for the progress bar and for Ctrl-C.
_STRIDE_SECONDS = 1.0
_MOST_STRIDE_GROWTH = 16
# Unfinished runs are saved at most this often, and in at most this share of the time.
_SNAPSHOT_SECONDS, _SNAPSHOT_SHARE = 2.0, 0.05
_MEMORY_ADVICE = (
    "Lower max_memory, so that fewer runs go at once, or batch_size or record."
)


class Judge(Protocol):
    """The part of a sweep that decides which rows run, and how far."""

    def next(self) -> np.ndarray | None:
        """Rows from one of the table's waiting groups, or None at the end."""

    def tell(self, rows: np.ndarray) -> None:
        """Learns that these rows have reached their target."""

    def fail(self, rows: np.ndarray, error: Exception) -> None:
        """Learns that the program of these rows has raised."""


# A curve is NaN until it is recorded, and a run that diverges must not end the others.
@jax.debug_nans(False)
@jax.debug_infs(False)
def drive(
    table: Table,
    programs: Programs,
    judge: Judge,
    bar: ProgressBar,
    folder: PartialFolder | None = None,
) -> None:
    """Runs rows until the judge has no more."""
    while (rows := judge.next()) is not None:
        try:
            with failures.out_of_memory_advice(_MEMORY_ADVICE):
                for call in programs.calls(table, rows):
                    _run(table, call, bar, folder)
                    del call  # The next batches need the memory.
        except Exception as error:  # A user's function can fail to compile, or to run.
            judge.fail(rows, error)
        else:
            judge.tell(rows)
    bar.finish()


def _run(
    table: Table, call: Call, bar: ProgressBar, folder: PartialFolder | None
) -> None:
    """Takes one call to its rows' target, in strides of about a second."""
    options, rows = table.plan.options, call.rows
    target, stride = int(table.target[rows[0]]), call.first_stride
    due = time.monotonic() + _SNAPSHOT_SECONDS
    while True:
        step, started = call.step, time.monotonic()
        call.advance(stride, target)
        now = time.monotonic()
        for block, records in call.new_records():
            table.write(block, call.step, records)
        bar.show(table, rows)
        if call.step == target:
            break
        growth = min(_STRIDE_SECONDS / max(now - started, 1e-6), _MOST_STRIDE_GROWTH)
        # The call goes back to an earlier step if it must change to a general rule.
        stride = min(max(int((call.step - step) * growth), 1), target)
        # All hosts must take the same strides, and save at the same steps.
        stride, is_due = hosts.from_first(
            np.array([stride, now > due], np.int32)
        ).tolist()
        if folder and is_due:
            folder.save(table, rows, call.step, call.states())
            cost = time.monotonic() - now
            due = now + max(_SNAPSHOT_SECONDS, cost / _SNAPSHOT_SHARE)

    is_finished = target == options.num_steps
    states = call.states() if options.keep_params or not is_finished else None
    if folder:
        folder.save(table, rows, target, None if is_finished else states)
    if states is None:
        table.states.release(rows)
        return
    table.states.keep(rows, target, states)
    if is_finished:
        for places in table.by_variant(rows):
            _release_beaten(table, rows[places[0]])


def _release_beaten(table: Table, row: int) -> None:
    """Of a method's finished settings, only the best needs its parameters."""
    last, rows = table.plan.options.num_steps, table.rows_of(table.pair_of(row))
    is_held = (table.states.step[rows] == last).any(axis=1)
    rows = rows[is_held & (table.step[rows] == last).all(axis=1)]
    if len(rows) > 1:
        is_beaten = np.ones(len(rows), bool)
        is_beaten[scores.candidates(table, rows, last).order()[0]] = False
        table.states.release(rows[is_beaten].ravel())
