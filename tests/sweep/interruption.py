"""Stopping a sweep at a chosen moment, and watching the calls of its compiled loop."""

import contextlib

import numpy as np
import pytest

from optax_lydia._cli import main
from optax_lydia._sweep import driver
from optax_lydia._sweep.running import placement
from optax_lydia._sweep.running.compiled import Program


@contextlib.contextmanager
def before_each_call(action):
    """Calls `action(program, blocks, step, until)` before the loop takes any steps."""
    advance = Program.advance

    def spy(self, blocks, progress, until):
        action(self, blocks, int(np.max(progress.step)), until)
        return advance(self, blocks, progress, until)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Program, "advance", spy)
        yield


@contextlib.contextmanager
def in_single_steps():
    """Makes the loop return after every step, and the command save then."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "_STRIDE_SECONDS", 0)
        patch.setattr(driver, "_SNAPSHOT_SECONDS", -1)
        patch.setattr(driver, "_SNAPSHOT_SHARE", np.inf)
        patch.setattr(placement, "_FIRST_STRIDE_BYTES", 1)
        yield


def interrupted(words, *, after=None, at_step=None):
    """Runs the command until Ctrl-C comes, after so many calls or at some step."""
    calls = []

    def press(program, blocks, step, until):
        if len(calls) == after or step == at_step:
            raise KeyboardInterrupt
        calls.append(step)

    stop = contextlib.suppress(KeyboardInterrupt)
    with in_single_steps(), before_each_call(press), stop:
        assert main(words) == 0
