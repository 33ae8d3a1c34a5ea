"""Stopping a sweep at a chosen moment, and watching the calls of its compiled loop."""

import contextlib

import numpy as np
import pytest

from optax_lydia._cli import main
from optax_lydia._sweep import driver
from optax_lydia._sweep.running import placement
from optax_lydia._sweep.running.calls import Call


@contextlib.contextmanager
def before_each_call(action):
    """Calls `action(call, step, until)` before the batches of a call take any steps."""
    advance = Call.advance

    def spy(self, steps, target):
        action(self, self.step, min(self.step + steps, target))
        return advance(self, steps, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Call, "advance", spy)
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

    def press(call, step, until):
        if len(calls) == after or step == at_step:
            raise KeyboardInterrupt
        calls.append(step)

    stop = contextlib.suppress(KeyboardInterrupt)
    with in_single_steps(), before_each_call(press), stop:
        assert main(words) == 0


def places(call):
    """How many runs a call computes, padding included."""
    return call._slots[0].size
