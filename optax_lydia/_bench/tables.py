"""A bench report in words: the tables that the command prints."""

import statistics

from optax_lydia._base import text
from optax_lydia._bench.comparison import Comparison
from optax_lydia._bench.report import BY_HAND, NOISY_SPREAD, Report, Row

_CASE = ["work", "size", "dtype", "method", "kernel"]
_NOISY_NOTE = f"NOISY marks a spread over {NOISY_SPREAD:.0%}: do not rely on that time."
_NOTES = {
    "sweep": (
        "A sweep's steps/s counts all its runs, and leaves out its planning on the host.\n"
        'The kernel "general" is the Optax loop, "specialized" a faster step for methods that\n'
        'are given by name, and "by hand" a hand-written jit(vmap(scan)).'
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
    parts = [report.machine]
    if report.bandwidth:
        parts[0] += f"\nMemory bandwidth: {report.bandwidth / 1e9:.1f} GB/s"
    for kind in dict.fromkeys(row.kind for row in report.rows):
        rows = [row for row in report.rows if row.kind == kind]
        cells = [_cells(row, report) for row in rows]
        table = text.table(list(cells[0]), [list(row.values()) for row in cells])
        parts.append(f"{table}\n{_NOTES[kind]}")
    parts.append(
        f"Medians of {report.repeats} repeats; the spread is their interquartile range.\n"
        f"{_NOISY_NOTE}\n"
        "Sweeps use all cores or devices, and the other work the first device.\n"
        '"vs host" is the relative difference from the host\'s CPU, at a small size.'
    )
    if report.device.endswith("cpu"):
        parts[-1] += "\nHere that CPU is the device itself."
    if left_out := {name: why for name, why in (report.cases or {}).items() if why}:
        lines = (text.printable(f"{name}. {why}") for name, why in left_out.items())
        parts.append("\n  ".join(["These cases did not run:", *lines]))
    return "\n\n".join(parts)


def _baseline(row: Row, report: Report) -> tuple[str, Row]:
    """A name and a row: the same method by hand, or else the first method of the case."""
    in_case = [other for other in report.rows if other.case[:3] == row.case[:3]]
    for other in in_case:
        if other.method == row.method and other.kernel.endswith(BY_HAND):
            return BY_HAND, other
    return text.printable(in_case[0].method), in_case[0]


def _cells(row: Row, report: Report) -> dict[str, str]:
    (name, baseline), bandwidth = _baseline(row, report), report.bandwidth
    cells = dict(zip(_CASE, row.case, strict=True))
    cells["work"] = row.workload
    if row.kind != "sweep":
        del cells["kernel"]
    cells["fits/s" if row.kind == "fit" else "steps/s"] = f"{row.steps_per_second:.3g}"
    ratio = baseline.steps_per_second / row.steps_per_second
    cells[f"time vs {name}"] = f"{ratio:.2f}"
    if name == BY_HAND:
        seconds = row.planning_seconds
        cells["planning s"] = "-" if seconds is None else f"{seconds:.2f}"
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


def compare(comparison: Comparison) -> str:
    """The speeds of the shared rows, and then one speed-up for each kind of work."""
    reports, names = comparison.reports, list(comparison.reports)
    parts = ["\n".join(f"{name}: {report.machine}" for name, report in reports.items())]
    notes = []
    if comparison.mixes_methods_of_timing:
        notes.append(
            "No row is compared between an older release, which timed single calls at the "
            "start of a run, and a newer one. Run bench again on that machine."
        )
    if not comparison.shared:
        return "\n\n".join([*parts, *notes])
    if comparison.count_unshared:
        notes.append(f"{comparison.count_unshared} rows are in one report only.")
    notes += ["A speed-up is over the first report that has the row.", _NOISY_NOTE]
    cells = [_compared_cells(rows, names) for rows in comparison.shared]
    parts.append(text.table(list(cells[0]), [list(row.values()) for row in cells]))
    parts.append("\n".join(notes))

    means = [
        [
            kind,
            *(_mean_speed_up(comparison.speed_ups(kind, name)) for name in names[1:]),
        ]
        for kind in comparison.kinds
    ]
    title = (
        f"The geometric mean of the speed-ups over {names[0]}. Higher is faster.\n"
        "It includes the peers' rows. The sizes that a CPU runs do not fill an accelerator."
    )
    return "\n\n".join([*parts, f"{title}\n{text.table(['work', *names[1:]], means)}"])


def _compared_cells(rows: dict[str, Row], names: list[str]) -> dict[str, str]:
    """The table's cells for one case, from its row in each report that has it."""
    first, baseline = next(iter(rows.items()))
    cells = dict(zip(_CASE, baseline.case, strict=True))
    for name in names:
        row = rows.get(name)
        cells[f"{name}: per s"] = f"{row.steps_per_second:.3g}" if row else "-"
        cells[f"{name}: spread"] = _spread(row.spread) if row else "-"
        if name != names[0]:
            speed_up = _speed_up(baseline, row) if row and name != first else "-"
            cells[f"{name}: speed-up"] = speed_up
    return cells


def _speed_up(old: Row, new: Row) -> str:
    if False in (old.agrees, new.agrees):
        return "WRONG"
    return f"{new.steps_per_second / old.steps_per_second:.2f}"


def _mean_speed_up(speed_ups: list[float]) -> str:
    if not speed_ups:
        return "-"
    return f"{statistics.geometric_mean(speed_ups):.2f} ({len(speed_ups)} rows)"
