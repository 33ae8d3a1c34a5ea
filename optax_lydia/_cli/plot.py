"""Print the table of saved sweeps, merged and rescored, and draw their picture."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._cli import flags
from optax_lydia._results.rescoring import CROSSINGS
from optax_lydia._results.result import SweepResult
from optax_lydia._results.standings import Standings

_RULES = ("tol", "crossing", "lowest", "highest", "target")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    parser.add_argument(
        "results",
        nargs="+",
        type=Path,
        metavar="RESULT",
        help="a sweep's .npz file, or its folder; several are merged",
    )
    flags.add_output(parser, None)
    add = parser.add_argument_group("to judge the runs anew").add_argument
    add("--tol", type=float, help="share of the first gap")
    add(
        "--f-min",
        nargs="+",
        metavar="VALUE",
        help="a number or none for all problems, or PROBLEM=VALUE for some",
    )
    add("--crossing", choices=CROSSINGS, help="which crossing of tol counts")
    add(
        "--lowest", metavar="METRIC", help="rank by the last value of a metric, or loss"
    )
    add("--highest", metavar="METRIC", help="the same, where higher is better")
    add("--target", type=float, help="a value of that metric, in the place of tol")


def run(options: argparse.Namespace) -> None:
    """Writes a PNG that is named after the result file, or merged.png for several."""
    sources = [
        path / "sweep.npz" if path.is_dir() else path for path in options.results
    ]
    first, *others = _rescored(list(map(SweepResult.load, sources)), options)
    result = first.merge(*others) if others else first
    options.out = options.out or sources[0].parent
    picture = options.out / f"{'merged' if others else sources[0].stem}.png"
    flags.claim_output(options, [picture.name, _profile_beside(picture).name])
    print(result, flush=True)
    print(f"\nWrote {', '.join(map(str, draw(result, picture)))}")


def _rescored(
    results: list[SweepResult], options: argparse.Namespace
) -> list[SweepResult]:
    """Each on its own, so that results with different rules can then be merged."""
    rules = {n: getattr(options, n) for n in _RULES if getattr(options, n) is not None}
    if not (rules or options.f_min):
        return results
    labels = dict.fromkeys(label for result in results for label in result.problems)
    f_min = _f_min(options.f_min or [], list(labels))
    return [
        result.rescore(
            f_min={p: f_min[p] for p in result.problems if p in f_min}, **rules
        )
        for result in results
    ]


def _f_min(words: list[str], labels: list[str]) -> dict[str, Any]:
    """The minimum for each problem that --f-min names. A later word replaces an earlier."""
    found: dict[str, Any] = {}
    for word in words:
        label, _, text = word.rpartition("=")
        if label and label not in labels:
            raise checks.unknown_name("problem", label, labels)
        try:
            value = None if text.lower() == "none" else float(text)
        except ValueError:
            raise ValueError(
                f"--f-min {word} is malformed. Write a number, none, or PROBLEM=VALUE."
            ) from None
        found |= dict.fromkeys([label] if label else labels, value)
    return found


def draw(result: SweepResult, picture: Path) -> list[Path]:
    """Writes the picture, and for several problems their profile. It returns the paths."""
    result.plot(picture, overwrite=True)
    standings = Standings(result)
    if standings.solvable.sum() < 2 or not standings.compares_costs:
        return [picture]
    is_counted = not np.isnan(standings.costs("evaluations")).any()
    cost = "evaluations" if is_counted else "steps"
    result.plot_profile(_profile_beside(picture), cost, overwrite=True)
    return [picture, _profile_beside(picture)]


def _profile_beside(picture: Path) -> Path:
    return picture.with_stem(f"{picture.stem}_profile")
