"""What the command prints, replaces and leaves alone when a sweep ends."""

import os
from pathlib import Path

import pytest

from optax_lydia import SweepResult
from optax_lydia._cli import main
from tests.sweep.interruption import interrupted

SWEEP = ["sweep", "quartic", "--methods", "gd", "--step-sizes", "0.1", "--quiet"]
QUICK = [*SWEEP, "--steps", "20", "--no-plot"]
PARAMS = Path("results/best_params.npz")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table_is_printed_even_if_the_picture_fails(monkeypatch, capsys):
    def fail(*args, **options):
        raise ValueError("no picture")

    monkeypatch.setattr(SweepResult, "plot", fail)
    for words in ([*SWEEP, "--steps", "20"], ["plot", "results"]):
        assert main(words) == 2
        out, err = capsys.readouterr()
        assert "best step size" in out and "no picture" in err


@pytest.mark.parametrize("steps", ["20", "30"])
def test_an_overwriting_sweep_that_is_resumed_leaves_no_earlier_params(steps):
    assert main([*QUICK, "--keep-params"]) == 0
    interrupted([*QUICK, "--steps", steps, "--overwrite"], at_step=9)
    assert PARAMS.exists()
    assert main([*QUICK, "--steps", steps, "--resume"]) == 0
    assert sorted(os.listdir("results")) == ["sweep.csv", "sweep.npz"]


@pytest.mark.filterwarnings("always::UserWarning")
@pytest.mark.parametrize("flags", [[], ["--keep-params"]])
def test_params_of_no_earlier_result_are_left_alone_with_a_warning(flags, capsys):
    PARAMS.parent.mkdir()
    PARAMS.write_text("precious")
    interrupted(QUICK, at_step=9)
    assert main([*QUICK, "--resume", *flags]) == 0
    assert PARAMS.read_text() == "precious"
    assert "not from this sweep" in capsys.readouterr().err
