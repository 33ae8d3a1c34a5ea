"""Matching the rows of several reports, to choose between their machines."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from optax_lydia._base import text
from optax_lydia._bench.report import Report, Row
from optax_lydia._sweep.settings import labels


def names_of(paths: Sequence[Path]) -> list[str]:
    """A name for each report: that of its file, or of the folder of a bench.json.

    If all would have the same name, the nearest folders that differ name them.
    """
    resolved = (path.absolute() for path in paths)
    named = [path.parent if path.name == "bench.json" else path for path in resolved]
    names = [path.name for path in named]
    for parts in zip(*(reversed(path.parts) for path in named), strict=False):
        if len(set(parts)) > 1:
            names = list(parts)
            break
    return labels.distinct(text.printable(n.removesuffix(".json")) for n in names)


class Comparison:
    """The rows that at least two reports have, and measured alike."""

    def __init__(self, reports: Mapping[str, Report]) -> None:
        """Refuses reports that have nothing to compare. The first is the baseline."""
        self.reports = reports
        by_case: dict[tuple[bool, tuple[str, ...]], dict[str, Row]] = {}
        for name, report in reports.items():
            for row in report.rows:
                by_case.setdefault((report.cases is None, row.case), {})[name] = row
        # For each such case and method, its row by the name of the report.
        self.shared = [rows for rows in by_case.values() if len(rows) > 1]
        self.count_unshared = len(by_case) - len(self.shared)
        self.mixes_methods_of_timing = (
            len({r.cases is None for r in reports.values()}) > 1
        )
        if not (self.shared or self.mixes_methods_of_timing):
            raise ValueError(
                "The reports have no case in common. Run them with a preset's sizes or with "
                "the same flags, and with --float32 if one device has no float64. To "
                "compare sweeps with a report of an earlier release, run bench again there."
            )
        first = next(iter(reports))
        if self.shared and not any(first in rows for rows in self.shared):
            raise ValueError(
                f"The speed-ups are over the first report, {first!r}, which has no case in "
                "common with the others. Leave it out, or name another one first."
            )

    @property
    def kinds(self) -> list[str]:
        """The kinds of work that have shared rows."""
        return list(
            dict.fromkeys(r.kind for rows in self.shared for r in rows.values())
        )

    def speed_ups(self, kind: str, name: str) -> list[float]:
        """One report's speed over the first's, in each row that both computed rightly."""
        first = next(iter(self.reports))
        pairs = ((rows.get(first), rows.get(name)) for rows in self.shared)
        return [
            new.steps_per_second / old.steps_per_second
            for old, new in pairs
            if old
            and new
            and old.kind == kind
            and False not in (old.agrees, new.agrees)
        ]
