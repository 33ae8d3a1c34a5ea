"""The report of `optax-lydia bench`, and its JSON file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from optax_lydia._base import files, text
from optax_lydia._bench.timing import Timing

FORMAT_VERSION = 5
BY_HAND = "by hand"  # The kernel of a hand-written sweep ends with this.
NOISY_SPREAD = 0.25  # Beyond it, the noise is as large as most gaps between methods.
_UNITS = {"sweep": "runs", "update": "parameters", "train": "parameters", "fit": "fits"}


class Row(NamedTuple):
    """One method on one case. docs/file-formats.md describes the fields."""

    kind: str
    size: int
    dtype: str
    method: str
    kernel: str
    workload: str
    compile_seconds: float
    seconds: list[float]
    steps_per_second: float
    spread: float
    bytes_per_second: float | None = None
    tokens_per_second: float | None = None
    optimizer_share: float | None = None
    calls: int = 1
    first_steps_per_second: float | None = None
    first_steps_spread: float | None = None
    solved_share: float | None = None
    planning_seconds: float | None = None
    peak_bytes: int | None = None
    difference: float | None = None
    agrees: bool | None = None

    @classmethod
    def timed(
        cls,
        times: Timing,
        kind: str,
        size: int,
        dtype: str,
        method: str,
        kernel: str,
        workload: str,
    ) -> "Row":
        """With the fields that all kinds have, for one step in each call."""
        return cls(
            kind=kind,
            size=size,
            dtype=dtype,
            method=method,
            kernel=kernel,
            workload=workload,
            compile_seconds=times.compile,
            seconds=times.repeats,
            steps_per_second=1 / times.median,
            spread=times.spread,
            calls=times.calls,
        )

    @property
    def case(self) -> tuple[str, ...]:
        """What was timed, as table cells. Rows of the same work share the first three."""
        size = f"{self.size:,} {_UNITS[self.kind]}"
        return (
            f"{self.kind}: {self.workload}",
            size,
            self.dtype,
            self.method,
            self.kernel,
        )


class Report(NamedTuple):
    """All rows, and what they were measured on."""

    device: str
    versions: dict[str, str]
    repeats: int
    rows: list[Row]
    bandwidth: float | None = None  # bytes a second
    # Those that have ended, each with None or with why it has no rows. Before version 3
    # there is no such list.
    cases: dict[str, str | None] | None = None
    processor: str | None = None  # the host's model and usable cores, from version 5 on

    @property
    def hardware(self) -> str:
        """The device and the processor."""
        return text.printable(" on ".join(filter(None, (self.device, self.processor))))

    @property
    def machine(self) -> str:
        """The hardware and the versions on one line."""
        versions = (f"{name} {version}" for name, version in self.versions.items())
        return text.printable(f"{self.hardware}; {', '.join(versions)}")


def save(report: Report, path: Path) -> None:
    """Writes the JSON file."""
    content = {**report._asdict(), "rows": [row._asdict() for row in report.rows]}
    with files.writing(path, overwrite=True, text=True) as file:
        json.dump({"format_version": FORMAT_VERSION, **content}, file, indent=1)


def load(path: Path, check: Callable[[Report], object]) -> Report:
    """Reads a JSON file, or the bench.json of a folder. `check` must read every field."""
    path = path / "bench.json" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"There is no report {path}. Give a bench.json file.")
    try:
        content = json.loads(path.read_bytes())
        version = content.pop("format_version")
        if version <= FORMAT_VERSION:
            rows = content["rows"]
            rows = map(_from_version_1, rows) if version == 1 else rows
            rows = map(_from_version_4, rows) if version <= 4 else rows
            report = Report(**{**content, "rows": [Row(**row) for row in rows]})
            check(report)
            return report
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a bench report ({error}). Run optax-lydia "
            "bench again."
        ) from error
    raise files.newer_format(path, version, FORMAT_VERSION)


def _from_version_1(row: dict[str, Any]) -> dict[str, Any]:
    """Names what that version ran. Its sweeps had another problem, and so compare apart."""
    if row["kind"] != "sweep":
        return {**row, "kernel": "jit", "workload": "one leaf"}
    kernel = "tuned" if row["method"].startswith("lydia") else "general"
    return {**row, "kernel": kernel, "workload": "flat"}


def _from_version_4(row: dict[str, Any]) -> dict[str, Any]:
    """Up to that version a sweep's time included its planning, and so compares apart."""
    if row["kind"] != "sweep":
        return row
    kernel = "specialized" if row["kernel"] == "tuned" else row["kernel"]
    return {**row, "kernel": kernel, "workload": f"{row['workload']}, with planning"}
