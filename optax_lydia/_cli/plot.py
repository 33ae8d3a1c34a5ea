"""Print the table of a saved sweep, and draw its picture."""

import argparse
from pathlib import Path

import numpy as np

from optax_lydia._cli import flags
from optax_lydia._results.result import SweepResult
from optax_lydia._results.standings import Standings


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
    flags.claim_output(options, [picture.name, _profile_beside(picture).name])
    print(result, flush=True)
    print(f"\nWrote {', '.join(map(str, draw(result, picture)))}")


def draw(result: SweepResult, picture: Path) -> list[Path]:
    """Writes the picture, and for several problems their profile. It returns the paths."""
    result.plot(picture, overwrite=True)
    standings = Standings(result)
    if standings.solvable.sum() < 2:
        return [picture]
    is_counted = not np.isnan(standings.costs("evaluations")).any()
    cost = "evaluations" if is_counted else "steps"
    result.plot_profile(_profile_beside(picture), cost, overwrite=True)
    return [picture, _profile_beside(picture)]


def _profile_beside(picture: Path) -> Path:
    return picture.with_stem(f"{picture.stem}_profile")
