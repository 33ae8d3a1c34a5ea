"""From the flags of `sweep` to a plan, with defaults that suit the problems."""

import argparse
import dataclasses
import math
from collections.abc import Sized
from typing import Any

import numpy as np

from optax_lydia._base.checks import check_number
from optax_lydia._cli import flags
from optax_lydia._cli.names import Finder
from optax_lydia._sweep.plan import Plan, make_plan
from optax_lydia._sweep.resume import identity, older_fingerprints
from optax_lydia._sweep.settings import sampling
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.settings.sampling import Range
from optax_lydia.problems import Problem

METHODS = "lydia,lydia_restart,lydia_free,nag,heavy_ball,gd,adam"
TUNED_MODEL_METHODS = "lydia_adam,lydia_soap,adamw"
_SIZES_PER_DECADE = 6
_MODEL_SIZES = np.logspace(-4, -1, 10)


def from_flags(given: argparse.Namespace, saved: dict[str, Any] | None) -> Plan:
    """Runs the user's files, and checks everything.

    `saved` is the fingerprint of the sweep to resume, which keeps the defaults and the
    trials of the release that began it.
    """
    sizes, grid = _given_step_sizes(given.step_sizes), _grid(given.grid)
    finder = Finder()
    problems = [problem for word in given.problems for problem in finder.problems(word)]
    if given.step_sizes is None:
        sizes = _step_sizes(problems)
        sizes = sizes if given.trials is None else Range(sizes[0], sizes[-1])
    if given.methods:
        methods = _methods(finder, given.methods)
    else:
        with_lydia_auto = saved is None or "lydia_auto" in saved.get(
            identity.METHODS, ()
        )
        methods = _default_methods(finder, problems, with_lydia_auto)
    # Each flag has the name of its option. These are the ones that need more than that.
    converted: dict[str, Any] = {
        "methods": methods,
        "grid": None,  # until its size has been checked
        "schedule": None if given.schedule is None else finder.schedule(given.schedule),
        "watch": flags.split(given.watch),
        "keep_params": given.keep_params or any(map(is_model, problems)),
    }
    plain = {
        field.name: getattr(given, field.name) for field in dataclasses.fields(Options)
    }
    options = Options(**plain | converted)
    lists = [values for values in grid.values() if isinstance(values, flags.Values)]
    count = options.trials or (len(sizes) if isinstance(sizes, Sized) else 1)
    options.check_result_size(count * math.prod(map(len, lists)), problems)
    sizes = sizes.numbers() if isinstance(sizes, flags.Values) else sizes
    is_older = older_fingerprints.has_older_trials(saved or {})
    draw = older_fingerprints.draw if is_older else sampling.draw
    counts_finely = saved is None or saved.get(identity.FINER_STEPS) is not None
    options = dataclasses.replace(options, grid=grid)
    return make_plan(problems, sizes, options, draw, counts_finely=counts_finely)


def is_model(problem: Problem) -> bool:
    """Whether a problem looks like a network to train, and not a function to study."""
    has_functions = problem.init is not None or problem.metrics is not None
    return has_functions or problem.takes_key or problem.has_state


def _grid(words: list[str]) -> dict[str, Any]:
    grid = {}
    for word in words:
        name, _, values = word.partition("=")
        if not name or not values or name in grid:
            raise ValueError(
                f"--grid {word} is malformed. Write NAME=VALUES once for each name, such "
                "as weight_decay=0,1e-3."
            )
        flag = f"--grid {name}"
        grid[name] = flags.as_distribution(flag, [values]) or flags.Values(
            flag, [values]
        )
    return grid


def _given_step_sizes(words: list[str] | None) -> Any:
    if words is None or [word.lower() for word in words] == ["none"]:
        return None
    flag = "--step-sizes"
    return flags.as_distribution(flag, words) or flags.Values(flag, words)


def _methods(finder: Finder, words: list[str]) -> dict[str, Any]:
    methods = {}
    for word in dict.fromkeys(flags.split(words)):
        label, method = finder.method(word)
        methods[word if label in methods else label] = method
    return methods


def _default_methods(
    finder: Finder, problems: list[Problem], with_lydia_auto: bool
) -> dict[str, Any]:
    if any(map(is_model, problems)):
        methods = _methods(finder, [TUNED_MODEL_METHODS])
        if with_lydia_auto:
            methods["lydia_auto"] = "lydia_own_rate"
        return methods
    if any(problem.f_min is None for problem in problems):
        return _methods(finder, [METHODS.removeprefix("lydia,lydia_restart,")])
    return _methods(finder, [METHODS])


def _step_sizes(problems: list[Problem]) -> np.ndarray:
    if all(is_model(problem) and problem.smoothness is None for problem in problems):
        return _MODEL_SIZES
    lows, highs = zip(*map(_decades, problems), strict=True)
    low, high = min(lows), max(highs)
    return np.logspace(low, high, (high - low) * _SIZES_PER_DECADE + 1)


def _decades(problem: Problem) -> tuple[int, int]:
    """The powers of ten that the default step sizes lie between."""
    if problem.smoothness is None:
        return -4, 1
    check_number(
        f"smoothness of {problem.label!r}", problem.smoothness, least=0, strict=True
    )
    # 1/L is safe everywhere, but the curvature along a run is often far under L.
    centre = -math.log10(problem.smoothness)
    return round(centre - 2), math.ceil(centre + 2)
