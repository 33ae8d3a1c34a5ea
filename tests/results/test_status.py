import pickle
import sys

import numpy as np
import pytest

from optax_lydia import Status

CODES = np.arange(3, dtype=np.int8)


@pytest.mark.parametrize(
    "use",
    [
        lambda member: np.arange(3) == member,
        lambda member: CODES[0] != member,
        lambda member: member in CODES,
        lambda member: np.array([member, member]),
        lambda member: np.where(CODES, member, CODES),
        lambda member: np.select([CODES > 0], [member], member),
    ],
)
def test_numpy_cannot_swallow_a_ctrl_c_while_it_probes_a_status(use):
    """Python raises a pending Ctrl-C as a function starts, so each start gets one here."""

    def is_lost(at_call):
        calls = []

        def press(frame, event, _):
            if event == "call":
                calls.append(frame.f_code.co_name)
                if len(calls) == at_call:
                    raise KeyboardInterrupt

        member, before = Status.DIVERGED, sys.getprofile()
        try:
            sys.setprofile(press)
            use(member)
        except KeyboardInterrupt:
            return False
        finally:
            sys.setprofile(before)
        return len(calls) >= at_call

    assert not any(is_lost(at_call) for at_call in range(1, 60))


def test_a_status_is_still_an_ordinary_enum():
    assert pickle.loads(pickle.dumps(Status.PRUNED)) is Status["PRUNED"] is Status(3)
    assert not hasattr(Status, "FINISHED")
