"""The settings that a sweep runs: as axes, and flattened into columns."""

import dataclasses
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.settings import labels


class Axis(NamedTuple):
    """Values of one argument, along an axis of the grid or down a column."""

    values: np.ndarray  # of objects, as the user's functions get them
    labels: np.ndarray  # as the result holds them: numbers, booleans or text

    @classmethod
    def of(cls, name: str, given: Any) -> "Axis":
        """From numbers, booleans, or any other values, which are labelled by text."""
        given = listed(given)
        if hasattr(given, "__array__"):
            checks.check_unmasked(f"grid[{name!r}]", given)
            given = np.atleast_1d(np.asarray(given)).tolist()
        values: list[Any] = list(given) if isinstance(given, list | range) else [given]
        if not set(map(type, values)) <= {int, float}:
            values = [v.item() if getattr(v, "ndim", None) == 0 else v for v in values]
        objects, kinds = (
            np.fromiter(values, object, len(values)),
            set(map(type, values)),
        )
        if kinds <= {int, float}:
            floats = numbers(f"grid[{name!r}]", values)
            return cls(objects, np.array(values) if kinds == {int} else floats)
        if kinds == {bool}:
            return cls(objects, np.array(values))
        return cls(objects, np.array(labels.of_values(values)))

    @property
    def is_numeric(self) -> bool:
        """Whether the values might be traced."""
        return self.labels.dtype.kind in "iuf"

    def take(self, indices: Any) -> "Axis":
        """The values at these places."""
        return Axis(self.values[indices], self.labels[indices])


@dataclasses.dataclass(frozen=True)
class Settings:
    """Columns with an entry for each of some settings."""

    step_size: np.ndarray  # NaN if no method takes one
    arguments: dict[str, Axis]

    def __len__(self) -> int:
        return len(self.step_size)

    def take(self, indices: Any) -> "Settings":
        """The settings at these places."""
        arguments = {name: axis.take(indices) for name, axis in self.arguments.items()}
        return Settings(self.step_size[indices], arguments)

    def groups(self, names: Iterable[str]) -> list[np.ndarray]:
        """The places of the settings that agree in these arguments."""
        return groups(len(self), [self.arguments[name].labels for name in names])

    def values_at(self, place: int, names: Iterable[str]) -> dict[str, Any]:
        """One setting's values of these arguments."""
        return {name: self.arguments[name].values[place] for name in names}

    def labels_at(self, place: int, names: Iterable[str]) -> tuple[Any, ...]:
        """One setting's labels of these arguments, which tell it from other settings."""
        return tuple(self.arguments[name].labels[place].item() for name in names)


class Space(NamedTuple):
    """The first axis is that of the step sizes, and sampled arguments lie along it."""

    step_sizes: np.ndarray
    grid: dict[str, Axis]
    sampled: dict[str, Axis]

    @classmethod
    def of(cls, grid: Mapping[str, Any], along_first_axis: Settings) -> "Space":
        """From the `grid` of `sweep`, and the trials or the step sizes alone."""
        sampled = along_first_axis.arguments
        axes = {n: Axis.of(n, values) for n, values in grid.items() if n not in sampled}
        return cls(along_first_axis.step_size, axes, sampled)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its axes."""
        return len(self.step_sizes), *(len(axis.values) for axis in self.grid.values())

    @property
    def arguments(self) -> dict[str, Axis]:
        """All that is varied besides the step size."""
        return self.grid | self.sampled

    def shape_of(self, names: Container[str]) -> tuple[int, ...]:
        """`shape`, with a length of 1 for each axis that varies none of these names."""
        along = [("step_size", *self.sampled), *((name,) for name in self.grid)]
        return tuple(
            length if any(name in names for name in varied) else 1
            for length, varied in zip(self.shape, along, strict=True)
        )

    def settings(self, names: Container[str]) -> Settings:
        """The settings that differ in these names, in the order of the flattened axes."""
        shape = self.shape_of(names)
        first, *others = np.unravel_index(np.arange(math.prod(shape)), shape)
        places = dict(zip(self.grid, others, strict=True))
        arguments = {
            name: axis.take(places.get(name, first))
            for name, axis in self.arguments.items()
        }
        return Settings(self.step_sizes[first], arguments)


def groups(length: int, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The places at which all columns agree. Values go in the order of their first use."""
    varying = [column for column in columns if (column != column[0]).any()]
    if not varying:
        return [np.arange(length)]
    codes = np.array([first_places(column) for column in varying])
    order = np.lexsort(codes[::-1])
    changes = np.diff(codes[:, order]).any(axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


def first_places(column: np.ndarray) -> np.ndarray:
    """For each entry, the first place that has the same value."""
    _, first, inverse = np.unique(column, return_index=True, return_inverse=True)
    return first[inverse]


def listed(values: Any) -> Any:
    """A generator or a set as a list, and anything else as it is."""
    is_array = hasattr(values, "__array__") or isinstance(values, str | range)
    return list(values) if isinstance(values, Iterable) and not is_array else values


def numbers(name: str, values: Any) -> np.ndarray:
    """A flat array of finite floats."""
    if isinstance(values, np.ndarray):
        checks.check_unmasked(name, values)
    array = np.atleast_1d(np.asarray(listed(values)))
    if array.size == 0:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if array.ndim > 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a flat list of numbers, such as [0.01, 0.1], but is "
            f"{array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        bad = array[~np.isfinite(array)][0]
        raise ValueError(f"{name} must be finite, but has {bad}. Remove it.")
    return array.astype(float)
