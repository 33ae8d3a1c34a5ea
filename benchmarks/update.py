"""One update of a large model, beside Optax's SGD: python -m benchmarks.update"""

from collections.abc import Iterator

from benchmarks.common import print_table, start
from optax_lydia import lydia_free
from optax_lydia._report.timing import UpdateJob, race, update_jobs

SIZE, REPEATS = 2**24, 41


def rows() -> Iterator[list[str]]:
    """16M parameters in float32 and bfloat16, then ten times as many."""
    for dtype in ("float32", "bfloat16"):
        jobs = update_jobs(SIZE, dtype)
        decaying = lydia_free(1e-3, weight_decay=1e-2)
        jobs["lydia_free, weight decay"] = UpdateJob(decaying, SIZE, dtype)
        timings = race(jobs, REPEATS)
        for name, timing in timings.items():
            yield [
                dtype,
                name,
                f"{1e3 * timing.median:.1f} ± {timing.spread:.0%}",
                f"{timing.median / timings['sgd'].median:.2f}",
                f"{jobs[name].temporaries():.2f}",
                f"{timing.compile:.2f}",
            ]


def scaling() -> float:
    """The time of an update of ten times the parameters, relative to the usual size."""
    jobs = {str(n): UpdateJob(lydia_free(1e-3), n * SIZE, "float32") for n in (1, 10)}
    timings = race(jobs, 11)
    return timings["10"].median / timings["1"].median


if __name__ == "__main__":
    start(float32=True)
    header = [
        "dtype",
        "optimizer",
        "ms",
        "× sgd",
        "temporaries / parameters",
        "compile s",
    ]
    print_table(header, rows())
    print(f"Ten times the parameters take {scaling():.1f} times as long.")
