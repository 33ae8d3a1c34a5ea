"""How often `minimize` claims a success that it has not had.

python -m benchmarks.fitting.false_claims
"""

import collections
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.common import print_table, start
from benchmarks.fitting.hard_fits import (
    COLUMNS,
    CONSTANTS,
    CURVES,
    FOR_LIKELIHOODS,
    LIKELIHOODS,
    Fit,
    curve_fit,
    generalized,
    histogram,
    outcome,
    regression,
)

SEEDS = 4
FEW, MANY = 6, 200  # parameters


def tally(fits: Iterator[Fit]) -> str:
    """Over the fits and the constants: right / flagged / false (median evaluations)."""
    ends, calls = zip(
        *itertools.starmap(outcome, itertools.product(fits, CONSTANTS)), strict=True
    )
    counts = collections.Counter(ends)
    text = " / ".join(str(counts[end]) for end in ("right", "flagged", "false"))
    return f"{text} ({np.median(calls):,.0f})"


def column(size: int, dtype: str) -> list[str]:
    """A cell for each kind of least squares, of likelihood, and of nonlinear fit."""
    with jax.enable_x64(dtype == "float64"):
        cells = [
            tally(regression(kind, size, seed, dtype) for seed in range(SEEDS))
            for kind in COLUMNS
        ]
        for kind in FOR_LIKELIHOODS:
            cases = itertools.product(LIKELIHOODS, range(SEEDS // 2))
            fits = (generalized(name, kind, size, seed, dtype) for name, seed in cases)
            cells.append(tally(fits))
        if size > FEW:
            return [*cells, "", ""]
        levels = itertools.product((1e3, 1e7), range(SEEDS // 2))
        curves = itertools.product(CURVES, range(SEEDS))
        return [
            *cells,
            tally(itertools.starmap(histogram, levels)),
            tally(curve_fit(name, seed, dtype) for name, seed in curves),
        ]


if __name__ == "__main__":
    start()
    cases = list(itertools.product((FEW, MANY), ("float32", "float64")))
    header = [f"{size} parameters, {dtype}" for size, dtype in cases]
    likelihoods = [f"likelihoods: {kind}" for kind in FOR_LIKELIHOODS]
    names = [*COLUMNS, *likelihoods, "histogram, 1e3 and 1e7 a bin", "precise curves"]
    print_table(
        ["right / flagged / false (evaluations)", *header],
        zip(names, *itertools.starmap(column, cases), strict=True),
    )
