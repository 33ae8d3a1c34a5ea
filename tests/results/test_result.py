import csv
import dataclasses
import itertools
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from optax_lydia import Problem, Status, SweepResult, sweep
from tests.helpers import DATA, bowl

BOWL = Problem(bowl, np.ones(3))
HOSTILE = ('=HYPERLINK("x"), ü', r"_$\broken{$")


@pytest.fixture
def result():
    methods = {HOSTILE[1]: "lydia", "gd": "gd"}
    return sweep(
        {HOSTILE[0]: BOWL}, [0.15, 1e3, 1e-3, 0.05], methods=methods, num_steps=150
    )


def same(a, b):
    np.testing.assert_equal(dataclasses.asdict(a), dataclasses.asdict(b))


def test_best_reaches_tol_first_or_else_has_the_lowest_last_gap():
    def gap(s, k):
        return (
            0.5 * (1 - s) ** (2 * k)
            + 1.5 * (1 - 3 * s) ** (2 * k)
            + 5 * (1 - 10 * s) ** (2 * k)
        )

    sizes, k = np.array([0.19, 0.1, 0.181, 0.3, 0.176]), np.arange(101)
    arrival = [np.argmax(gap(s, k) <= 7e-2) or np.inf for s in sizes]
    loose = sweep(BOWL, sizes, methods="gd", num_steps=100, tol=1e-2)
    assert (loose.best().item(), loose.best("steps").item()) == (
        sizes[np.argmin(arrival)],
        min(arrival),
    )
    strict = sweep(BOWL, sizes, methods="gd", num_steps=100, tol=0)
    assert (
        strict.best().item() == sizes[np.argmin(gap(sizes, 100))] != loose.best().item()
    )


@pytest.mark.parametrize("name", ["loss", "first_loss", "last_loss"])
def test_a_grid_argument_keeps_a_name_that_the_losses_have(name, tmp_path):
    def method(rate, loss=1.0, first_loss=1.0, last_loss=1.0):
        return optax.sgd(rate * loss * first_loss * last_loss)

    grid = {name: [0.25, 0.5]}
    sweep(BOWL, [0.1], methods=method, grid=grid, num_steps=5).save(tmp_path / "a.npz")
    result = SweepResult.load(tmp_path / "a.npz")
    assert result.best(name).item() == 0.5
    data = result.to_xarray()
    assert data[name].values.tolist() == grid[name]
    np.testing.assert_array_equal(data[f"{name}_"], getattr(result, name))
    result.to_csv(tmp_path / "a.csv")
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert {float(row[name]) for row in rows} == {0.25, 0.5}


def test_table_counts_divergence_and_warns_at_the_ends_of_the_range():
    def table(sizes):
        return str(sweep(BOWL, sizes, methods="gd", num_steps=100))

    assert "1 of 3" in table([0.01, 0.15, 9.0])
    assert "warning" not in table([0.01, 0.15, 9.0])
    assert "0.1 (end of grid)" in table([0.001, 0.01, 0.1])
    assert "upper end" in table([0.001, 0.01, 0.1])
    assert "lower end" in table([0.15, 3.0, 9.0])
    assert "Try smaller ones" in table([1.0, 3.0, 9.0])


def test_rates_on_a_flat_function():
    result = sweep("flat", [1e-3, 1.0], methods=["lydia", "gd"], num_steps=10**6)
    # Gradient flow on x^p has f ~ t^(-p / (p - 2)).
    np.testing.assert_allclose(result.rates()[0, :, 0], [-2, -24 / 22], atol=0.05)
    assert np.isnan(result.rates()[0, :, 1]).all()


def test_rates_ignore_zeros_and_the_rounding_floor(result):
    k = np.maximum(result.steps, 1.0)
    energy = np.broadcast_to(k**-9, result.gap.shape).copy()
    energy[0, 0, 0, 40:], energy[0, 0, 2, 40:], energy[0, 0, 3, 2:] = 0, 1e-15, 0
    rates = dataclasses.replace(result, energy=energy).rates()
    np.testing.assert_allclose(rates[0, 0], [-9, np.nan, -9, np.nan])


def test_save_and_load_keep_everything(result, tmp_path):
    result.save(tmp_path / "new" / "result.npz")
    same(SweepResult.load(tmp_path / "new" / "result.npz"), result)


