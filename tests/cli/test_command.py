import errno
import os
import sys
import tempfile
import tracemalloc

import jax
import numpy as np
import optax
import pytest

from optax_lydia import SweepResult, problems
from optax_lydia._cli import main, names, runtime
from tests.helpers import DATA, ROOT
from tests.sweep import models
from tests.sweep.interruption import before_each_call

USERS_FILE = """
import argparse, functools
import jax.numpy as jnp, optax
from optax_lydia import Problem

def loss(x, rows):
    return jnp.mean((x - rows) ** 2)

mine = Problem(loss, 3.0, f_min=1.25, args=(jnp.arange(4.0),))
whole_numbers = Problem(jnp.square, 1)

def made():
    return Problem(jnp.square, 1.0)

bound = functools.partial(Problem, jnp.square, 2.0)
cached = functools.cache(made)
parser = argparse.ArgumentParser()
parser.add_argument("--steps", default=3.0, type=float)
parsed = Problem(jnp.square, parser.parse_args().steps)
half = optax.constant_schedule(0.5)

def slow_sgd(step_size):
    return optax.sgd(step_size / 10)
"""
QUICK = "--methods gd --step-sizes 0.01,0.1 --steps 20 --quiet"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "own.py").write_text(USERS_FILE)
    (tmp_path / "broken.py").write_text("\n1 / 0")

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_sweeps_built_in_and_own_problems_side_by_side(command, tmp_path):
    status, out, err = command(
        "sweep quartic own.py:mine own.py:made --methods lydia,adam own.py:slow_sgd "
        "--step-sizes 1e-3:1:4 0.5 --steps 50 --out out"
    )
    assert status == 0
    assert "100%" in err and "best step size" in out and "upper end" in out
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"sweep.csv", "sweep.npz", "sweep.png", "sweep_profile.png"}
    result = SweepResult.load("out/sweep.npz")
    assert result.problems == ("quartic", "mine", "made")
    assert (result.methods, result.dtype) == (("lydia", "adam", "slow_sgd"), "float64")
    np.testing.assert_allclose(result.step_sizes, [1e-3, 1e-2, 0.1, 1, 0.5])

    assert "--overwrite" in command("plot out")[2]
    assert command("plot out/sweep.npz --out again")[0] == 0
    assert (tmp_path / "again/sweep.png").read_bytes() == (
        tmp_path / "out/sweep.png"
    ).read_bytes()


def test_a_problem_may_come_from_any_callable_and_its_file_sees_no_flags(
    command, monkeypatch
):
    line = f"sweep own.py:bound own.py:cached own.py:parsed {QUICK} --no-plot"
    monkeypatch.setattr(sys, "argv", ["optax-lydia", *line.split()])
    assert command(line)[0] == 0 and sys.argv[1] == "sweep"
    assert SweepResult.load("results/sweep.npz").first_gap.tolist() == [4, 1, 9]


def test_tunes_a_model_and_saves_its_best_parameters(command):
    status, out, _ = command(
        f"sweep {ROOT}/tests/sweep/models.py:NETWORK --methods sgd --batch-size 16 "
        "--steps 40 --grid nesterov=false,true momentum=0.5 --schedule own.py:half "
        "--highest accuracy --no-plot"
    )
    assert (status, "highest accuracy" in out, "custom schedule" in out) == (0, 1, 1)
    result = SweepResult.load("results/sweep.npz")
    assert result.loss.shape == (1, 1, 10, 2, 1, 21)
    with np.load("results/best_params.npz", allow_pickle=False) as file:
        found = models.metrics({name: file[f"net/sgd/{name}"] for name in "wv"})
    assert found["accuracy"] == result.last_metrics["accuracy"].max()
    assert found["held_out"] == pytest.approx(result.best("held_out").item())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Specifying a key", "ignore:`optimistic_adam` is")
