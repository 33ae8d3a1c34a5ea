"""Check and time this device, or compare reports."""

import argparse
import functools
import math
from pathlib import Path

from optax_lydia._base.checks import check_count, unknown_name
from optax_lydia._base.extras import require
from optax_lydia._bench import comparison, picture, presets, report, runner, tables
from optax_lydia._cli import flags, runtime
from optax_lydia._sweep.settings.options import check_result_size

_REPORT, _PICTURE, _COMPARISON = "bench.json", "bench.png", "comparison.png"
_OUT = Path("results/bench")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    add = parser.add_argument
    add(
        "--preset",
        choices=presets.PRESETS,
        default="quick",
        help="sizes for this device (default: quick)",
    )
    kinds = ",".join(runner.KINDS)
    add("--only", nargs="+", default=[kinds], metavar="KIND", help=f"some of {kinds}")
    add("--resume", action="store_true", help="do the cases that the report lacks")
    flags.add_precision(parser)
    flags.add_output(parser, str(_OUT))
    parser.set_defaults(out=None)  # --compare only draws if it is given.
    add(
        "--compare",
        nargs="+",
        type=Path,
        metavar="REPORT",
        help=f"bench.json files, or their folders; with --out it draws {_COMPARISON}",
    )
    add = parser.add_argument_group("in the place of the preset's values").add_argument
    add("--runs", nargs="+", help="in a sweep")
    add("--sizes", nargs="+", help="parameters in a model")
    add(
        "--dtypes",
        nargs="+",
        choices=["float64", "float32", "bfloat16"],  # Adam's eps is 0 in float16.
        help="of the models",
    )
    add("--batch-size", type=int, metavar="N", help="rows of tokens in a training step")
    add("--repeats", type=int, metavar="N", help="samples of each time")


def run(options: argparse.Namespace) -> None:
    """Measures and writes a report, or prints the comparison."""
    if options.compare:
        _compare(options)
        return
    options.out = options.out or _OUT
    require("plot", "Drawing the report")
    kinds, runs = _kinds(options.only), _counts("--runs", options.runs)
    _check_runs(max(runs or [0]))
    given = (
        runs,
        _counts("--sizes", options.sizes),
        _count("--batch-size", options.batch_size),
        options.dtypes,
        _count("--repeats", options.repeats, least=2),
    )
    flags.claim_output(options, (_REPORT, _PICTURE))
    path = options.out / _REPORT
    goes_on = options.resume and not options.overwrite and path.exists()
    earlier = _load(path) if goes_on else None

    runtime.set_precision(options.float32)
    settings = presets.preset(options.preset).overridden(*given)
    measured = runner.measure(settings, kinds, path, earlier)
    picture.draw(measured, options.out / _PICTURE)
    print(tables.summary(measured))
    print(f"\nWrote {path}, {options.out / _PICTURE}")
    if wrong := {f"{r.kind} {r.method}" for r in measured.rows if r.agrees is False}:
        raise ValueError(
            f"The device disagrees with the host's CPU on: {', '.join(sorted(wrong))}. Do "
            "not rely on it. Check its driver, the version of JAX and XLA_FLAGS."
        )


def _compare(options: argparse.Namespace) -> None:
    """Prints the reports side by side, or a single one whole, and draws them for --out."""
    reports = list(map(_load, options.compare))
    if len(reports) == 1:
        name, table = _PICTURE, tables.summary(reports[0])
        draw = functools.partial(picture.draw, reports[0])
    else:
        names = comparison.names_of(options.compare)
        compared = comparison.Comparison(dict(zip(names, reports, strict=True)))
        name, table = _COMPARISON, tables.compare(compared)
        draw = functools.partial(picture.draw_comparison, compared)
        if options.out and not compared.shared:
            raise ValueError(f"There is nothing to draw. {table.splitlines()[-1]}")
    if options.out:
        require("plot", "Drawing the reports")
        flags.lock_output(options, [name])
        flags.refuse_earlier_results(options, [name])
        draw(options.out / name)
        print(f"Wrote {options.out / name}\n")
    print(table)


def _check_runs(runs: int) -> None:
    try:
        check_result_size(runs, records=2)
    except ValueError:
        raise ValueError(
            f"The host has no memory for the result of {runs:,} runs. Lower --runs."
        ) from None


def _load(path: Path) -> report.Report:
    return report.load(path, check=tables.summary)


def _kinds(words: list[str]) -> list[str]:
    for word in (named := flags.split(words)) or [""]:
        if word not in runner.KINDS:
            raise unknown_name("kind for --only", word, runner.KINDS)
    return [kind for kind in runner.KINDS if kind in named]


def _count(flag: str, value: float | None, least: int = 1) -> int | None:
    return None if value is None else check_count(flag, value, least)


def _counts(flag: str, words: list[str] | None) -> list[int] | None:
    if words is None:
        return None
    numbers = flags.numbers(flag, words).tolist()
    if not numbers:
        raise ValueError(
            f"{flag} is empty. Give at least one number, or drop the flag."
        )
    return [check_count(flag, round(n) if math.isfinite(n) else n) for n in numbers]
