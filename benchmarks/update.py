"""One update of a large model, beside Optax's SGD: python -m benchmarks.update"""

from collections.abc import Iterator

from benchmarks.common import print_table, start
from optax_lydia import lydia_free
from optax_lydia._report.timing import Shapes, UpdateJob, race, update_jobs

SIZE, REPEATS = 2**24, 41
MODELS: dict[str, tuple[Shapes, str]] = {
    "float32, one leaf": ([(SIZE,)], "float32"),
    "float32, 16 of 1000 × 1000": (16 * [(1000, 1000)], "float32"),
    "float32, 400 of 200 × 200": (400 * [(200, 200)], "float32"),
    "bfloat16, one leaf": ([(SIZE,)], "bfloat16"),
}


def rows() -> Iterator[list[str]]:
    """16M parameters in each layout and dtype."""
    for model, (shapes, dtype) in MODELS.items():
        jobs = update_jobs(shapes, dtype)
        decaying = lydia_free(1e-3, weight_decay=1e-2)
        jobs["lydia_free, weight decay"] = UpdateJob(decaying, shapes, dtype)
        timings = race(jobs, REPEATS)
        for name, timing in timings.items():
            yield [
                model,
                name,
                f"{1e3 * timing.median:.1f} ± {timing.spread:.0%}",
                f"{timing.median / timings['sgd'].median:.2f}",
                f"{jobs[name].temporaries():.2f}",
                f"{timing.compile:.2f}",
            ]


def scaling() -> float:
    """The time of an update of ten times the parameters, relative to the usual size."""
    jobs = {
        str(n): UpdateJob(lydia_free(1e-3), [(n * SIZE,)], "float32") for n in (1, 10)
    }
    timings = race(jobs, 11)
    return timings["10"].median / timings["1"].median


if __name__ == "__main__":
    start(float32=True)
    header = [
        "parameters",
        "optimizer",
        "ms",
        "× sgd",
        "temporaries / parameters",
        "compile s",
    ]
    print_table(header, rows())
    print(f"Ten times the parameters take {scaling():.1f} times as long.")