def test_a_file_of_format_1_opens_whole(tmp_path):
    stored = SweepResult.load(DATA / "sweep-v1.npz")
    assert (stored.problems, stored.methods) == (
        ("wine_softmax",),
        ("lydia", "heavy_ball"),
    )
    assert stored.gap.shape == (1, 2, 2, 2, 2, 4)
    assert (stored.seeds.tolist(), stored.grid["momentum"].tolist()) == (
        [0, 1],
        [0.5, 0.9],
    )
    np.testing.assert_allclose(stored.gap[..., 0] + stored.f_min, np.log(3))
    np.testing.assert_allclose(stored.loss[..., 0], np.log(3))
    np.testing.assert_allclose(stored.first_loss, np.log(3))
    np.testing.assert_array_equal(stored.last_loss, stored.loss[..., -1])
    assert "median of 2 seeds" in str(stored)
    stored.plot(tmp_path / "picture.png")
    stored.to_csv(tmp_path / "table.csv")
    assert (
        (tmp_path / "table.csv")
        .read_text()
        .startswith("problem,method,step_size,momentum,seed")
    )


@pytest.mark.parametrize("writer", ["save", "to_csv", "plot"])
def test_nothing_is_overwritten_unasked_or_by_an_interrupted_write(
    writer, result, tmp_path, monkeypatch
):
    path, write = tmp_path / "earlier", getattr(result, writer)
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", interrupt)
        write(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    write(path, overwrite=True)
    assert path.stat().st_size > 1000


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, path = (DATA / "sweep-v1.npz").read_bytes(), tmp_path / "result.npz"
    with pytest.raises(FileNotFoundError, match="no result file"):
        SweepResult.load(path)
    for content in (
        b"",
        b"text",
        whole[: len(whole) // 2],
        whole[:600] + b"?" + whole[601:],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            SweepResult.load(path)
    with np.load(DATA / "sweep-v1.npz") as file:
        arrays = dict(file)
    for change, words in (
        ({"gap": arrays["gap"][..., 1:]}, "damaged"),
        ({"gap": arrays["gap"].astype(object)}, "damaged"),
        ({"format_version": 7}, "newer format version 7"),
    ):
        np.savez(path, **{**arrays, **change})
        with pytest.raises(ValueError, match=words):
            SweepResult.load(path)


def test_csv_has_every_number_and_no_formula(result, tmp_path):
    result.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    np.testing.assert_array_equal(
        [float(row["gap"] or "nan") for row in rows], result.gap.ravel()
    )
    assert (rows[0]["problem"], rows[0]["method"]) == (f"'{HOSTILE[0]}", HOSTILE[1])
    assert rows[len(result.steps)]["status"] == "DIVERGED"


def test_xarray_has_labelled_axes(result):
    data = result.to_xarray().sel({"problem": HOSTILE[0], "method": "gd"})
    np.testing.assert_array_equal(
        data.energy.sel(step_size=0.05), result.energy[0, 1, 3]
    )
    assert data.status.sel(step_size=1e3) == Status.DIVERGED


def test_plot_labels_its_axes_marks_divergence_and_shows_text_as_typed(
    result, tmp_path
):
    figure = result.plot(tmp_path / "picture.svg")
    assert [axis.get_xlabel() for axis in figure.axes] == ["step", "step", "step size"]
    assert HOSTILE[1] in [text.get_text() for text in figure.legends[0].get_texts()]
    marks = [line for line in figure.axes[2].lines if line.get_marker() == "x"]
    assert all(1e3 in line.get_xdata() for line in marks) and len(marks) == 2


def test_plot_copes_when_every_run_diverged(tmp_path):
    result = sweep(BOWL, [1e3], num_steps=150)
    assert np.isnan(result.best()).all()
    gap_panel = result.plot(tmp_path / "picture.png").axes[0]
    assert any(
        line.get_marker() == "x" and len(line.get_xdata()) for line in gap_panel.lines
    )


def test_a_missing_extra_gives_the_install_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[xarray\]"'):
        result.to_xarray()


def test_a_long_picture_has_room_for_its_labels_and_shows_them_as_typed():
    problems = {
        f"${i}^$": Problem(lambda x: jnp.sum(x**2), np.ones(2)) for i in range(5)
    }
    figure = sweep(problems, [0.01, 0.1], methods="gd", num_steps=30).plot()
    FigureCanvasAgg(figure).draw()
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    assert len(boxes) == 16 and figure.axes[0].get_title() == "$0^$: best runs"
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(
        figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        for box in boxes
    )
