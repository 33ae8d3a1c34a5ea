"""Find the best method and step size for some problems."""

import argparse
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from optax_lydia._base.checks import check_number
from optax_lydia._base.extras import require
from optax_lydia._cli import flags, runtime
from optax_lydia._cli.names import Finder
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep import checkpoint, hosts
from optax_lydia._sweep import run as runner
from optax_lydia._sweep.plan import Plan, make_plan
from optax_lydia.problems import Problem

_METHODS = "lydia,lydia_restart,lydia_free,nag,heavy_ball,gd,adam"
_RESULT, _TABLE, _PICTURE, _PIECES = (
    "sweep.npz",
    "sweep.csv",
    "sweep.png",
    "sweep.partial",
)
_SIZES_PER_DECADE = 6


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    add = parser.add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help="a built-in name, or file.py:name",
    )
    add(
        "--methods",
        nargs="+",
        default=[_METHODS],
        metavar="METHOD",
        help=f"built-in or Optax names, or file.py:factory (default: {_METHODS})",
    )
    add(
        "--step-sizes",
        nargs="+",
        metavar="SIZES",
        help="a list, or log-spaced LOW:HIGH:COUNT (default: around 1/L of each problem)",
    )
    add("--steps", type=int, default=2000, metavar="N", help="default: 2000")
    add(
        "--record",
        type=int,
        default=200,
        metavar="N",
        help="steps to keep (default: 200)",
    )
    add(
        "--tol", type=float, default=1e-6, help="share of the first gap (default: 1e-6)"
    )
    add(
        "--grid",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUES",
        help="a further argument to sweep, such as weight_decay=0,1e-3",
    )
    add("--batch-size", type=int, metavar="N", help="train on shuffled minibatches")
    add("--seeds", type=int, metavar="N", help="repeat with this many shufflings")
    flags.add_precision(parser)
    add(
        "--max-memory",
        type=flags.byte_count,
        metavar="SIZE",
        help="per device, such as 2G",
    )
    flags.add_output(parser, "results")
    add("--resume", action="store_true", help="finish an interrupted sweep")
    add("--no-plot", action="store_true", help="skip the picture")
    add("--quiet", action="store_true", help="hide the progress bar")
    runtime.add_distributed_flags(parser)


def run(options: argparse.Namespace) -> None:
    """Sweeps, prints the table and writes the files."""
    if not options.no_plot:
        require("plot", "The picture, which --no-plot skips,")
    runtime.use_all_cores()
    runtime.join_cluster(options)
    runtime.set_precision(options.float32)
    plan = _plan(options)
    fingerprint = checkpoint.fingerprint(plan)
    hosts.check_agreement(json.dumps(fingerprint))
    pieces = checkpoint.Checkpoint(options.out / _PIECES)
    finished = hosts.on_first(lambda: _prepare(options, pieces, fingerprint))
    if hosts.from_first(np.array(bool(finished))):
        return
    result = runner.run(plan, not options.quiet, pieces)
    result.settings["fingerprint"] = fingerprint
    hosts.on_first(lambda: _finish(options, result, pieces))


def _plan(options: argparse.Namespace) -> Plan:
    sizes = (
        flags.numbers("--step-sizes", options.step_sizes)
        if options.step_sizes
        else None
    )
    grid = {}
    for word in options.grid:
        name, _, values = word.partition("=")
        if not name or not values or name in grid:
            raise ValueError(
                f"--grid {word} is malformed. Write NAME=VALUES once for each name, such "
                "as weight_decay=0,1e-3."
            )
        grid[name] = flags.numbers(f"--grid {name}", [values])
    finder, methods = Finder(), {}
    for word in dict.fromkeys(flags.split(options.methods)):
        label, method = finder.method(word)
        methods[word if label in methods else label] = method
    problems = [finder.problem(word) for word in options.problems]
    return make_plan(
        problems,
        _default_step_sizes(problems) if sizes is None else sizes,
        methods=methods,
        num_steps=options.steps,
        record=options.record,
        tol=options.tol,
        grid=grid,
        batch_size=options.batch_size,
        seeds=options.seeds,
        max_memory=options.max_memory,
    )


def step_size_decades(problem: Problem) -> tuple[int, int]:
    """The powers of ten that the default step sizes lie between."""
    if problem.smoothness is None:
        return -4, 1
    check_number(
        f"smoothness of {problem.label!r}", problem.smoothness, least=0, strict=True
    )
    # 1/L is safe everywhere, but the curvature along a run is often far under L.
    centre = -math.log10(problem.smoothness)
    return round(centre - 2), math.ceil(centre + 2)


def _default_step_sizes(problems: Iterable[Problem]) -> np.ndarray:
    lows, highs = zip(*map(step_size_decades, problems), strict=True)
    low, high = min(lows), max(highs)
    return np.logspace(low, high, (high - low) * _SIZES_PER_DECADE + 1)


def _prepare(
    options: argparse.Namespace,
    pieces: checkpoint.Checkpoint,
    fingerprint: dict[str, Any],
) -> bool:
    """Readies the output folder, and returns whether the sweep is there already."""
    if options.resume and pieces.has_pieces():
        checkpoint.check_same(pieces.fingerprint(), fingerprint)
        return False
    if options.resume and not options.overwrite and (options.out / _RESULT).exists():
        result = SweepResult.load(options.out / _RESULT)
        checkpoint.check_same(result.settings.get("fingerprint", {}), fingerprint)
        print(
            f"{result}\n\nNothing was left to do: {options.out / _RESULT} is complete."
        )
        return True
    if pieces.has_pieces() and not options.overwrite:
        raise FileExistsError(
            f"{options.out} holds an interrupted sweep. Add --resume to finish it, or "
            "--overwrite to start anew."
        )
    flags.claim_output(options, (_RESULT, _TABLE, _PICTURE))
    pieces.start(fingerprint)
    return False


def _finish(
    options: argparse.Namespace, result: SweepResult, pieces: checkpoint.Checkpoint
) -> None:
    writers: dict[str, Any] = {_RESULT: result.save, _TABLE: result.to_csv}
    if not options.no_plot:
        writers[_PICTURE] = result.plot
    for name, write in writers.items():
        write(options.out / name, overwrite=True)
    if options.no_plot:
        # It would show the sweep that this one has replaced.
        (options.out / _PICTURE).unlink(missing_ok=True)
    pieces.remove()
    print(f"{result}\n\nWrote {', '.join(str(options.out / name) for name in writers)}")
