"""The command in real processes: many devices, two hosts, Ctrl-C and a kill."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from optax_lydia import SweepResult
from optax_lydia._cli import main
from tests.helpers import COMMAND, environment, run_process
from tests.sweep.interruption import before_each_call, interrupted

pytestmark = pytest.mark.slow

PROBLEM = """
import jax.numpy as jnp, numpy as np
from optax_lydia import Problem
a = np.random.RandomState(0).normal(size=(200, 30))
fit = Problem(lambda x, b: jnp.mean((a @ x - b) ** 2), np.ones(30), args=(a[:, 0],))
for i in range(1, 10):
    globals()[f"fit{i}"] = Problem(fit.fn, fit.x0 / i, args=(a[:, i],), name=f"fit{i}")
"""
SWEEP = [
    *("sweep", "own.py:fit", "--methods", "lydia,gd", "--step-sizes", "1e-3:3:83"),
    *("--steps", "300", "--no-plot", "--quiet", "--keep-params"),
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "own.py").write_text(PROBLEM)
    return tmp_path


@contextlib.contextmanager
def started(*words, **variables):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*COMMAND, *words], env=environment(**variables), text=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_same(first, second):
    a, b = (SweepResult.load(f"{name}/sweep.npz") for name in (first, second))
    for field in ("gap", "energy", "status"):
        np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
    with (
        np.load(f"{first}/best_params.npz") as x,
        np.load(f"{second}/best_params.npz") as y,
    ):
        np.testing.assert_equal(dict(x), dict(y))
    return a.device, b.device


def test_eight_cores_give_the_result_of_one(folder):
    for count in ("1", "8"):
        script = (
            "from optax_lydia._base import limits; from optax_lydia._cli import main; "
            f"limits.cores = lambda: {count}; main({[*SWEEP, '--out', count]})"
        )
        run_process([sys.executable, "-c", script])
    assert_same("1", "8")


def on_two_hosts(*flags, words=SWEEP):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # With an explicit address, the command turns JAX's cluster detection off.
    cluster = [
        *words,
        *flags,
        "--coordinator",
        address,
        "--num-processes",
        "2",
        "--process-id",
    ]
    with (
        started(*cluster, "0", "--out", "host0", JAX_NUM_CPU_DEVICES="2") as first,
        started(*cluster, "1", "--out", "host1", JAX_NUM_CPU_DEVICES="2") as second,
    ):
        return [
            (*process.communicate(timeout=200), process.returncode)
            for process in (first, second)
        ]


def test_two_hosts_give_the_result_of_one_and_only_one_writes(folder):
    first, second = on_two_hosts()
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert "best step size" in first[0] and "best step size" not in second[0]
    assert not (folder / "host1").exists()
    assert main([*SWEEP, "--out", "alone"]) == 0
    assert assert_same("alone", "host0")[1] == "4 x cpu"

    first, second = on_two_hosts()
    assert (first[2], second[2]) == (2, 2)
    assert "--overwrite" in first[1] and "Process 0" in second[1]


def test_two_hosts_resume_a_family_to_the_results_of_its_members_alone(folder):
    flags = [*SWEEP[2:], "--step-sizes", "1e-3:0.1:4", "--prune"]
    words = ["sweep", *(f"own.py:fit{i}" for i in range(1, 10)), *flags]
    interrupted([*words, "--out", "host0"], at_step=70)
    first, second = on_two_hosts("--resume", words=words)
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    together = SweepResult.load("host0/sweep.npz")
    for i in (1, 5, 9):
        assert main(["sweep", f"own.py:fit{i}", *flags, "--out", str(i)]) == 0
        alone = SweepResult.load(f"{i}/sweep.npz")
        np.testing.assert_allclose(together.gap[i - 1], alone.gap[0], 1e-6, 1e-15)
        np.testing.assert_array_equal(together.status[i - 1], alone.status[0])


def test_two_hosts_resume_a_pruned_sweep_from_the_first_ones_folder(folder):
    interrupted([*SWEEP, "--prune", "--out", "host0"], at_step=70)
    first, second = on_two_hosts("--prune", "--resume")
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert main([*SWEEP, "--prune", "--out", "alone"]) == 0
    assert_same("alone", "host0")


def test_a_second_command_is_refused_while_the_first_prepares(folder, capsys):
    waiting = "import sys; print('ready', flush=True); sys.stdin.read()"
    (folder / "waiting.py").write_text(PROBLEM + waiting)
    with started("sweep", "waiting.py:fit", *SWEEP[2:]) as first:
        assert first.stdout.readline() == "ready\n"
        for words in (
            [*SWEEP, "--overwrite"],
            [*SWEEP, "--resume"],
            ["paper"],
            ["bench"],
        ):
            assert main([*words, "--out", "results"]) == 2
            assert "Another optax-lydia command" in capsys.readouterr().err
    # The kill has released the lock.
    assert main(SWEEP) == 0


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_resume_does_only_the_rest_and_gives_the_same_result(folder, stop, capsys):
    words = [*SWEEP, "--methods", "lydia,gd,nag,adam", "--max-memory", "200K"]
    with started(*words, JAX_NUM_CPU_DEVICES="2") as process:
        deadline = time.monotonic() + 200
        while len(list(folder.glob("results/*/*.runs"))) < 3:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.005)
        os.kill(process.pid, stop)
        _, err = process.communicate(timeout=60)
    assert process.returncode != 0 and not (folder / "results/sweep.npz").exists()
    assert stop == signal.SIGKILL or ("--resume" in err and "Traceback" not in err)

    def refusal(*flags):
        assert main([*words, *flags]) == 2
        return capsys.readouterr().err

    assert "interrupted sweep" in refusal()
    assert "number of steps has changed" in refusal("--resume", "--steps", "301")
    assert "step sizes has changed" in refusal("--resume", "--step-sizes", "1e-3:2:83")
    for old, new, part in (
        ("** 2", "** 4", "function"),
        ("a[:, 0]", "a[:, 1]", "data"),
    ):
        (folder / "own.py").write_text(PROBLEM.replace(old, new))
        assert f"the {part} of problem 'fit' has changed" in refusal("--resume")
    (folder / "own.py").write_text(PROBLEM + "a[5, 5] = 0")
    assert "the function of problem 'fit' has changed" in refusal("--resume")
    (folder / "own.py").write_text(PROBLEM)

    damaged = min(folder.glob("results/*/*.runs"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    saved, runs = 0, []
    for path in set(damaged.parent.glob("*.runs")) - {damaged}:
        with np.load(path) as file:
            saved += len(file["rows"])

    def count(call, step, until):
        runs.append(len(call.rows) if until == 300 else 0)

    with before_each_call(count):
        assert main([*words, "--resume"]) == 0
    # Each of the four winners may have to run again, for its parameters.
    assert saved > 0 and 0 <= sum(runs) - (4 * 83 - saved) <= 4
    assert main([*words, "--out", "unbroken"]) == 0
    assert not damaged.parent.exists()
    assert_same("results", "unbroken")


def test_ctrl_c_does_not_wait_for_the_running_program(folder):
    endless = ["--step-sizes", "1e-9", "--steps", "2000000000"]
    with started(*SWEEP, *endless, JAX_LOG_COMPILES="1") as process:
        assert any(
            "XLA compilation of jit(run_blocks" in line for line in process.stderr
        )
        time.sleep(0.5)
        os.kill(process.pid, signal.SIGINT)
        assert process.wait(timeout=60) == 130
