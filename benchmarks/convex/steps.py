"""Steps to a relative gap of 1e-8 at s = 1/L: python -m benchmarks.convex.steps"""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.convex import suites
from optax_lydia import Problem, sweep

CAP = 20_000
METHODS = ("nag", "nag_restart", "lydia", "lydia_restart", "lydia_free")


def count_steps(problem: Problem) -> np.ndarray:
    """The step from which each method stays under the tolerance, or `CAP`."""
    assert problem.smoothness is not None
    step_size = 1 / problem.smoothness
    result = sweep(
        problem, step_size, methods=METHODS, num_steps=CAP, record=CAP + 1, tol=1e-8
    )
    return np.fmin(result.best("steps")[0], CAP)


def rows(suite: list[Problem]) -> Iterator[list[str]]:
    """One row for each problem, then the means with and without the flat functions."""
    counts = np.array([count_steps(problem) for problem in suite])
    for problem, row in zip(suite, counts, strict=True):
        yield [problem.label, *(f"{n:,.0f}" + "+" * int(n == CAP) for n in row)]
    mean = geometric_mean(counts)
    yield ["**geometric mean**", *(f"{n:,.0f}" for n in mean)]
    yield ["**relative to nag_restart**", *(f"{n / mean[1]:.2f}" for n in mean)]
    mean = geometric_mean(
        counts[[problem.name not in suites.FLAT for problem in suite]]
    )
    yield [
        "**the same, without the flat functions**",
        *(f"{n / mean[1]:.2f}" for n in mean),
    ]


if __name__ == "__main__":
    start()
    print_table(["the twelve", *METHODS], rows(suites.twelve()))
    print_table(["held out", *METHODS], rows(suites.held_out()))
