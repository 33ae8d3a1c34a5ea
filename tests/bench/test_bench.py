"""`optax-lydia bench`, as a user runs it."""

import json
import sys

import jax
import numpy as np
import pytest

from optax_lydia._base import limits, platform
from optax_lydia._bench import presets, runner, timing, updates
from optax_lydia._cli import main
from tests.helpers import DATA, ROOT, run_process

SMALL = ["--runs", "1024", "--sizes", "1000", "--dtypes", "float32", "--repeats", "2"]


@pytest.fixture
def bench(tmp_path, capsys, monkeypatch):
    """Runs the verb, and returns its status, its rows by name, and all that it printed."""
    monkeypatch.setattr(limits, "host_memory", lambda: 2**28)

    def run(*words):
        status = main(["bench", *SMALL, "--out", str(tmp_path), *words])
        path = tmp_path / "bench.json"
        rows = json.loads(path.read_text())["rows"] if path.exists() else []
        rows = {(r["kind"], r["method"], r["kernel"], r["size"]): r for r in rows}
        return status, rows, "".join(capsys.readouterr())

    return run


def test_updates_are_checked_timed_drawn_and_compared(bench, tmp_path, capsys):
    status, rows, out = bench("--only", "update")
    assert status == 0 and (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
    assert len(rows) == 5 and all(row["agrees"] for row in rows.values())
    sgd = rows["update", "sgd", "jit", 1000]
    assert sgd["steps_per_second"] == pytest.approx(1 / np.median(sgd["seconds"]))
    assert sgd["bytes_per_second"] / sgd["steps_per_second"] == pytest.approx(5 * 4000)
    assert 3 * 4000 <= sgd["peak_bytes"] < 5 * 4000 and sgd["calls"] > 1
    assert jax.__version__ in out

    assert main(["bench", "--compare", str(tmp_path), str(tmp_path)]) == 0
    assert capsys.readouterr().out.count(" 1.00 ") == 5
    assert main(["bench", "--compare", str(DATA / "bench-v2.json"), str(tmp_path)]) == 0
    assert "No row is compared" in capsys.readouterr().out


@pytest.mark.slow
def test_sweeps_training_and_fits_have_their_peers_and_agree_with_the_host(bench):
    status, rows, _ = bench("--only", "sweep,train,fit")
    assert status == 0 and len(rows) == 7 + 4 + 2
    assert all(row["agrees"] and row["peak_bytes"] > 0 for row in rows.values())
    by_method = {
        method: row for (kind, method, *_), row in rows.items() if kind != "sweep"
    }
    assert {"adamw", "muon", "optax.lbfgs"} < by_method.keys()
    assert by_method["minimize"]["solved_share"] == 1
    auto = by_method["lydia_auto"]
    assert auto["tokens_per_second"] / auto["steps_per_second"] == pytest.approx(512)
    assert auto["calls"] % 32 == 0 and auto["first_steps_per_second"] > 0


@pytest.mark.parametrize("error", [0.01, np.nan])
def test_a_device_that_computes_wrongly_fails_the_command(bench, error, monkeypatch):
    def on_device(dtype):
        results = updates.KIND.on_host(dtype)
        return results | {("adam", "jit"): (1 + error) * results["adam", "jit"]}

    kinds = {"update": updates.KIND._replace(on_device=on_device)}
    monkeypatch.setattr("optax_lydia._bench.runner.KINDS", kinds)
    status, rows, out = bench()
    assert status == 2 and out.count("WRONG") == 1 and "CPU on: update adam." in out
    assert [method for (_, method, *_), row in rows.items() if not row["agrees"]] == [
        "adam"
    ]


def test_cases_that_do_not_fit_are_recorded_and_a_resume_does_only_the_rest(
    bench, monkeypatch
):
    measure, ends = updates._measure, {2000: MemoryError, 3000: KeyboardInterrupt}

    def failing(size, *rest):
        if size in ends:
            raise ends.pop(size)
        return measure(size, *rest)

    monkeypatch.setattr(updates, "_measure", failing)
    words = ["--only", "update", "--sizes", "2e9,1000,2000,3000"]
    with pytest.raises(KeyboardInterrupt):
        bench(*words)
    status, before, out = bench(*words)
    assert status == 2 and "--overwrite" in out and {key[3] for key in before} == {1000}
    assert "Cannot resume" in bench(*words, "--resume", "--repeats", "3")[2]
    status, after, out = bench(*words, "--resume")
    assert status == 0 and {key[3] for key in after} == {1000, 3000}
    assert before.items() < after.items()
    assert "2,000,000,000 parameters in float32. It needs about" in out
    assert "2,000 parameters in float32. The device ran out of memory." in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--runs=-inf"], "--runs"),
        (["--runs", "1e9"], "Lower --runs"),
        (["--sizes", "nan"], "--sizes"),
        (["--only", "trian"], "Did you mean 'train'"),
        (["--batch-size", "0"], "--batch-size"),
    ],
)
def test_a_mistake_is_refused_at_once_in_one_line(bench, words, message):
    status, rows, out = bench(*words)
    assert (status, rows, out.count("\n")) == (2, {}, 1) and message in out


