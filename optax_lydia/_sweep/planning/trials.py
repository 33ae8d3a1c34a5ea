"""Random search: ranges and choices, and the trials that are drawn from them."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.planning import axes
from optax_lydia._sweep.planning.axes import Axis


@dataclasses.dataclass(frozen=True)
class Range:
    """Numbers for a sweep to sample, in place of `step_sizes` or of a list in `grid`.

    Attributes:
        low: The lower end.
        high: The upper end.
        log: Whether each factor of ten gets as many trials. Then `low` must be above 0.
        integer: Whether to sample whole numbers, both ends included.

    Examples:
        >>> from optax_lydia import Range, sweep
        >>> result = sweep("quadratic", Range(1e-3, 0.05), trials=8, num_steps=20)
        >>> result.sampled["step_size"].shape
        (8,)
    """

    low: float
    high: float
    log: bool = True
    integer: bool = False


@dataclasses.dataclass(frozen=True)
class Choice:
    """Values of any kind for a sweep to sample, along with its ranges.

    A list in `grid` multiplies the number of runs, and a `Choice` does not.

    Attributes:
        values: Those to choose from. `SweepResult.best` returns one as it was given.

    Examples:
        >>> from optax_lydia import Choice, sweep
        >>> grid = {"momentum": Choice([0.0, 0.6])}
        >>> result = sweep(
        ...     "quadratic", 0.02, methods="heavy_ball", grid=grid, trials=4, num_steps=30
        ... )
        >>> result.best("momentum").item()
        0.6
    """

    values: Iterable[Any]

    def __post_init__(self) -> None:
        values = self.values
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise TypeError(
                f"Choice takes a list of values, but got {values!r}. Write "
                "Choice(['relu', 'tanh']), say."
            )
        if hasattr(values, "__array__"):
            values = np.asarray(values).tolist()
        elif isinstance(values, set | frozenset):
            values = sorted(values, key=repr)  # Its order changes between processes.
        object.__setattr__(self, "values", tuple(values))


Distribution = Range | Choice


def distributions(
    step_sizes: Any, grid: Mapping[str, Any], trials: int | None
) -> dict[str, Distribution]:
    """The arguments that are to be sampled, by their names, after checking them."""
    given = [("step_size", step_sizes), *grid.items()]
    found = {name: values for name, values in given if isinstance(values, Distribution)}
    for name, distribution in found.items():
        if isinstance(distribution, Range):
            _check_range(name, distribution)
        if trials is None:
            raise ValueError(
                f"The {type(distribution).__name__} of {name} needs a number of trials. "
                "Add trials=32, say, or give a list of values."
            )
    if trials is not None and not found:
        raise ValueError(
            "trials samples ranges, but there is none. Give Range(low, high) for "
            "step_sizes or in grid, or drop trials."
        )
    return found


def draw(sampled: Mapping[str, Distribution], trials: int) -> dict[str, Axis]:
    """The value of each argument in each trial. More trials begin with the same ones."""
    from scipy.stats import qmc  # It takes half a second to load.

    points = qmc.Sobol(len(sampled), rng=0).random_base2(math.ceil(math.log2(trials)))
    return {
        name: _at_quantiles(name, sampled[name], quantiles)
        for name, quantiles in zip(sampled, points[:trials].T, strict=True)
    }


def _at_quantiles(name: str, given: Distribution, quantiles: np.ndarray) -> Axis:
    if isinstance(given, Choice):
        choices = axes.grid_axis(name, given.values)
        return choices.take((quantiles * len(choices.values)).astype(int))
    low, high = float(given.low), float(given.high)
    if given.integer:
        high += 1  # The whole number n stands for [n, n + 1).
    values = low + (high - low) * quantiles
    if given.log:
        values = low * (high / low) ** quantiles
    if given.integer:
        values = np.floor(values).clip(given.low, given.high).astype(int)
    return Axis(values.tolist(), values)


def _check_range(name: str, given: Range) -> None:
    of = f"The Range of {name}"
    for end in (given.low, given.high):
        checks.check_number(f"An end of the Range of {name}", end)
        if given.integer and not (float(end).is_integer() and abs(end) < 2**53):
            raise ValueError(
                f"{of} is of integers, but ends at {end:g}. Give it whole numbers."
            )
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
