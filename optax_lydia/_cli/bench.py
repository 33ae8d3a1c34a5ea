"""Time sweeps, updates and training steps on this device, or compare two reports."""

import argparse
from pathlib import Path

from optax_lydia._base.checks import check_count
from optax_lydia._base.extras import require
from optax_lydia._bench import cases, picture, report
from optax_lydia._cli import flags, runtime

_REPORT, _PICTURE = "bench.json", "bench.png"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    add = parser.add_argument
    add("--runs", nargs="+", default=["16,256,4096"], help="default: 16,256,4096")
    add(
        "--sizes",
        nargs="+",
        help="parameters in a model (default: those of 65536,1048576,16777216 that fit)",
    )
    add(
        "--dtypes",
        nargs="+",
        default=["float32", "bfloat16"],
        choices=["float64", "float32", "float16", "bfloat16"],
        help="of the models (default: float32 bfloat16)",
    )
    add(
        "--batch-size",
        type=int,
        default=8,
        metavar="N",
        help="rows of 64 tokens in a training step (default: 8)",
    )
    add("--repeats", type=int, default=9, metavar="N", help="default: 9")
    flags.add_precision(parser)
    flags.add_output(parser, "results/bench")
    add(
        "--compare",
        nargs=2,
        type=Path,
        metavar=("OLD", "NEW"),
        help="two bench.json files",
    )


def _counts(flag: str, words: list[str]) -> list[int]:
    numbers = flags.numbers(flag, words)
    if not len(numbers):
        raise ValueError(
            f"{flag} is empty. Give at least one number, or drop the flag."
        )
    return [check_count(flag, round(n) if n < 1e18 else n) for n in numbers]


def run(options: argparse.Namespace) -> None:
    """Measures and writes a report, or prints the comparison."""
    if options.compare:
        print(report.compare(*map(report.load, options.compare)))
        return
    require("plot", "Drawing the report")
    runs = _counts("--runs", options.runs)
    sizes = None if options.sizes is None else _counts("--sizes", options.sizes)
    batch_size = check_count("--batch-size", options.batch_size)
    repeats = check_count("--repeats", options.repeats, least=2)
    flags.claim_output(options, (_REPORT, _PICTURE))
    runtime.use_all_cores()
    runtime.set_precision(options.float32)
    measured = cases.measure(runs, sizes, options.dtypes, repeats, batch_size)
    report.save(measured, options.out / _REPORT)
    picture.draw(measured, options.out / _PICTURE)
    print(report.summary(measured))
    print(f"\nWrote {options.out / _REPORT}, {options.out / _PICTURE}")