@pytest.mark.parametrize(("version", "count"), [(1, 8), (2, 14), (3, 30)])
def test_a_stored_report_opens_whole(version, count, capsys):
    assert (
        main(["bench", "--compare", *2 * [str(DATA / f"bench-v{version}.json")]]) == 0
    )
    assert capsys.readouterr().out.count(" 1.00 ") == count


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 4}, "newer format"), ({"rows": [1]}, "damaged")],
)
def test_a_newer_or_damaged_report_is_refused(tmp_path, change, words, capsys):
    content = json.loads((DATA / "bench-v3.json").read_text())
    (tmp_path / "bench.json").write_text(json.dumps({**content, **change}))
    assert main(["bench", "--compare", str(tmp_path), str(tmp_path)]) == 2
    assert words in capsys.readouterr().err


def test_a_large_accelerator_gets_gpt_2_small_and_a_million_runs(monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda: True)
    monkeypatch.setattr(limits, "device_memory", lambda: 60 * 2**30)
    quick = presets.preset("quick")
    assert max(quick.runs) == 10**6
    assert [rows * model.length for model, rows in quick.trainings] == [8192, 65536]
    model = quick.trainings[0].model
    shapes = jax.eval_shape(model.init, jax.random.key(0))
    assert model.parameters == sum(leaf.size for leaf in jax.tree.leaves(shapes))
    assert (model.width, model.depth, model.vocabulary) == (768, 12, 50257)


@pytest.mark.parametrize("gibibytes", [6, 12, 18, 24, 30, 33, 60, 105])
def test_an_accelerators_preset_fits_its_memory(gibibytes, monkeypatch):
    monkeypatch.setattr(platform, "is_accelerator", lambda: True)
    monkeypatch.setattr(limits, "device_memory", lambda: gibibytes * 2**30)
    for kind in runner.KINDS.values():
        for case in kind.cases(presets.preset("quick")):
            assert case.least_bytes <= gibibytes * 2**30


@pytest.mark.slow
def test_it_runs_from_a_bare_checkout_without_the_other_packages(tmp_path):
    absent = ["psutil", "filelock", "sklearn", "pandas", "optuna", "diffrax", "xarray"]
    words = [
        "optax_lydia",
        "bench",
        *SMALL,
        "--only",
        "sweep,update",
        "--out",
        str(tmp_path),
    ]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({absent})); "
        f"sys.argv = {words}; runpy.run_module('optax_lydia', run_name='__main__')"
    )
    assert "Wrote" in run_process([sys.executable, "-c", script], cwd=ROOT)


def test_a_sample_spans_whole_periods_and_waits_once():
    events = []

    class Pending:
        def block_until_ready(self):
            events.append("wait")

    def job():
        events.append("call")
        return Pending()

    times = timing.race_steadily({"job": job}, repeats=2, periods={"job": 32})["job"]
    sample = times.calls * ["call"] + ["wait"]
    assert times.calls % 32 == 0 and events[-2 * len(sample) :] == 2 * sample


def test_compiling_is_reported_apart():
    jitted = jax.jit(lambda x: x + 1)
    first, again = (timing.warm_up(lambda: jitted(1.0)) for _ in range(2))
    assert first.compile > 0 == again.compile
