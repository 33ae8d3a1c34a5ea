"""Files as users keep them, and the limits of the machine."""

import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from optax_lydia import SweepResult, problems
from optax_lydia._base import limits
from tests.helpers import DATA, run_process

RESULT = SweepResult.load(DATA / "sweep-v1.npz")


def test_overwriting_follows_a_link_and_keeps_the_mode(tmp_path):
    link, target = tmp_path / "latest.npz", tmp_path / "kept.npz"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target.name)
    RESULT.save(link, overwrite=True)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert SweepResult.load(target).methods == RESULT.methods


@pytest.mark.parametrize(
    ("writer", "start"), [("to_csv", b"problem,"), ("save", b"PK")]
)
def test_a_named_pipe_is_written_to(writer, start, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    end = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with ThreadPoolExecutor() as pool:
        pool.submit(getattr(RESULT, writer), pipe).result(timeout=60)
    with open(end, "rb") as file:
        assert file.read().startswith(start) and pipe.is_fifo()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": 9000, "memory.high": 5000}),
        ("0::/not/mounted/here", {"memory.max": 5000}),
        (
            "4:memory:/job\n2:cpu,cpuacct:/job\n1:name=systemd:/",
            {"memory/job/memory.limit_in_bytes": 5000}
            | {"memory/memory.limit_in_bytes": 2**63 - 4096},
        ),
    ],
    ids=["nested", "memory.high", "container", "version 1"],
)
def test_cgroups_limit_the_memory(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    memory = limits.host_memory.__wrapped__
    assert memory() > 2**27
    if (info := Path("/proc/meminfo")).exists():
        assert memory() == 1024 * int(info.read_text().split()[1])
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory() == 5000


@pytest.mark.slow
def test_a_data_problem_loads_without_the_cpu_back_end():
    script = """
import jax
def only_an_accelerator(process_index=None, backend=None):
    raise RuntimeError("Unknown backend cpu")
jax.devices = jax.local_devices = only_an_accelerator
from optax_lydia import problems
print(problems.get("wine_softmax").f_min)
"""
    found = float(run_process([sys.executable, "-c", script]))
    assert found == pytest.approx(problems.get("wine_softmax").f_min)
