"""Find the best method and step size for some problems."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import checks, hosts
from optax_lydia._base.extras import require
from optax_lydia._cli import flags, plot, runtime, sweep_plan
from optax_lydia._results import params
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep import sweep
from optax_lydia._sweep.resume import (
    comparing,
    identity,
    older_fingerprints,
    older_runs,
)
from optax_lydia._sweep.resume.folder import PartialFolder
from optax_lydia._sweep.table import Table

_RESULT, _TABLE, _PICTURE = "sweep.npz", "sweep.csv", "sweep.png"
_PROFILE, _PARAMS, _PARTIAL = "sweep_profile.png", "best_params.npz", "sweep.partial"
_WRITTEN = (_RESULT, _TABLE, _PICTURE, _PROFILE)


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    add = parser.add_argument
    add(
        "problems",
        nargs="+",
        metavar="PROBLEM",
        help="a built-in name, or file.py:name for a Problem, a list or a dict of them",
    )
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help="built-in or Optax names, or file.py:factory (default: "
        f"{sweep_plan.METHODS}; for a model {sweep_plan.TUNED_MODEL_METHODS}, and "
        "lydia_auto with its own rate)",
    )
    add(
        "--step-sizes",
        nargs="+",
        metavar="SIZES",
        help="a list, log-spaced LOW:HIGH:COUNT, LOW:HIGH to sample, or none "
        "(default: around 1/L of each problem)",
    )
    add(
        "--steps",
        dest="num_steps",
        type=int,
        default=2000,
        metavar="N",
        help="default: 2000",
    )
    add(
        "--record",
        type=int,
        metavar="N",
        help="steps to keep (default: 200; with metrics 21)",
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
        help="an argument of a method or a problem, or batch_size, such as width=32,64. "
        "To sample: dropout=0:0.5:linear, width=16:256:integer or act=choice:relu,tanh",
    )
    add(
        "--watch",
        nargs="+",
        default=[],
        metavar="NAME",
        help="scalars of the optimizers' states to record, such as momentum",
    )
    add("--trials", type=int, metavar="N", help="sample this many points of the ranges")
    add("--prune", action="store_true", help="stop the worse half, three times")
    add("--early-stopping", action="store_true", help="judge a run by its best record")
    add("--batch-size", type=int, metavar="N", help="train on shuffled minibatches")
    add("--seeds", type=int, metavar="N", help="repeat with this many seeds")
    add(
        "--schedule",
        metavar="NAME",
        help="what multiplies the step size: warmup_decay, or file.py:schedule",
    )
    add(
        "--lowest", metavar="METRIC", help="rank by the last value of a metric, or loss"
    )
    add("--highest", metavar="METRIC", help="the same, where higher is better")
    add(
        "--keep-params",
        action="store_true",
        help=f"write {_PARAMS} (always, for a model)",
    )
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
    add("--quiet", dest="progress", action="store_false", help="hide the progress bar")
    runtime.add_distributed_flags(parser)


def run(options: argparse.Namespace) -> None:
    """Sweeps, prints the table and writes the files."""
    if not options.no_plot:
        require("plot", "The picture, which --no-plot skips,")
    runtime.join_cluster(options)
    runtime.set_precision(options.float32)
    folder = PartialFolder(options.out / _PARTIAL)
    found = hosts.on_first(lambda: json.dumps(_claim(options, folder)))
    saved = json.loads(hosts.bytes_from_first((found or "").encode()))
    plan = sweep_plan.from_flags(options, saved)
    table, options.keep_params = Table.of(plan), plan.options.keep_params
    current = identity.fingerprint(plan)
    current[identity.OLDER_TRIALS] = (
        older_fingerprints.has_older_trials(saved or {}) or None
    )
    hosts.check_agreement(json.dumps([current, options.keep_params]))
    finished = hosts.on_first(lambda: _prepare(options, table, folder, saved, current))
    if hosts.from_first(np.array(bool(finished))):
        return
    folder.load(table)
    result = sweep.run(table, folder)
    result.settings["fingerprint"] = current
    hosts.on_first(lambda: _finish(options, result, folder))


def _claim(options: argparse.Namespace, folder: PartialFolder) -> dict[str, Any] | None:
    """Locks the output folder. Returns the fingerprint of the sweep to resume, if any."""
    flags.lock_output(options, [*_WRITTEN, _PARAMS])
    if options.resume and folder.has_work():
        return folder.fingerprint()
    if options.resume and not options.overwrite and (options.out / _RESULT).exists():
        return SweepResult.load(options.out / _RESULT).settings.get("fingerprint", {})
    if folder.has_work() and not options.overwrite:
        raise FileExistsError(
            f"{options.out} holds an interrupted sweep. Add --resume to finish it, or "
            "--overwrite to start anew."
        )
    flags.refuse_earlier_results(options, _WRITTEN)
    return None


def _prepare(
    options: argparse.Namespace,
    table: Table,
    folder: PartialFolder,
    saved: dict[str, Any] | None,
    current: dict[str, Any],
) -> bool:
    """Readies the partial folder, and returns whether the sweep is there already."""
    if saved is None:
        flags.refuse_earlier_results(options, [_PARAMS] if options.keep_params else [])
        folder.start(current)
        return False
    parts, stale = comparing.compare(saved, table.plan, current)
    if not folder.has_work():
        _report_complete(options, stale)
        return True
    for label in stale:
        checks.warn(f"The method {label!r} has changed since its runs. They run again.")
        folder.forget(list(table.plan.methods).index(label))
    folder.describe(parts)
    older_runs.convert(folder, table)
    return False


def _report_complete(options: argparse.Namespace, stale: list[str]) -> None:
    for label in stale:
        checks.warn(
            f"The method {label!r} has changed since. --overwrite runs it anew."
        )
    if options.keep_params and not (options.out / _PARAMS).exists():
        checks.warn(f"That sweep kept no {_PARAMS}. Add --overwrite to run it anew.")
    result = SweepResult.load(options.out / _RESULT)
    print(f"{result}\n\nNothing was left to do: {options.out / _RESULT} is complete.")


def _finish(
    options: argparse.Namespace, result: SweepResult, folder: PartialFolder
) -> None:
    out, written = options.out, [_RESULT, _TABLE]
    has_params = (out / _PARAMS).exists() and (out / _PARAMS).stat().st_size > 0
    is_foreign = has_params and not (options.overwrite or _replaces_params(out, result))
    # What this sweep does not write anew goes first, so that no stop leaves it beside
    # the new result.
    if result.best_params is None and not is_foreign:
        (out / _PARAMS).unlink(missing_ok=True)
    (out / _PROFILE).unlink(missing_ok=True)
    if options.no_plot:
        (out / _PICTURE).unlink(missing_ok=True)
    result.save(out / _RESULT, overwrite=True)
    if is_foreign:
        checks.warn(f"{out / _PARAMS} is not from this sweep, and was left as it is.")
    elif result.best_params is not None:
        params.save(result.best_params, out / _PARAMS)
        written.append(_PARAMS)
    result.to_csv(out / _TABLE, overwrite=True)
    print(result, flush=True)
    if not options.no_plot:
        written += [path.name for path in plot.draw(result, out / _PICTURE)]
    folder.remove()
    print(f"\nWrote {', '.join(str(out / name) for name in written)}")


def _replaces_params(out: Path, result: SweepResult) -> bool:
    """Whether a resumed sweep may replace best_params.npz, without --overwrite.

    Another sweep's result is only there if this one began with --overwrite. Its own is
    there if it was stopped while writing, and then tells whether it wrote parameters.
    """
    try:
        earlier = SweepResult.load(out / _RESULT)
    except FileNotFoundError:
        return False
    except ValueError:  # This sweep writes no damaged file.
        return True
    fingerprint = json.loads(json.dumps(result.settings["fingerprint"]))
    return (
        earlier.settings.get("fingerprint") != fingerprint
        or earlier.best_params is not None
    )
