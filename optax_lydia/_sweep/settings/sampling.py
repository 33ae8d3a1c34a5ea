"""Random search: ranges and choices, and the trials that are drawn from them."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.settings import space
from optax_lydia._sweep.settings.space import Axis, Settings

# Discrete settings that so many points of the sequence have missed are tried in order.
_MOST_POINTS = 2**16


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

    __module__ = "optax_lydia"  # A pickle then names it as users do.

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

    __module__ = "optax_lydia"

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
# The step sizes as they were given, the distributions, and the number of trials.
Draw = Callable[[Any, Mapping[str, Distribution], int], Settings]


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


def draw(step_sizes: Any, sampled: Mapping[str, Distribution], trials: int) -> Settings:
    """So many trials, in which a list of step sizes counts as a choice.

    More trials begin with the same ones.
    """
    if not isinstance(step_sizes, Distribution | None):
        sizes = space.numbers("step_sizes", step_sizes)
        if len(sizes) > 1:
            sampled = {**sampled, "step_size": Choice(sizes)}
    if all(isinstance(given, Choice) or given.integer for given in sampled.values()):
        return as_settings(step_sizes, _without_repeats(sampled, trials))
    return as_settings(step_sizes, sobol(sampled, trials))


def as_settings(step_sizes: Any, drawn: Mapping[str, Axis]) -> Settings:
    """The drawn values, beside the step sizes if those were not drawn."""
    arguments = dict(drawn)
    if "step_size" in arguments:
        step_sizes = arguments.pop("step_size").labels
    sizes = [np.nan] if step_sizes is None else space.numbers("step_sizes", step_sizes)
    count = max((len(axis.values) for axis in drawn.values()), default=len(sizes))
    return Settings(np.resize(sizes, count), arguments)


def sobol(sampled: Mapping[str, Distribution], count: int) -> dict[str, Axis]:
    """The first points of a scrambled Sobol sequence, with a dimension for each name."""
    from scipy.stats import qmc  # It takes half a second to load.

    points = qmc.Sobol(len(sampled), rng=0).random_base2(math.ceil(math.log2(count)))
    return at_quantiles(sampled, points[:count].T)


def at_quantiles(
    sampled: Mapping[str, Distribution], quantiles: np.ndarray
) -> dict[str, Axis]:
    """The values at name x trial numbers between 0 and 1."""
    return {
        name: _at_quantiles(name, given, shares)
        for (name, given), shares in zip(sampled.items(), quantiles, strict=True)
    }


def count_values(name: str, given: Distribution) -> float:
    """How many distinct values it has, which can be infinitely many."""
    if isinstance(given, Choice):
        return len(_distinct_choices(name, given).values)
    return int(given.high - given.low) + 1 if given.integer else math.inf


def _without_repeats(
    sampled: Mapping[str, Distribution], trials: int
) -> dict[str, Axis]:
    """Discrete settings as the sequence first meets them, and then all of them again."""
    shape = [int(count_values(name, given)) for name, given in sampled.items()]
    wanted, count = min(trials, math.prod(shape)), trials
    while True:
        drawn = sobol(sampled, count)
        met = np.column_stack([_ordinals(n, sampled[n], drawn[n]) for n in sampled])
        ordinals = _first_of_each(met)
        if len(ordinals) >= wanted:
            break
        if count >= max(_MOST_POINTS, 4 * trials):
            in_order = np.column_stack(np.unravel_index(np.arange(wanted), shape))
            ordinals = _first_of_each(np.concatenate([ordinals, in_order]))
            break
        count *= 4
    columns = ordinals[np.arange(trials) % wanted].T
    return {
        name: _at_ordinals(name, sampled[name], column)
        for name, column in zip(sampled, columns, strict=True)
    }


def _first_of_each(rows: np.ndarray) -> np.ndarray:
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _distinct_choices(name: str, given: Choice) -> Axis:
    choices = Axis.of(name, given.values)
    return choices.take(np.unique(choices.labels, return_index=True)[1])


def _ordinals(name: str, given: Distribution, drawn: Axis) -> np.ndarray:
    """The place of each drawn value among the distinct ones."""
    if isinstance(given, Choice):
        return np.searchsorted(_distinct_choices(name, given).labels, drawn.labels)
    return drawn.labels - int(given.low)


def _at_ordinals(name: str, given: Distribution, ordinals: np.ndarray) -> Axis:
    if isinstance(given, Choice):
        return _distinct_choices(name, given).take(ordinals)
    return Axis.of(name, ordinals + int(given.low))


def _at_quantiles(name: str, given: Distribution, quantiles: np.ndarray) -> Axis:
    if isinstance(given, Choice):
        choices = Axis.of(name, given.values)
        return choices.take((quantiles * len(choices.values)).astype(int))
    low, high = float(given.low), float(given.high)
    if given.integer:
        high += 1  # The whole number n stands for [n, n + 1).
    values = low + (high - low) * quantiles
    if given.log:
        values = low * (high / low) ** quantiles
    if given.integer:
        values = np.floor(values).clip(given.low, given.high).astype(int)
    return Axis(values.astype(object), values)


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
