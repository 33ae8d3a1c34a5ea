"""--resume from the middle of a run, from older formats, and after an upgrade."""

import json
import pickle
import shlex
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia import SweepResult
from optax_lydia._cli import main
from optax_lydia._results import params
from optax_lydia._sweep.resuming import fingerprint, migration
from optax_lydia._sweep.resuming.partial_folder import PartialFolder, Piece
from optax_lydia._sweep.running import one_method, placement
from optax_lydia._sweep.running.program import Program
from tests.helpers import DATA, ROOT

# The command prints its warnings, and these tests read them there.
pytestmark = pytest.mark.filterwarnings("always::UserWarning")

MODEL = shlex.split(
    f"sweep '{ROOT}/tests/sweep/models.py:NETWORK' --methods lydia_adam --seeds 2 "
    "--step-sizes 0.01,0.1 --steps 30 --record 3 --batch-size 16 --schedule warmup_decay "
    "--lowest held_out --no-plot --quiet"
)
SEARCH = shlex.split(
    f"sweep '{ROOT}/tests/sweep/models.py:WITH_STATE' --methods adam --trials 8 --prune "
    "--step-sizes 1e-3:1 --grid b1=0.5:0.9:linear --early-stopping --steps 30 --record 4 "
    "--batch-size 16 --lowest held_out --no-plot --quiet"
)
ARCHITECTURES = shlex.split(
    f"sweep '{ROOT}/tests/sweep/models.py:SHAPED' --methods adam --trials 4 --prune "
    "--step-sizes 1e-2:1 --grid width=2:3:integer batch_size=choice:16 --steps 30 "
    "--watch count --record 4 --lowest held_out --no-plot --quiet"
)
WINE = shlex.split(
    "sweep wine_softmax --methods lydia,heavy_ball --step-sizes 0.1,1 --steps 20 "
    "--record 4 --grid momentum=0.5,0.9 --batch-size 16 --seeds 2 --no-plot --quiet"
)


@pytest.fixture
def steps(tmp_path, monkeypatch):
    """The step from which each call of the program went on."""
    monkeypatch.chdir(tmp_path)
    seen, advance = [], Program.advance

    def spy(self, blocks, progress, until):
        seen.append(int(progress.step[0]))
        return advance(self, blocks, progress, until)

    monkeypatch.setattr(Program, "advance", spy)
    return seen


def interrupt(words, monkeypatch, at):
    """Runs the command in single steps, and stops it once it has saved step `at`."""
    save = PartialFolder.save_snapshot

    def dying(self, pair, tag, step, leaves):
        save(self, pair, tag, step, leaves)
        if step == at:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name, value in {"STRIDE": 0, "SNAPSHOT": -1}.items():
            patch.setattr(one_method, f"_{name}_SECONDS", value)
        patch.setattr(one_method, "_SNAPSHOT_SHARE", np.inf)
        patch.setattr(placement, "_PIECE_BYTES", 1)
        patch.setattr(PartialFolder, "save_snapshot", dying)
        main(words)


@pytest.mark.parametrize(
    "words",
    [MODEL, SEARCH, ARCHITECTURES],
    ids=["grid", "search", "architectures"],
)
def test_resumes_from_the_middle_of_a_run_to_the_same_result(
    words, steps, monkeypatch, capsys
):
    interrupt(words, monkeypatch, at=17)
    monkeypatch.setattr(placement, "_PIECE_BYTES", 1)  # The same blocks as before.
    assert main(words) == 2 and "interrupted sweep" in capsys.readouterr().err
    assert main([*words, "--resume", "--lowest", "loss"]) == 2
    steps.clear()
    assert main([*words, "--resume"]) == 0 and steps[0] == min(steps) == 17
    assert main([*words, "--out", "whole"]) == 0
    for name in ("sweep.npz", "best_params.npz"):
        with np.load(f"results/{name}") as resumed, np.load(f"whole/{name}") as whole:
            np.testing.assert_equal(dict(resumed), dict(whole))


def test_a_stored_search_resumes_from_its_rung(steps, capsys):
    shutil.copytree(DATA / "sweep-v3.partial", "results/sweep.partial")
    assert main([*SEARCH, "--resume"]) == 0, capsys.readouterr().err
    assert steps == [8, 12]  # from its snapshot, and then from the next rung
    found, expected = map(
        SweepResult.load, ("results/sweep.npz", DATA / "sweep-v3.npz")
    )
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.metrics["held_out"], expected.metrics["held_out"])
    with np.load("results/best_params.npz") as best:
        assert best["net/adam/1/steps"] == found.best("step").item()