def test_every_optimizer_of_optax_runs_or_is_refused_by_name(command, float32):
    known = names.optax_optimizers()
    assert {"nadam", "nadamw", "polyak_sgd", "adam", "muon"} <= known.keys()
    assert {
        n for n in optax.__all__ if "adam" in n and "scale" not in n
    } <= known.keys()
    refused = {"sophia": "obj_fn", "dpsgd": "each example", "lookahead": "file.py"}
    refused |= {"sam": "file.py", "mechanize": "file.py", "scale_by_adam": "file.py"}
    for name, reason in refused.items():
        status, _, err = command(f"sweep quartic --methods {name}")
        assert (status, name in err, reason in err) == (2, True, True)
    others = ",".join(sorted(known.keys() - refused.keys()))
    # Those that estimate their own step size, such as prodigy, want a factor of 1.
    line = f"sweep quartic --methods {others} --step-sizes 0.01,1 --steps 9 --record 2"
    status, _, err = command(f"{line} --no-plot --quiet --float32")
    assert status == 0, err
    result = SweepResult.load("results/sweep.npz")
    assert (result.last_loss < result.first_loss).any(axis=-1).all()


def test_grid_minibatches_and_float32(command):
    line = f"sweep own.py:mine {QUICK} --grid weight_decay=0,0.1,1 --batch-size 2 --seeds 4"
    status, out, _ = command(f"{line} --float32 --no-plot")
    assert (status, "median of 4 seeds" in out) == (0, True)
    result = SweepResult.load("results/sweep.npz")
    assert (result.status.shape, result.dtype) == ((1, 1, 2, 3, 4), "float32")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["quadratic", "diabetes_least_squares", "wine_softmax"]
)
def test_default_step_sizes_surround_the_best(command, name):
    status, out, _ = command(f"sweep {name} --methods lydia_free --steps 300 --no-plot")
    assert (status, "warning" in out) == (0, False)


