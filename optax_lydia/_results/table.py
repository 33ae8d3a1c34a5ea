"""A sweep's result as a short table."""

import numpy as np

from optax_lydia._base import text
from optax_lydia._base.status import Status
from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs


def summary(result: Runs) -> str:
    """The best settings of each method, and warnings about the range of step sizes."""
    header = ["problem", "method", "best step size", *result.grid, "steps to tol"]
    header += ["last gap" if result.seeds is None else "last gap (range)", "diverged"]
    rows, warnings = [], []
    for i, problem in enumerate(result.problems):
        findings: dict[str, list[str]] = {}
        for j, method in enumerate(result.methods):
            best, codes = ranking.best(result, i, j), result.status[i, j]
            cells = _cells(result, best) if best else ["-"] * (len(header) - 3)
            diverged = f"{np.sum(codes == Status.DIVERGED)} of {codes.size}"
            rows.append([problem, method, *cells, diverged])
            if finding := _finding(result, best):
                findings.setdefault(finding, []).append(method)
        warnings += [
            text.printable(f"warning: {problem}, {', '.join(methods)}: {finding}")
            for finding, methods in findings.items()
        ]
    return "\n".join(
        [
            _caption(result),
            "",
            text.table(header, rows),
            *[""][: len(warnings)],
            *warnings,
        ]
    )


def _caption(result: Runs) -> str:
    settings = result.settings
    parts = [
        f"{settings['num_steps']:,} steps",
        f"tol = {settings['tol']:g} of the first gap",
    ]
    if settings["batch_size"]:
        parts.append(f"batches of {settings['batch_size']}")
    if result.seeds is not None:
        parts.append(f"median of {len(result.seeds)} seeds")
    return ", ".join([*parts, f"{result.dtype} on {result.device}"])


def _cells(result: Runs, best: ranking.Best) -> list[str]:
    settings = [
        f"{best.settings[name]:.3g}" if name in best.settings else "-"
        for name in ("step_size", *result.grid)
    ]
    steps = f"{best.steps:,.0f}" if np.isfinite(best.steps) else "not reached"
    gap = f"{np.median(best.last_gaps):.2e}"
    if result.seeds is not None:
        gap += f" ({best.last_gaps.min():.1e} to {best.last_gaps.max():.1e})"
    return [*settings, steps, gap]


def _finding(result: Runs, best: ranking.Best | None) -> str | None:
    if best is None:
        return "no step size is free of divergence. Try smaller ones."
    low, high = result.step_sizes.min(), result.step_sizes.max()
    for end, side, direction in ((low, "lower", "smaller"), (high, "upper", "larger")):
        if low < high and best.steps > 0 and best.settings["step_size"] == end:
            return (
                f"the best step size is at the {side} end of the range. "
                f"Try {direction} ones."
            )
    return None
