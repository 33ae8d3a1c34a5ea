"""--resume from the middle of a run, from older formats, and after an upgrade."""

import json
import pickle
import shlex
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_lydia import SweepResult, lydia_adam
from optax_lydia._cli import main
from optax_lydia._optimizers.auto import rule
from optax_lydia._results import params
from optax_lydia._sweep.methods import steppers, wrappers
from optax_lydia._sweep.plan import make_plan
from optax_lydia._sweep.resume.folder import PartialFolder
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.table import Table
from tests.helpers import DATA, ROOT
from tests.sweep.interruption import before_each_call, interrupted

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


OWN = shlex.split(
    "sweep own.py:fit --methods own.py:around_auto own.py:around_ours own.py:plain "
    "--step-sizes 0.01,0.1 --grid nesterov=choice:false,true --trials 4 --prune "
    "--steps 30 --record 4 --no-plot --quiet"
)


@pytest.fixture
def steps(tmp_path, monkeypatch):
    """The step from which each call of the program went on."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(ROOT / "tests/sweep/own.py", tmp_path)
    seen = []
    with before_each_call(lambda call, step, until: seen.append(step)):
        yield seen


def restore(name):
    shutil.copytree(DATA / f"{name}.partial", "results/sweep.partial")


def was_made_with_this_jax(name):
    saved = json.loads((DATA / f"{name}.partial/settings.json").read_text())
    return saved["the version of JAX"] == jax.__version__


def assert_same_files(*names):
    for name in names:
        with np.load(f"results/{name}") as resumed, np.load(f"whole/{name}") as whole:
            np.testing.assert_equal(dict(resumed), dict(whole))


@pytest.mark.parametrize(
    "words",
    [
        pytest.param([*SEARCH, "--float32"], id="search"),
        pytest.param(MODEL, id="grid", marks=pytest.mark.slow),
        pytest.param(ARCHITECTURES, id="architectures", marks=pytest.mark.slow),
    ],
)
def test_resumes_from_the_middle_of_a_run_to_the_same_result(words, steps, capsys):
    interrupted(words, at_step=17)
    assert main(words) == 2 and "interrupted sweep" in capsys.readouterr().err
    assert main([*words, "--resume", "--lowest", "loss"]) == 2
    steps.clear()
    assert main([*words, "--resume"]) == 0 and steps[0] == min(steps) == 17
    assert main([*words, "--out", "whole"]) == 0
    assert_same_files("sweep.npz", "best_params.npz")


@pytest.mark.slow
def test_runs_whose_files_are_damaged_start_again(steps):
    interrupted(SEARCH, at_step=17)
    for path in sorted(Path("results/sweep.partial").glob("*.runs"))[::2]:
        path.write_bytes(path.read_bytes()[:200])
    assert main([*SEARCH, "--resume"]) == 0 and main([*SEARCH, "--out", "whole"]) == 0
    assert_same_files("sweep.npz", "best_params.npz")


@pytest.mark.parametrize(
    "name", ["sweep-v4-own", pytest.param("sweep-v5", marks=pytest.mark.slow)]
)
def test_a_folder_with_a_users_factories_resumes_after_our_code_has_changed(
    name, steps, monkeypatch, capsys
):
    def rearranged(fn):
        return lambda *arguments: jax.lax.optimization_barrier(fn(*arguments))

    def lydia_adam_rearranged(step_size):
        optimizer = lydia_adam(step_size)
        update = optimizer.update
        return optimizer._replace(
            update=lambda *a, **k: jax.lax.optimization_barrier(update(*a, **k))
        )

    lydia_adam_rearranged.__module__ = "optax_lydia.elsewhere"
    lydia_adam_rearranged.__name__ = "lydia_adam"
    monkeypatch.setattr("optax_lydia.lydia_adam", lydia_adam_rearranged)
    monkeypatch.setattr(steppers.Stepper, "step", rearranged(steppers.Stepper.step))
    monkeypatch.setattr(wrappers, "cast_like", rearranged(wrappers.cast_like))
    monkeypatch.setattr(rule, "REVISION", 1000)
    restore(name)
    assert main([*OWN, "--resume"]) == 0, capsys.readouterr().err
    # The methods around our optimizers start again, and the last goes on from step 17.
    err = capsys.readouterr().err
    assert "'around_auto' has changed" in err and "'around_ours' has changed" in err
    assert steps.count(12) == err.count("They run again") == 2 and steps[-1] == 17
    found, stored = map(SweepResult.load, ("results/sweep.npz", DATA / f"{name}.npz"))
    np.testing.assert_array_equal(found.step_sizes, stored.step_sizes)
    np.testing.assert_array_equal(found.sampled["nesterov"], stored.sampled["nesterov"])
    np.testing.assert_array_equal(found.status[0, 1:], stored.status[0, 1:])
    np.testing.assert_allclose(found.loss[0, 1:], stored.loss[0, 1:], rtol=1e-9)
    assert (
        main([*OWN, "--resume"]) == 0 and "Nothing was left" in capsys.readouterr().out
    )


def test_an_earlier_formats_folder_compares_its_data_and_warns_of_its_code(
    steps, capsys
):
    restore("sweep-v4-own")
    source = Path("own.py").read_text()
    Path("own.py").write_text(source.replace("default_rng(0)", "default_rng(10)"))
    assert main([*OWN, "--resume"]) == 2
    assert "the data of problem 'fit' has changed" in capsys.readouterr().err
    Path("own.py").write_text(source)
    assert main([*OWN, "--resume"]) == 0 and steps[-1] == 17
    assert "an edit to your functions would go unnoticed" in capsys.readouterr().err


def test_a_stored_search_resumes_from_its_rung(steps, capsys):
    restore("sweep-v3")
    assert main([*SEARCH, "--resume"]) == 0, capsys.readouterr().err
    assert steps[:2] == [8, 12]  # from its snapshot, and then from the next rung
    found, expected = map(
        SweepResult.load, ("results/sweep.npz", DATA / "sweep-v3.npz")
    )
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.metrics["held_out"], expected.metrics["held_out"])
    with np.load("results/best_params.npz") as best:
        assert best["net/adam/1/steps"] == found.best("step").item()


@pytest.mark.slow
def test_runs_of_lydia_autos_earlier_rule_start_again_and_the_others_stay(
    steps, capsys
):
    words = shlex.split(
        "sweep wine_softmax --methods gd,lydia_auto --step-sizes 0.01,0.1 --steps 20 "
        "--record 4 --no-plot --quiet"
    )
    restore("sweep-v3-auto")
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
    monkeypatch.setattr("optax_lydia._sweep.table.Table.of", stop)
    shutil.copytree(DATA / "sweep-v3.partial", tmp_path / "sweep.partial")
    assert not methods("--overwrite")["lydia_auto"].has_step_size
    assert list(methods("--resume")) == ["lydia_adam", "lydia_soap", "adamw"]


def test_the_stored_files_of_version_4_open_and_resume(steps):
    restore("sweep-v4")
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
def test_another_version_resumes_with_a_warning(package, steps, capsys, tmp_path):
    interrupted(WINE, at_step=3)
    path = tmp_path / "results/sweep.partial/settings.json"
    older = {
        f"the version of {package}": "0.0.1",
        "the function of problem 'wine_softmax'": "sha256:other text",
    }
    path.write_text(json.dumps(json.loads(path.read_text()) | older))
    assert main([*WINE, "--resume"]) == 0
    assert f"{package} has changed from 0.0.1" in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_runs_only_the_changed_rule_again(version, steps, capsys):
    restore(f"sweep-v{version}")
    assert main([*WINE, "--resume"]) == 0, capsys.readouterr().err
    assert steps == {1: [0], 2: [0, 7]}[version]
    assert "'lydia' has changed since its runs" in capsys.readouterr().err
    assert_is_todays_lydia_and_the_stored_heavy_ball()


def assert_is_todays_lydia_and_the_stored_heavy_ball():
    assert main([*WINE, "--out", "anew"]) == 0
    paths = ("results/sweep.npz", "anew/sweep.npz", DATA / "sweep-v1.npz")
    found, anew, stored = map(SweepResult.load, paths)
    # The loss of a minibatch falls under f_min there, so the two rules differ.
    assert not np.allclose(anew.gap[:, 0], stored.gap[:, 0], rtol=1e-6)
    for field in ("gap", "energy", "loss", "status"):
        for method, expected in enumerate((anew, stored)):
            values = (getattr(result, field)[:, method] for result in (found, expected))
            np.testing.assert_allclose(*values, 1e-9)


def test_a_block_of_format_1_that_may_hide_a_loss_under_f_min_is_run_again(steps):
    restore("sweep-v1")
    path = Path("results/sweep.partial/0-1-0-0.piece")
    with np.load(path) as file:
        arrays = dict(file)
    arrays["curves"][0, 0, 0, -1] = 0
    with path.open("wb") as file:
        np.savez(file, **arrays)
    assert main([*WINE, "--resume"]) == 0 and steps == [0, 0]
    assert_is_todays_lydia_and_the_stored_heavy_ball()


def test_any_flipped_bit_in_the_directory_of_a_file_leaves_it_out_or_whole(steps):
    interrupted(WINE, at_step=3)
    path = next(Path("results/sweep.partial").glob("*.runs"))
    content = path.read_bytes()
    options = Options(methods="lydia", num_steps=20, record=4, batch_size=16, seeds=2)
    plan, start = make_plan("wine_softmax", [0.1, 1], options), content.index(b"PK\1\2")
    loaded = set()
    for place, bit in np.ndindex(12, 8):  # its mark, versions, flags and compression
        damaged = bytearray(content)
        damaged[start + place] ^= 1 << bit
        path.write_bytes(damaged)
        table = Table.of(plan)
        PartialFolder(path.parent).load(table)
        loaded.add(int(table.step.max()))
    assert loaded == {0, 3}


FAMILY = shlex.split(
    f"sweep '{ROOT}/tests/sweep/tiny.py:PROBLEM' '{ROOT}/tests/sweep/tiny.py:SECOND' "
    "--methods adam,gd --step-sizes 0.01,0.03,0.1 --prune --steps 40 --no-plot --quiet"
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sweep-v5-two", "sweep-v6"])
def test_a_stored_folder_of_a_family_resumes(name, steps, capsys):
    """Version 5 ran its problems one by one, and measured the gap at the records alone."""
    restore(name)
    assert main([*FAMILY, "--resume"]) == 0, capsys.readouterr().err
    assert 17 in steps and main([*FAMILY, "--out", "anew"]) == 0
    resumed, anew = map(SweepResult.load, ("results/sweep.npz", "anew/sweep.npz"))
    np.testing.assert_allclose(resumed.loss, anew.loss, rtol=1e-9)
    np.testing.assert_array_equal(resumed.status, anew.status)
