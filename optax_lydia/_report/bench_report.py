"""The report of `optax-lydia bench`: its JSON file, its table and its picture."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from optax_lydia._base import drawing, files, text

FORMAT_VERSION = 1


class Row(NamedTuple):
    """One method on one case. docs/file-formats.md describes the fields."""

    kind: str
    size: int
    dtype: str
    method: str
    compile_seconds: float
    seconds: list[float]
    steps_per_second: float
    bytes_per_second: float | None
    spread: float

    @property
    def case(self) -> tuple[str, str, str, str]:
        """What was timed, as table cells."""
        unit = "runs" if self.kind == "sweep" else "parameters"
        return self.kind, f"{self.size:,} {unit}", self.dtype, self.method


class Report(NamedTuple):
    """All rows, and what they were measured on."""

    device: str
    versions: dict[str, str]
    repeats: int
    rows: list[Row]

    @property
    def machine(self) -> str:
        """The device and the versions on one line."""
        versions = ", ".join(
            f"{name} {version}" for name, version in self.versions.items()
        )
        return text.printable(f"{self.device}; {versions}")


def save(report: Report, path: Path) -> None:
    """Writes the JSON file."""
    content = {**report._asdict(), "rows": [row._asdict() for row in report.rows]}
    with files.writing(path, overwrite=True, text=True) as file:
        json.dump({"format_version": FORMAT_VERSION, **content}, file, indent=1)


def load(path: Path) -> Report:
    """Reads a JSON file, or the bench.json of a folder."""
    path = path / "bench.json" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"There is no report {path}. Give a bench.json file.")
    try:
        content = json.loads(path.read_bytes())
        version = content.pop("format_version")
        if version <= FORMAT_VERSION:
            report = Report(
                **{**content, "rows": [Row(**row) for row in content["rows"]]}
            )
            summary(report)  # It reads every field, and so finds one of a wrong type.
            return report
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a bench report ({error}). Run optax-lydia "
            "bench again."
        ) from error
    raise files.newer_format(path, version, FORMAT_VERSION)


def summary(report: Report) -> str:
    """The table that the command prints."""
    baseline = {row.case[:3]: row for row in report.rows if row.method == "sgd"}
    header = ["work", "size", "dtype", "method", "steps/s", "time vs sgd", "GB/s"]
    rows = [
        [
            *row.case,
            f"{row.steps_per_second:.3g}",
            f"{baseline[row.case[:3]].steps_per_second / row.steps_per_second:.2f}",
            "-"
            if row.bytes_per_second is None
            else f"{row.bytes_per_second / 1e9:.1f}",
            f"{row.spread:.0%}",
            f"{row.compile_seconds:.2f}",
        ]
        for row in report.rows
    ]
    return (
        f"{report.machine}\n\n{text.table([*header, 'spread', 'compile s'], rows)}\n\n"
        f"Medians of {report.repeats} repeats; the spread is their interquartile range. "
        "A sweep's steps/s counts all runs.\nGB/s counts one read of the gradient, and "
        "one read and write of the parameters and the state."
    )


def compare(old: Report, new: Report) -> str:
    """The speed of the cases that two reports have in common."""
    before = {row.case: row for row in old.rows}
    pairs = [(before[row.case], row) for row in new.rows if row.case in before]
    if not pairs:
        raise ValueError(
            "The reports have no case in common. Run both with the same --runs, --sizes "
            "and --dtypes."
        )
    header = [
        "work",
        "size",
        "dtype",
        "method",
        "old steps/s",
        "new steps/s",
        "speed-up",
    ]
    rows = [
        [
            *a.case,
            f"{a.steps_per_second:.3g}",
            f"{b.steps_per_second:.3g}",
            f"{b.steps_per_second / a.steps_per_second:.2f}",
            f"{a.spread:.0%}, {b.spread:.0%}",
        ]
        for a, b in pairs
    ]
    alone = len(old.rows) + len(new.rows) - 2 * len(pairs)
    note = f"\n\n{alone} rows are in one report only." if alone else ""
    table = text.table([*header, "spreads"], rows)
    return f"old: {old.machine}\nnew: {new.machine}\n\n{table}{note}"


def draw(report: Report, path: Path) -> None:
    """One panel for the sweeps, and one for the updates of each dtype."""
    panels = list(dict.fromkeys((row.kind, row.dtype) for row in report.rows))
    figure, axes = drawing.panels(1, len(panels))
    for axis, panel in zip(axes[0], panels, strict=True):
        rows = [row for row in report.rows if (row.kind, row.dtype) == panel]
        is_sweep = panel[0] == "sweep"
        for method in dict.fromkeys(row.method for row in rows):
            line = sorted(
                (row for row in rows if row.method == method), key=lambda r: r.size
            )
            sizes = np.array([row.size for row in line])
            speed = np.array([row.steps_per_second for row in line]) * (
                1 if is_sweep else sizes
            )
            seconds = np.array([row.seconds for row in line])
            low, high = (
                speed * np.median(seconds, 1) / np.percentile(seconds, [75, 25], 1)
            )
            (curve,) = axis.plot(sizes, speed, "o-", label=method)
            axis.fill_between(
                sizes, low, high, color=curve.get_color(), alpha=0.2, lw=0
            )
        axis.set(
            title=f"{panel[0]}s in {panel[1]}",
            xscale="log",
            yscale="log",
            xlabel="runs" if is_sweep else "parameters",
            ylabel="steps per second, all runs"
            if is_sweep
            else "parameters per second",
        )
    axes[0, 0].legend(frameon=False)
    figure.suptitle(report.machine, fontsize=9, parse_math=False)
    drawing.save(figure, path, overwrite=True)
