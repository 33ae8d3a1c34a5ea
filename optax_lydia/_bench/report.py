"""The report of `optax-lydia bench`: its JSON file and its tables."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from optax_lydia._base import files, text

FORMAT_VERSION = 2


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

    @property
    def case(self) -> tuple[str, ...]:
        """What was timed, as table cells. Rows of the same work share the first three."""
        size = f"{self.size:,} {'runs' if self.kind == 'sweep' else 'parameters'}"
        return (
            f"{self.kind}: {self.workload}",
            size,
            self.dtype,
            self.method,
            self.kernel,
        )


_CASE = ["work", "size", "dtype", "method", "kernel"]


class Report(NamedTuple):
    """All rows, and what they were measured on."""

    device: str
    versions: dict[str, str]
    repeats: int
    rows: list[Row]
    bandwidth: float | None = None  # bytes a second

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
            rows = (
                map(_from_version_1, content["rows"])
                if version == 1
                else content["rows"]
            )
            report = Report(**{**content, "rows": [Row(**row) for row in rows]})
            summary(report)  # It reads every field, and so finds one of a wrong type.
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


def summary(report: Report) -> str:
    """The tables that the command prints, one for each kind of work."""
    baseline = {row.case[:3]: row for row in reversed(report.rows)}
    parts = [report.machine]
    if report.bandwidth:
        parts[0] += f"\nMemory bandwidth: {report.bandwidth / 1e9:.1f} GB/s"
    for kind in dict.fromkeys(row.kind for row in report.rows):
        rows = [row for row in report.rows if row.kind == kind]
        cells = [_cells(row, baseline[row.case[:3]], report.bandwidth) for row in rows]
        parts.append(text.table(list(cells[0]), [list(row.values()) for row in cells]))
    parts.append(
        f"Medians of {report.repeats} repeats; the spread is their interquartile range.\n"
        "A sweep's steps/s counts all runs. Any optimizer can run in the general kernel,\n"
        "and only LYDIA in the tuned one, so compare methods within a kernel.\n"
        "GB/s counts one read of the gradient, and one read and write of the parameters\n"
        "and the state. A model that fits the cache can pass the memory's bandwidth.\n"
        "The optimizer's share is the time of its update alone over that of the whole step."
    )
    return "\n\n".join(parts)


def _cells(row: Row, baseline: Row, bandwidth: float | None) -> dict[str, str]:
    cells = dict(zip(_CASE, row.case, strict=True))
    cells["steps/s"] = f"{row.steps_per_second:.3g}"
    ratio = baseline.steps_per_second / row.steps_per_second
    cells[f"time vs {text.printable(baseline.method)}"] = f"{ratio:.2f}"
    if row.bytes_per_second is not None:
        cells["GB/s"] = f"{row.bytes_per_second / 1e9:.1f}"
        if bandwidth:
            cells["of bandwidth"] = f"{row.bytes_per_second / bandwidth:.0%}"
    if row.tokens_per_second is not None:
        cells["tokens/s"] = f"{row.tokens_per_second:,.0f}"
        cells["optimizer's share"] = f"{row.optimizer_share:.0%}"
    return cells | {
        "spread": f"{row.spread:.0%}",
        "compile s": f"{row.compile_seconds:.2f}",
    }


def compare(old: Report, new: Report) -> str:
    """The speed of the cases that two reports have in common."""
    before = {row.case: row for row in old.rows}
    pairs = [(before[row.case], row) for row in new.rows if row.case in before]
    if not pairs:
        raise ValueError(
            "The reports have no case in common. Run both with the same --runs, --sizes "
            "and --dtypes."
        )
    header = [*_CASE, "old steps/s", "new steps/s", "speed-up"]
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