def test_runs_of_lydia_autos_earlier_rule_start_again_and_the_others_stay(
    steps, capsys
):
    words = shlex.split(
        "sweep wine_softmax --methods gd,lydia_auto --step-sizes 0.01,0.1 --steps 20 "
        "--record 4 --no-plot --quiet"
    )
    shutil.copytree(DATA / "sweep-v3-auto.partial", "results/sweep.partial")
    assert main([*words, "--resume"]) == 0 and steps == [0]
    assert "'lydia_auto' has changed since its runs" in capsys.readouterr().err
    assert main([*words, "--out", "anew"]) == 0
    resumed, anew = map(SweepResult.load, ("results/sweep.npz", "anew/sweep.npz"))
    np.testing.assert_allclose(resumed.loss, anew.loss)
    np.testing.assert_array_equal(resumed.evaluations, anew.evaluations)


def test_a_models_default_methods_are_those_that_its_sweep_began_with(
    tmp_path, monkeypatch
):
    def methods(*more):
        words = [*MODEL[:2], "--step-sizes", "0.1", "--out", str(tmp_path), *more]
        with pytest.raises(InterruptedError) as stop:
            main([*words, "--no-plot"])
        return stop.value.args[0]

    def stop(plan):
        raise InterruptedError(plan.methods)

    monkeypatch.setenv("OPTAX_LYDIA_TRACEBACK", "1")
    monkeypatch.setattr(fingerprint, "fingerprint", stop)
    shutil.copytree(DATA / "sweep-v3.partial", tmp_path / "sweep.partial")
    assert not methods()["lydia_auto"].has_step_size
    assert list(methods("--resume")) == ["lydia_adam", "lydia_soap", "adamw"]


def test_the_stored_files_of_version_4_open_and_resume(steps):
    shutil.copytree(DATA / "sweep-v4.partial", "results/sweep.partial")
    assert main([*ARCHITECTURES, "--resume"]) == 0 and min(steps) > 0
    found, stored = map(SweepResult.load, ("results/sweep.npz", DATA / "sweep-v4.npz"))
    assert found.choices == stored.choices and stored.best("batch_size").item() == 16
    np.testing.assert_allclose(found.loss, stored.loss)
    np.testing.assert_array_equal(found.evaluations, stored.evaluations)


def test_an_integer_from_a_pickle_is_stored_as_one(tmp_path):
    leaf = pickle.loads(pickle.dumps(np.array([2**24 + 1], np.int32)))
    params.save({"p": {"m": [leaf, jnp.ones(1, "float8_e5m2")]}}, tmp_path / "best.npz")
    with np.load(tmp_path / "best.npz") as file:
        assert (file["p/m/0"].dtype, file["p/m/1"].dtype) == (np.int32, np.float32)


@pytest.mark.parametrize("package", ["JAX", "Optax"])
def test_another_version_resumes_with_a_warning(
    package, steps, monkeypatch, capsys, tmp_path
):
    interrupt(MODEL, monkeypatch, at=3)
    path = tmp_path / "results/sweep.partial/settings.json"
    older = {f"the version of {package}": "0.0.1", "the schedule": "sha256:other text"}
    path.write_text(json.dumps(json.loads(path.read_text()) | older))
    assert main([*MODEL, "--resume"]) == 0
    assert f"{package} has changed from 0.0.1" in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_resumes_with_all_its_work(version, steps, capsys):
    shutil.copytree(DATA / f"sweep-v{version}.partial", "results/sweep.partial")
    assert main([*WINE, "--resume"]) == 0, capsys.readouterr().err
    assert steps == {1: [], 2: [7]}[version]
    found, expected = map(
        SweepResult.load, ("results/sweep.npz", DATA / "sweep-v1.npz")
    )
    for field in ("gap", "energy", "loss", "status"):
        np.testing.assert_allclose(
            getattr(found, field), getattr(expected, field), 1e-9
        )


def test_a_block_of_format_1_that_may_hide_a_loss_under_f_min_is_run_again():
    curves = np.ones((2, 2, 1, 3))
    curves[0, 0, 0, -1] = 0
    piece = migration.of_piece(Piece(np.array([[0], [1]]), np.zeros(2), curves), 5.0)
    assert piece.runs.tolist() == [[1]] and piece.curves[0, 2].tolist() == [[6, 6, 6]]
