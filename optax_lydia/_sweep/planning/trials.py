"""Random search: ranges, and the trials that are drawn from them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.planning import axes


@dataclasses.dataclass(frozen=True)
class Range:
    """Values for a sweep to sample, in place of `step_sizes` or of a list in `grid`.

    Attributes:
        low: The lower end.
        high: The upper end.
        log: Whether each factor of ten gets as many trials. Then `low` must be above 0.

    Examples:
        >>> from optax_lydia import Range, sweep
        >>> result = sweep("quadratic", Range(1e-3, 0.05), trials=8, num_steps=20)
        >>> result.sampled["step_size"].shape
        (8,)
    """

    low: float
    high: float
    log: bool = True


def draw(ranges: Mapping[str, Range], trials: Any) -> dict[str, np.ndarray]:
    """The values of each range in each trial. More trials begin with the same ones."""
    for name, given in ranges.items():
        _check(name, given, trials)
    if trials is None:
        return {}
    if not ranges:
        raise ValueError(
            "trials samples ranges, but there is none. Give Range(low, high) for "
            "step_sizes or in grid, or drop trials."
        )
    count = checks.check_count("trials", trials)
    axes.check_result_size(count, records=1)
    from scipy.stats import qmc  # It takes half a second to load.

    points = qmc.Sobol(len(ranges), rng=0).random_base2(math.ceil(math.log2(count)))
    shares = dict(zip(ranges, points[:count].T, strict=True))
    return {name: _at(given, shares[name]) for name, given in ranges.items()}


def _at(given: Range, shares: np.ndarray) -> np.ndarray:
    low, high = float(given.low), float(given.high)
    return low * (high / low) ** shares if given.log else low + (high - low) * shares


def _check(name: str, given: Range, trials: Any) -> None:
    of = f"The Range of {name}"
    for end in (given.low, given.high):
        checks.check_number(f"An end of the Range of {name}", end)
    if not given.low < given.high:
        raise ValueError(
            f"{of} runs from {given.low:g} to {given.high:g}. Write Range(low, high) "
            "with low under high, or give one value as a list."
        )
    if given.log and given.low <= 0:
        raise ValueError(
            f"{of} is logarithmic, so it cannot start at {given.low:g}. Start above 0, "
            "or pass log=False (LOW:HIGH:linear in the command)."
        )
    if trials is None:
        raise ValueError(
            f"{of} needs a number of trials. Add trials=32, say, or give a list of values."
        )
