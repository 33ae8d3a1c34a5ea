"""A bench report in words: the tables that the command prints."""

from collections.abc import Sequence

from optax_lydia._base import text
from optax_lydia._bench.report import NOISY_SPREAD, Report, Row

_CASE = ["work", "size", "dtype", "method", "kernel"]
_NOISY_NOTE = f"NOISY marks a spread over {NOISY_SPREAD:.0%}: do not rely on that time."
_NOTES = {
    "sweep": (
        "A sweep's steps/s counts all its runs. Any optimizer can run in the general\n"
        "kernel and in a family, and only some in the tuned one, so compare within a kernel."
    ),
    "update": (
        "GB/s counts one read of the gradient, and one read and write of the parameters\n"
        "and the state. A leaf that fits the cache can pass the memory's bandwidth."
    ),
    "train": (
        'These are the steps of a long run, and "first" is the ratio for steps 2 to 8.\n'
        "The optimizer's share is the time of its update over that of the whole step."
    ),
    "fit": "Solved is the share of fits whose gradient meets the tolerance.",
}


def summary(report: Report) -> str:
    """A table for each kind of work, and the cases that were left out."""
    baseline = {row.case[:3]: row for row in reversed(report.rows)}
    parts = [report.machine]
    if report.bandwidth:
        parts[0] += f"\nMemory bandwidth: {report.bandwidth / 1e9:.1f} GB/s"
    for kind in dict.fromkeys(row.kind for row in report.rows):
        rows = [row for row in report.rows if row.kind == kind]
        cells = [_cells(row, baseline[row.case[:3]], report.bandwidth) for row in rows]
        table = text.table(list(cells[0]), [list(row.values()) for row in cells])
        parts.append(f"{table}\n{_NOTES[kind]}")
    parts.append(
        f"Medians of {report.repeats} repeats; the spread is their interquartile range.\n"
        f"{_NOISY_NOTE}\n"
        "Sweeps use all devices, and the other work the first.\n"
        '"vs host" is the relative difference from the host\'s CPU, at a small size.'
    )
    if report.device.endswith("cpu"):
        parts[-1] += "\nHere that CPU is the device itself."
    if left_out := {name: why for name, why in (report.cases or {}).items() if why}:
        lines = (text.printable(f"{name}. {why}") for name, why in left_out.items())
        parts.append("\n  ".join(["These cases did not run:", *lines]))
    return "\n\n".join(parts)


def _cells(row: Row, baseline: Row, bandwidth: float | None) -> dict[str, str]:
    cells = dict(zip(_CASE, row.case, strict=True))
    cells["work"] = row.workload
    if row.kind != "sweep":
        del cells["kernel"]
    cells["fits/s" if row.kind == "fit" else "steps/s"] = f"{row.steps_per_second:.3g}"
    ratio = baseline.steps_per_second / row.steps_per_second
    cells[f"time vs {text.printable(baseline.method)}"] = f"{ratio:.2f}"
    if row.first_steps_per_second and baseline.first_steps_per_second:
        cells["first"] = (
            f"{baseline.first_steps_per_second / row.first_steps_per_second:.2f}"
        )
        cells["its spread"] = _spread(row.first_steps_spread)
    if row.bytes_per_second is not None:
        cells["GB/s"] = f"{row.bytes_per_second / 1e9:.1f}"
        if bandwidth:
            cells["of bandwidth"] = f"{row.bytes_per_second / bandwidth:.0%}"
    if row.tokens_per_second is not None:
        cells["tokens/s"] = f"{row.tokens_per_second:,.0f}"
        cells["optimizer's share"] = f"{row.optimizer_share:.0%}"
    if row.solved_share is not None:
        cells["solved"] = f"{row.solved_share:.0%}"
    return cells | {
        "spread": _spread(row.spread),
        "compile s": f"{row.compile_seconds:.1f}",
        "peak MB": "-" if row.peak_bytes is None else f"{row.peak_bytes / 1e6:,.2f}",
        "vs host": _difference(row),
    }


def _spread(spread: float | None) -> str:
    if spread is None:
        return "-"
    return f"{spread:.0%} NOISY" if spread > NOISY_SPREAD else f"{spread:.0%}"


def _difference(row: Row) -> str:
    if row.agrees is None:
        return "-"
    size = "not finite" if row.difference is None else f"{row.difference:.1g}"
    return size if row.agrees else f"{size} WRONG"


def compare(reports: Sequence[Report]) -> str:
    """The speed of the cases that at least two reports have, and measured alike."""
    numbers = range(1, len(reports) + 1)
    machines = "\n".join(f"{n}: {reports[n - 1].machine}" for n in numbers)
    by_case: dict[tuple[bool, tuple[str, ...]], dict[int, Row]] = {}
    for number, report in enumerate(reports, 1):
        for row in report.rows:
            by_case.setdefault((report.cases is None, row.case), {})[number] = row
    shared = [rows for rows in by_case.values() if len(rows) > 1]

    notes = []
    if len({report.cases is None for report in reports}) > 1:
        notes.append(
            "No row is compared between an older release, which timed single calls at the "
            "start of a run, and a newer one. Run bench again on that machine."
        )
    elif not shared:
        raise ValueError(
            "The reports have no case in common. Run them with a preset's sizes or with "
            "the same flags, and with --float32 if one device has no float64."
        )
    if not shared:
        return "\n\n".join([machines, *notes])
    if alone := len(by_case) - len(shared):
        notes.append(f"{alone} rows are in one report only.")
    notes += ["A speed-up is over the first report that has the row.", _NOISY_NOTE]
    cells = [_compared_cells(rows, numbers) for rows in shared]
    table = text.table(list(cells[0]), [list(row.values()) for row in cells])
    return "\n\n".join([machines, table, "\n".join(notes)])


def _compared_cells(rows: dict[int, Row], numbers: range) -> dict[str, str]:
    """For one case, from its row in each report that has it."""
    first, baseline = next(iter(rows.items()))
    cells = dict(zip(_CASE, baseline.case, strict=True))
    for number in numbers:
        row = rows.get(number)
        cells[f"{number}: per s"] = f"{row.steps_per_second:.3g}" if row else "-"
        cells[f"{number}: spread"] = _spread(row.spread) if row else "-"
        if number > 1:
            speed_up = _speed_up(baseline, row) if row and number != first else "-"
            cells[f"{number}: speed-up"] = speed_up
    return cells


def _speed_up(old: Row, new: Row) -> str:
    if False in (old.agrees, new.agrees):
        return "WRONG"
    return f"{new.steps_per_second / old.steps_per_second:.2f}"
