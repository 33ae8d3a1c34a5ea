import json

import jax
import numpy as np
import pytest

from optax_lydia._cli import main
from optax_lydia._report import bench_report, timing
from tests.helpers import DATA


def test_writes_a_report_and_compares_it_with_one_of_format_1(tmp_path, capsys):
    flags = ["--runs", "16", "--sizes", "1000", "--dtypes", "float32", "--repeats", "3"]
    assert main(["bench", *flags, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads((tmp_path / "bench.json").read_text())
    assert report["versions"]["jax"] == jax.__version__
    assert [row["method"] for row in report["rows"]] == [
        "sgd",
        "adam",
        "lydia",
        "lydia_free",
    ] * 2
    sgd = report["rows"][4]
    assert sgd["steps_per_second"] == pytest.approx(1 / np.median(sgd["seconds"]))
    assert sgd["bytes_per_second"] / sgd["steps_per_second"] == pytest.approx(5 * 4000)

    capsys.readouterr()
    assert main(["bench", "--compare", str(DATA / "bench-v1.json"), str(tmp_path)]) == 0
    old = bench_report.load(DATA / "bench-v1.json").rows[4]
    assert (
        f"{sgd['steps_per_second'] / old.steps_per_second:.2f}"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 2}, "newer format"), ({"rows": [1]}, "damaged")],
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
