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
    assert jax.__version__ in out and platform.processor() in out

    assert main(["bench", "--compare", str(tmp_path), str(tmp_path)]) == 0
    assert capsys.readouterr().out.split().count("1.00") == 5 + 1
    assert main(["bench", "--compare", str(DATA / "bench-v2.json"), str(tmp_path)]) == 0
    assert "No row is compared" in capsys.readouterr().out


@pytest.mark.slow
def test_sweeps_training_and_fits_have_their_peers_and_agree_with_the_host(bench):
    status, rows, _ = bench("--only", "sweep,train,fit")
    assert status == 0 and len(rows) == (7 + 5) + (3 + 3) + 4 + 2
    assert all(row["agrees"] and row["peak_bytes"] > 0 for row in rows.values())
    swept = rows["sweep", "lydia", "family", 1024]
    assert swept["planning_seconds"] > 0 and ("sweep", "lydia", "by hand", 1024) in rows
    by_method = {
        method: row for (kind, method, *_), row in rows.items() if kind != "sweep"
    }
    assert {"adamw", "muon", "optax.lbfgs"} < by_method.keys()
    assert by_method["minimize"]["solved_share"] == 1
    auto = by_method["lydia_auto"]
    assert auto["tokens_per_second"] / auto["steps_per_second"] == pytest.approx(512)
    assert auto["calls"] % 32 == 0 and auto["first_steps_per_second"] > 0
    assert auto["first_steps_spread"] > 0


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


REFUSALS = [
    (ValueError("RESOURCE_EXHAUSTED: 8 GiB"), "The device ran out of memory."),
    (
        jax.errors.JaxRuntimeError("UNIMPLEMENTED: ALG_DOT_BF16_BF16_F32\nHLO"),
        "The device cannot run it: UNIMPLEMENTED: ALG_DOT_BF16_BF16_F32",
    ),
]


@pytest.mark.parametrize(("error", "reason"), REFUSALS)
@pytest.mark.parametrize("where", ["_measure", "_moves"], ids=["timing", "checking"])
def test_a_case_that_the_device_refuses_is_recorded_and_not_met_again(
    bench, where, error, reason, tmp_path, monkeypatch
):
    errors, own = [error], getattr(updates, where)

    def refusing_once(*arguments):
        if errors:
            raise errors.pop()
        return own(*arguments)

    monkeypatch.setattr(updates, where, refusing_once)
    kinds = {"update": updates.KIND._replace(on_device=updates._moves)}
    monkeypatch.setattr(runner, "KINDS", kinds)
    for flags in ([], ["--resume"]):
        status, rows, out = bench("--sizes", "500,1000", *flags)
        assert status == 0 and {key[3] for key in rows} == {1000} and reason in out
    assert json.loads((tmp_path / "bench.json").read_text())["cases"] == {
        "update: 500 parameters in float32": reason,
        "update: 1,000 parameters in float32": None,
    }


def test_any_other_error_ends_the_command(bench, monkeypatch):
    monkeypatch.setattr(updates, "_measure", lambda *_: int("many"))
    status, rows, out = bench("--only", "update")
    assert (status, rows) == (2, {}) and "invalid literal" in out


def test_a_device_that_does_not_state_its_memory_tries_each_case(bench, monkeypatch):
    monkeypatch.setattr(limits, "known_device_memory", lambda: None)
    monkeypatch.setattr(updates, "_COPIES", 10**9)
    monkeypatch.setattr(runner, "_STREAM_BYTES", 2**20)
    assert len(bench("--only", "update")[1]) == 5


def test_three_reports_are_compared_and_a_noisy_row_is_marked(tmp_path, capsys):
    content = json.loads((DATA / "bench-v4.json").read_text())
    sgd, adam, lydia = ({**row, "spread": 0.25} for row in content["rows"][:3])

    def at(row, speed, **changes):
        return {**row, "steps_per_second": speed, **changes}

    reports = {
        "a": [at(sgd, 10), at(lydia, 1)],
        "b": [at(sgd, 20), at(adam, 4)],
        "c": [at(sgd, 5, spread=0.26), at(adam, 12)],
    }
    for name, rows in reports.items():
        (tmp_path / name).write_text(json.dumps({**content, "rows": rows}))
    assert main(["bench", "--compare", *(str(tmp_path / n) for n in reports)]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "sgd jit 10 25% 20 25% 2.00 5 26% NOISY 0.50 " in out
    assert "adam jit - - 4 25% - 12 25% 3.00 " in out
    assert "1 rows are in one report only" in out and "b: speed-up c: per s" in out
    assert out.endswith("update 2.00 (1 rows) 0.50 (1 rows)")

    words = ["bench", "--compare", *(str(tmp_path / n) for n in reports), "--out"]
    assert [main([*words, str(tmp_path / "out")]) for _ in range(2)] == [0, 2]
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in capsys.readouterr().err

    assert main(["bench", "--compare", str(tmp_path / "c")]) == 0
    assert capsys.readouterr().out.count("% NOISY") == 1


def test_reports_are_named_apart_and_the_first_must_share_a_case(tmp_path, capsys):
    content = json.loads((DATA / "bench-v5.json").read_text())
    first, second = content["rows"][:2]
    folders = []
    for name, row in {"laptop": first, "server": first, "other": second}.items():
        (folder := tmp_path / name / "results/bench").mkdir(parents=True)
        (folder / "bench.json").write_text(json.dumps({**content, "rows": [row]}))
        folders.append(str(folder))
    assert main(["bench", "--compare", *folders]) == 0
    assert "server: speed-up" in capsys.readouterr().out
    assert main(["bench", "--compare", *reversed(folders)]) == 2
    assert "first report, 'other'" in capsys.readouterr().err


def test_the_first_steps_show_their_spread(capsys):
    path = DATA / "bench-v4.json"
    spread = json.loads(path.read_text())["rows"][-1]["first_steps_spread"]
    assert main(["bench", "--compare", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    column = next(line.index("its spread") for line in lines if "its spread" in line)
    row = next(line for line in lines if "lydia_auto" in line)
    assert row[column:].startswith(f"{spread:.0%}")


@pytest.mark.parametrize("kind", runner.KINDS)
def test_all_presets_share_work_of_each_kind_on_all_devices(kind, monkeypatch):
    def work(name, gibibytes):
        monkeypatch.setattr(platform, "is_accelerator", lambda: gibibytes is not None)
        monkeypatch.setattr(limits, "device_memory", lambda: gibibytes * 2**30)
        cases = runner.KINDS[kind].cases(presets.preset(name))
        return {(case.name, case.measure.args) for case in cases}

    found = {(n, g): work(n, g) for n in presets.PRESETS for g in (None, 12, 60)}
    assert set.intersection(*found.values())
    assert found["quick", 12] <= found["quick", 60]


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


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_stored_report_opens_whole(version, capsys):
    path = DATA / f"bench-v{version}.json"
    rows = json.loads(path.read_text())["rows"]
    assert main(["bench", "--compare", str(path), str(path)]) == 0
    out = capsys.readouterr().out
    assert out.split().count("1.00") == len(rows) + len({row["kind"] for row in rows})
    assert "tuned" not in out


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 6}, "newer format"), ({"rows": [1]}, "damaged")],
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
    model = quick.trainings[-1].model
    tokens = [rows * own.length for own, rows in quick.trainings if own == model]
    assert tokens == [8192, 65536]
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
    absent = ["sklearn", "pandas", "optuna", "diffrax", "xarray"]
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
