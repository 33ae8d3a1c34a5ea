"""From the flags of `sweep` to a plan, with defaults that suit the problems."""

import argparse
import math
from typing import Any

import numpy as np

from optax_lydia._base.checks import check_number
from optax_lydia._cli import flags
from optax_lydia._cli.names import Finder
from optax_lydia._sweep.planning.plan import Plan, make_plan
from optax_lydia._sweep.planning.trials import Range
from optax_lydia.problems import Problem

METHODS = "lydia,lydia_restart,lydia_free,nag,heavy_ball,gd,adam"
MODEL_METHODS = "lydia_adam,lydia_soap,adamw"
_SIZES_PER_DECADE = 6
_MODEL_SIZES = np.logspace(-4, -1, 10)


def from_options(options: argparse.Namespace) -> Plan:
    """Runs the user's files, and checks everything."""
    words = options.step_sizes
    sizes = words and (flags.as_range(words) or flags.numbers("--step-sizes", words))
    grid = _grid(options.grid)
    finder, methods = Finder(), {}
    problems = [finder.problem(word) for word in options.problems]
    for word in dict.fromkeys(flags.split(options.methods or [_methods(problems)])):
        label, method = finder.method(word)
        methods[word if label in methods else label] = method
    if sizes is None:
        sizes = _step_sizes(problems)
        sizes = sizes if options.trials is None else Range(sizes[0], sizes[-1])
    return make_plan(
        problems,
        sizes,
        methods=methods,
        num_steps=options.steps,
        record=options.record,
        tol=options.tol,
        grid=grid,
        batch_size=options.batch_size,
        seeds=options.seeds,
        max_memory=options.max_memory,
        schedule=options.schedule and finder.schedule(options.schedule),
        lowest=options.lowest,
        highest=options.highest,
        trials=options.trials,
        prune=options.prune,
        early_stopping=options.early_stopping,
    )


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
        grid[name] = flags.as_range([values]) or flags.values(
            f"--grid {name}", [values]
        )
    return grid


def _methods(problems: list[Problem]) -> str:
    if any(map(is_model, problems)):
        return MODEL_METHODS
    if any(problem.f_min is None for problem in problems):
        return METHODS.removeprefix("lydia,lydia_restart,")
    return METHODS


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
