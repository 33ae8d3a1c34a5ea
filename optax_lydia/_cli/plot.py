"""Print the table of a saved sweep, and draw its picture."""

import argparse
from pathlib import Path

from optax_lydia._cli import flags
from optax_lydia._results.result import SweepResult


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    parser.add_argument("result", type=Path, help="a sweep's .npz file, or its folder")
    flags.add_output(parser, None)


def run(options: argparse.Namespace) -> None:
    """Writes a PNG that is named after the result file."""
    source = options.result / "sweep.npz" if options.result.is_dir() else options.result
    result = SweepResult.load(source)
    options.out = options.out or source.parent
    picture = options.out / f"{source.stem}.png"
    flags.claim_output(options, [picture.name])
    result.plot(picture, overwrite=True)
    print(f"{result}\n\nWrote {picture}")