def test_falls_back_to_float32_with_a_notice(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    runtime.set_precision()
    assert jax.numpy.ones(1).dtype == "float32"
    assert "lacks float64" in capsys.readouterr().err


def test_earlier_results_need_a_flag(command, tmp_path):
    line, path = f"sweep quartic {QUICK} --no-plot", tmp_path / "results/sweep.npz"
    command(line)
    before = path.read_bytes()
    assert "--overwrite" in command(f"{line} --steps 30")[2]
    assert "from 20 to 30" in command(f"{line} --steps 30 --resume")[2]
    assert "Nothing was left to do" in command(f"{line} --resume")[1]
    assert path.read_bytes() == before
    assert command(f"{line} --steps 30 --overwrite")[0] == 0
    assert SweepResult.load(path).steps[-1] == 30


def test_a_folder_that_is_in_use_is_refused(command, tmp_path):
    line, refusals = f"sweep quartic {QUICK} --no-plot", []

    def second_command(*_):
        refusals.append(command(f"{line} --overwrite"))
        refusals.append(command(f"plot {DATA}/sweep-v4.npz --out results"))

    with before_each_call(second_command):
        assert command(line)[0] == 0
    assert len(refusals) == 2
    assert all(
        status == 2 and "Another optax-lydia" in err for status, _, err in refusals
    )
    assert sorted(os.listdir(tmp_path / "results")) == ["sweep.csv", "sweep.npz"]


@pytest.mark.parametrize(
    "line", ["sweep broken.py:mine", "paper", "bench", f"plot {DATA}/sweep-v4.npz"]
)
def test_a_read_only_folder_is_found_before_the_work(line, command, monkeypatch):
    def refuse(**_):  # No mode keeps root from writing.
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    status, _, err = command(f"{line} --out .")
    assert (status, err.count("\n")) == (2, 1) and "Read-only" in err and "--out" in err


@pytest.mark.parametrize("name", [".runs", "sweep.npz", "sweep.csv"])
def test_a_full_disk_is_reported_with_the_file_and_loses_nothing(
    name, command, tmp_path
):
    def fsync(descriptor):
        if any(tmp_path.rglob(f".*{name}.*.tmp")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    line = f"sweep quartic {QUICK} --no-plot"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        status, _, err = command(line)
    assert status == 2 and f"{name}: No space left" in err and "--resume" in err
    assert command(f"{line} --resume")[0] == 0
    assert sorted(os.listdir(tmp_path / "results")) == ["sweep.csv", "sweep.npz"]


def test_what_a_kill_has_left_of_a_file_is_removed(command, tmp_path):
    (out := tmp_path / "results").mkdir()
    for name in (".sweep.csv.0a1b2c3d.tmp", ".sweep.csv.mine.tmp"):
        (out / name).write_text("problem,")
    assert command(f"sweep quartic {QUICK} --no-plot")[0] == 0
    assert sorted(os.listdir(out)) == [".sweep.csv.mine.tmp", "sweep.csv", "sweep.npz"]


@pytest.mark.parametrize(
    "flags",
    [
        "--grid weight_decay=1e-3:1:30000000",
        "--step-sizes 1e-3:1:30000000",
        "--grid weight_decay=1e-3:1:3000000 momentum=0.1:0.9:3000000",
        "--grid weight_decay=choice:1e-3:1:30000000 --trials 4",
    ],
)
def test_a_huge_list_is_refused_before_it_is_made(flags, command, tmp_path):
    tracemalloc.start()
    try:
        status, _, err = command(f"sweep flat {flags} --no-plot")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (status, err.count("\n")) == (2, 1) and peak < 2**23
    assert not (tmp_path / "results").exists()


def test_list_names_everything(command):
    status, out, _ = command("list")
    assert status == 0
    assert all(name in out for name in [*problems.names(), "lydia_free", "nag"])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep flt", "Did you mean 'flat'"),
        ("sweep flat --methods lydai", "Did you mean 'lydia'"),
        ("sweep flat --methods adamm", "Did you mean 'adam"),
        ("sweep missing.py:mine", "no file missing.py"),
        ("sweep own.py", "own.py:name"),
        ("sweep own.py:min", "Did you mean 'mine'"),
        ("sweep own.py:loss", "not a Problem"),
        ("sweep own.py:whole_numbers", "floating point"),
        ("sweep broken.py:mine", "line 2, raised ZeroDivisionError"),
        ("sweep flat --step-sizes ,", "empty"),
        ("sweep flat --step-sizes -1e-3", "positive"),
        ("sweep flat --step-sizes nan", "finite"),
        ("sweep flat --step-sizes 1e-3:1", "number of trials"),
        ("sweep flat --step-sizes 1e-3:one", "LOW:HIGH:COUNT"),
        ("sweep flat --step-sizes 1:1e-3:4", "LOW:HIGH:COUNT"),
        ("sweep flat --step-sizes 0:1:4", "LOW:HIGH:COUNT"),
        ("sweep flat --step-sizes 1e-3:1:1e15", "The limit is"),
        ("sweep flat --steps -5", "at least 1"),
        ("sweep flat --lowest=", "Unknown metric ''"),
        pytest.param(f"sweep flat --max-memory {400 * '9'}", "finite", id="400 digits"),
        pytest.param(f"sweep flat --seeds {400 * '9'}", "limit is", id="as many seeds"),
        ("sweep flat --grid weight_decay", "NAME=VALUES"),
        ("sweep flat --out own.py", "Choose another --out"),
        ("sweep flat --num-processes 2", "--coordinator"),
        ("plot own.py", "damaged"),
        ("plot nowhere", "no result file"),
        ("sweep flat --trials 2000000000", "The limit is"),
        ("sweep flat --step-sizes none --methods gd", "without a step size"),
        ("bench --runs ,", "--runs is empty"),
        ("bench --repeats 1", "--repeats"),
        ("bench --compare own.py own.py", "damaged"),
    ],
)
def test_a_mistake_gets_one_line_and_a_nonzero_status(command, line, words):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [("matplotlib.figure", "sweep flat", "plot"), ("diffrax", "paper", "ode")],
)
def test_a_missing_extra_is_reported_before_the_work(
    command, monkeypatch, module, line, extra
):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = command(line)
    assert (status, err.count("\n")) == (2, 1)
    assert f'pip install ".[{extra}]"' in err
