import functools
import json

import jax
import numpy as np
import pytest

from optax_lydia._base import limits
from optax_lydia._bench import cases as bench
from optax_lydia._bench import report as bench_report
from optax_lydia._bench import timing
from optax_lydia._cli import main
from tests.helpers import DATA


def test_writes_a_report_and_compares_it_with_one_of_format_1(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(bench, "_SWEEP_WORK", 2**9)
    monkeypatch.setattr(bench, "_STREAM_BYTES", 2**22)
    flags = ["--runs", "16", "--sizes", "1000", "--dtypes", "float32", "--repeats", "3"]
    assert main(["bench", *flags, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads((tmp_path / "bench.json").read_text())
    assert report["versions"]["jax"] == jax.__version__
    rows = {(r["kind"], r["method"], r["kernel"]): r for r in report["rows"]}
    for method in ("sgd", "adam", "lydia", "lydia_free", "lydia_adam"):
        assert {("sweep", method, "general"), ("update", method, "jit")} <= rows.keys()
    assert ("sweep", "lydia", "tuned") in rows
    sgd, train = rows["update", "sgd", "jit"], rows["train", "lydia_auto", "jit"]
    assert sgd["steps_per_second"] == pytest.approx(1 / np.median(sgd["seconds"]))
    assert sgd["bytes_per_second"] / sgd["steps_per_second"] == pytest.approx(5 * 4000)
    assert train["tokens_per_second"] / train["steps_per_second"] == pytest.approx(512)
    assert train["optimizer_share"] > 0 and train["compile_seconds"] > 0
    share = sgd["bytes_per_second"] / report["bandwidth"]
    assert f" {share:.0%} " in capsys.readouterr().out

    assert main(["bench", "--compare", str(DATA / "bench-v1.json"), str(tmp_path)]) == 0
    old = bench_report.load(DATA / "bench-v1.json").rows[4]
    assert (
        f"{sgd['steps_per_second'] / old.steps_per_second:.2f}"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize(("version", "count"), [(1, 8), (2, 14)])
def test_a_stored_report_opens_whole(version, count):
    report = bench_report.load(DATA / f"bench-v{version}.json")
    assert len(report.rows) == count
    assert {row.kernel for row in report.rows} == {"general", "tuned", "jit"}
    assert "1.00" in bench_report.compare(report, report)


@pytest.mark.parametrize(("gibibytes", "sizes"), [(16, 3), (1, 2)])
def test_the_default_sizes_fit_the_machine(gibibytes, sizes, monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: gibibytes * 2**30)
    monkeypatch.setattr(jax, "local_device_count", lambda: 16)
    assert len(bench._checked_sizes(None, ["float32", "bfloat16"])) == sizes


def test_race_reports_compiling_apart():
    job = functools.partial(jax.jit(lambda x: x + 1), 1.0)
    first, again = (timing.race({"job": job}, repeats=2)["job"] for _ in range(2))
    assert first.compile > 0 == again.compile


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 3}, "newer format"), ({"rows": [1]}, "damaged")],
)
def test_a_newer_or_damaged_report_is_refused(tmp_path, change, words):
    content = json.loads((DATA / "bench-v1.json").read_text())
    (tmp_path / "bench.json").write_text(json.dumps({**content, **change}))
    with pytest.raises(ValueError, match=words):
        bench_report.load(tmp_path)


def test_race_warms_up_then_takes_turns_and_blocks():
    calls = []

    class Pending:
        def __init__(self, name):
            self.name = name

        def block_until_ready(self):
            calls.append(self.name)

    timings = timing.race(
        {"a": lambda: Pending("a"), "b": lambda: Pending("b")}, repeats=2
    )
    assert "".join(calls) == "ababab"
    assert len(timings["a"].repeats) == 2
