"""The settings that a sweep runs: step sizes, grid axes, and sampled arguments."""

from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._sweep.planning import axes
from optax_lydia._sweep.planning.axes import Axis


class SearchSpace(NamedTuple):
    """The first axis is that of the step sizes, and sampled arguments lie along it."""

    step_sizes: np.ndarray  # NaN if no method takes one
    grid: dict[str, Axis]
    sampled: dict[str, Axis]

    @classmethod
    def of(
        cls, step_sizes: Any, grid: Mapping[str, Any], drawn: Mapping[str, Axis]
    ) -> "SearchSpace":
        """From the arguments of `sweep`, and the values that were drawn for some."""
        if "step_size" in drawn:
            step_sizes = drawn["step_size"].labels
        if step_sizes is None:
            sizes = np.array([np.nan])
        else:
            sizes = axes.numbers("step_sizes", step_sizes)
        if drawn:
            trials = len(next(iter(drawn.values())).values)
            sizes = np.resize(sizes, trials)
        listed = {n: axes.grid_axis(n, v) for n, v in grid.items() if n not in drawn}
        sampled = {name: drawn[name] for name in grid if name in drawn}
        return cls(sizes, listed, sampled)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its axes."""
        return len(self.step_sizes), *(len(axis.values) for axis in self.grid.values())

    @property
    def arguments(self) -> dict[str, Axis]:
        """All that is varied besides the step size."""
        return self.grid | self.sampled

    def positions(self) -> dict[str, np.ndarray]:
        """For the step size and each argument, the indices that broadcast to `shape`."""
        sizes, *others = np.indices(self.shape, sparse=True)
        listed = dict(zip(self.grid, others, strict=True))
        return listed | dict.fromkeys(("step_size", *self.sampled), sizes)

    def labels(self) -> dict[str, np.ndarray]:
        """The values of each argument, likewise."""
        at = self.positions()
        return {name: axis.labels[at[name]] for name, axis in self.arguments.items()}

    def only(self, names: Container[str]) -> "SearchSpace":
        """With one value along each axis that varies none of these arguments."""
        grid = {n: a if n in names else a.take([0]) for n, a in self.grid.items()}
        if any(name in names for name in ("step_size", *self.sampled)):
            return self._replace(grid=grid)
        sampled = {name: axis.take([0]) for name, axis in self.sampled.items()}
        return SearchSpace(self.step_sizes[:1], grid, sampled)

    def combinations(self, names: Sequence[str]) -> Iterator[dict[str, int]]:
        """Each set of values that these arguments take, as the first index of each."""
        if not names:
            yield {}
            return
        at, columns = self.positions(), []
        for name in names:
            labels = self.arguments[name].labels
            _, first, inverse = np.unique(
                labels, return_index=True, return_inverse=True
            )
            columns.append(first[inverse][at[name]])
        table = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, len(names))
        for row in np.unique(table, axis=0):
            yield dict(zip(names, row.tolist(), strict=True))

    def values(self, combination: Mapping[str, int]) -> dict[str, Any]:
        """The values of a combination, as they were given."""
        return {n: self.arguments[n].values[i] for n, i in combination.items()}

    def key(self, combination: Mapping[str, int]) -> Hashable:
        """What tells a combination from others, also in another wave's space."""
        return tuple((n, self.arguments[n].labels[i]) for n, i in combination.items())

    def where(self, combination: Mapping[str, int]) -> np.ndarray:
        """Which settings have these values. It broadcasts to `shape`."""
        labels, matches = self.labels(), np.array(True)
        for name, index in combination.items():
            matches = matches & (labels[name] == self.arguments[name].labels[index])
        return matches

    def followed_by(self, other: "SearchSpace") -> "SearchSpace":
        """The trials of both."""
        sampled = {
            name: Axis(
                axis.values + other.sampled[name].values,
                np.concatenate([axis.labels, other.sampled[name].labels]),
            )
            for name, axis in self.sampled.items()
        }
        sizes = np.concatenate([self.step_sizes, other.step_sizes])
        return SearchSpace(sizes, self.grid, sampled)
