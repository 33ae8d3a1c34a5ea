"""The axes of a sweep, from what users type: labels, step sizes, grids, records, seeds."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from optax_lydia._base import checks, limits
from optax_lydia.problems import Problem

_RECORDS, _RECORDS_WITH_METRICS = 200, 21
_CURVES = 4  # the gap, the energy, the loss and the evaluations


class Axis(NamedTuple):
    """The values of one grid argument."""

    values: list[Any]  # as the factory gets them
    labels: np.ndarray  # as the result holds them: numbers, booleans or text

    @property
    def is_numeric(self) -> bool:
        """Whether the values might be traced."""
        return self.labels.dtype.kind in "iuf"

    def take(self, indices: Any) -> "Axis":
        """The values at these places."""
        return Axis([self.values[i] for i in indices], self.labels[indices])


def labelled(kind: str, items: Any) -> dict[str, Any]:
    """One item, a list or a mapping, as a mapping with distinct labels."""
    if isinstance(items, Mapping):
        pairs = [(str(label), item) for label, item in items.items()]
    else:
        single = isinstance(items, str) or not isinstance(items, Iterable)
        pairs = [(_label(item), item) for item in ([items] if single else items)]
    if not pairs:
        raise ValueError(f"There are no {kind} to sweep. Give at least one.")
    labels = _distinct(label for label, _ in pairs)
    return {label: item for label, (_, item) in zip(labels, pairs, strict=True)}


def listed(values: Any) -> Any:
    """A generator or a set as a list, and anything else as it is."""
    is_array = hasattr(values, "__array__") or isinstance(values, str | range)
    return list(values) if isinstance(values, Iterable) and not is_array else values


def numbers(name: str, values: Any) -> np.ndarray:
    """A flat array of finite floats."""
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


def grid_axis(name: str, given: Any) -> Axis:
    """Numbers, booleans, or any other values, which are labelled by their text."""
    given = listed(given)
    if hasattr(given, "__array__"):
        given = np.atleast_1d(np.asarray(given)).tolist()
    items: Any = given if isinstance(given, list | range) else [given]
    values = [
        value.item() if getattr(value, "ndim", None) == 0 else value for value in items
    ]
    kinds = set(map(type, values))
    if kinds <= {int, float}:
        labels = numbers(f"grid[{name!r}]", values)
        return Axis(values, np.array(values) if kinds == {int} else labels)
    if kinds == {bool}:
        return Axis(values, np.array(values))
    texts = (str(getattr(value, "__name__", value)) for value in values)
    return Axis(values, np.array(_distinct(texts)))


def count(count_or_values: Any) -> int:
    """How many records or seeds there will be, before their list is made."""
    if isinstance(count_or_values, int | np.integer):
        return int(count_or_values)
    return int(np.size(count_or_values))


def default_record(num_steps: int, with_metrics: bool) -> Any:
    """Metrics may cost much, and are read on a linear axis."""
    if not with_metrics:
        return _RECORDS
    return np.linspace(0, num_steps, _RECORDS_WITH_METRICS).round()


def recorded_steps(record: Any, num_steps: int) -> np.ndarray:
    """A count of log-spaced steps, or the steps themselves, in order."""
    if np.ndim(record) == 0:
        kept = min(checks.check_count("record", record, least=2), num_steps + 1)
        spaced = np.geomspace(num_steps, 1, kept - 1)[::-1].round()
        # The first steps cannot lie closer together than 1.
        return np.r_[0, np.maximum(spaced, np.arange(1, kept))].astype(np.int32)
    steps = np.unique(numbers("record", record))
    if steps[0] < 0 or steps[-1] > num_steps or np.any(steps % 1):
        raise ValueError(
            f"record must hold whole steps from 0 to num_steps = {num_steps}, but runs "
            f"from {steps[0]:g} to {steps[-1]:g}."
        )
    return steps.astype(np.int32)


def seed_list(seeds: Any) -> np.ndarray | None:
    """A count of seeds from 0 on, or the seeds themselves."""
    if seeds is None:
        return None
    if np.ndim(seeds) == 0:
        return np.arange(checks.check_count("seeds", seeds), dtype=np.int32)
    values = numbers("seeds", seeds)
    return np.array(
        [checks.check_count("A seed", seed, 0) for seed in values], np.int32
    )


def check_result_size(runs: int, records: int, extra_curves: int = 0) -> None:
    """Refuses a result that would not leave room to work with it."""
    needed = 8 * (_CURVES + extra_curves) * runs * (records + 2)
    limit = limits.host_memory() * 3 // 8
    if needed > limit:
        raise ValueError(
            f"The result of {runs:,} runs with {records:,} records each would need "
            f"{needed / 2**30:,.1f} GiB. The limit is {limit / 2**30:.1f} GiB, 3/8 of "
            "this machine's memory. Lower record, or sweep fewer values at a time."
        )


def _label(item: Any) -> str:
    if isinstance(item, str):
        return item
    return (
        item.label if isinstance(item, Problem) else getattr(item, "__name__", "method")
    )


def _distinct(labels: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    for label in labels:
        distinct, copy = label, 1
        while distinct in taken:
            copy += 1
            distinct = f"{label} ({copy})"
        taken[distinct] = None
    return list(taken)
