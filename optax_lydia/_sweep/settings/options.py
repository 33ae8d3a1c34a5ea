"""The keyword arguments of `sweep`, as one checked value."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks, limits
from optax_lydia._sweep.settings import labels
from optax_lydia._sweep.settings.space import listed, numbers
from optax_lydia.problems import Problem

_RECORDS, _RECORDS_WITH_METRICS = 200, 21
_CURVES = 4  # the gap, the energy, the loss and the evaluations
# Besides its records, a run takes about so many bytes in the table and in the result.
_ROW_BYTES = 160


@dataclasses.dataclass(kw_only=True)
class Options:
    """`sweep` documents each field. Generators are read once, and kept as lists."""

    num_steps: int
    methods: Any = ("lydia",)
    record: Any = None
    tol: float = 1e-6
    grid: Any = None
    progress: bool = False
    batch_size: int | None = None
    seeds: Any = None
    max_memory: int | None = None
    schedule: Any = None
    lowest: str | None = None
    highest: str | None = None
    keep_params: bool = False
    trials: int | None = None
    prune: bool = False
    early_stopping: bool = False
    watch: Any = ()

    def __post_init__(self) -> None:
        self.num_steps = checks.check_count("num_steps", self.num_steps)
        checks.check_number("tol", self.tol, least=0)
        if self.max_memory is not None:
            self.max_memory = _checked_bytes(self.max_memory)
        if self.batch_size is not None:
            self.batch_size = checks.check_count("batch_size", self.batch_size)
        if self.trials is not None:
            self.trials = checks.check_count("trials", self.trials)
        if self.lowest is not None and self.highest is not None:
            raise ValueError(
                "Runs are ranked by one value. Give lowest or highest, not both."
            )
        self.methods = labelled("methods", self.methods)
        self.record, self.seeds = listed(self.record), listed(self.seeds)
        self.grid = _checked_grid(self.grid)
        self.watch = _checked_watch(self.watch)

    @property
    def ranked_by(self) -> tuple[str, int]:
        """The metric that was chosen or else the loss, and -1 if higher is better, or 1."""
        if self.highest is not None:
            return self.highest, -1
        return "loss" if self.lowest is None else self.lowest, 1

    def check_result_size(self, settings: int, problems: Iterable[Any]) -> None:
        """Refuses too many settings of each method and problem, before they are listed."""
        problems = list(problems)
        runs = settings * len(problems) * len(self.methods)
        runs *= 1 if self.seeds is None else _count(self.seeds)
        records = min(_count(self._record_for(problems)), self.num_steps + 1)
        check_result_size(runs, records)

    def recorded_steps(self, problems: Iterable[Any]) -> np.ndarray:
        """A count of log-spaced steps, or the steps themselves, in order."""
        record, last = self._record_for(problems), self.num_steps
        if np.ndim(record) == 0:
            return _log_spaced(checks.check_count("record", record, least=2), last)
        steps = np.unique(numbers("record", record))
        if steps[0] < 0 or steps[-1] > last or np.any(steps % 1):
            raise ValueError(
                f"record must hold whole steps from 0 to num_steps = {last}, but runs "
                f"from {steps[0]:g} to {steps[-1]:g}."
            )
        return steps.astype(np.int32)

    def finer_steps(self, problems: Iterable[Any]) -> np.ndarray:
        """The steps that would be recorded but for the metrics, if those are others."""
        if self.record is not None or np.ndim(self._record_for(problems)) == 0:
            return np.zeros(0, np.int32)
        return _log_spaced(_RECORDS, self.num_steps)

    def seed_list(self) -> np.ndarray:
        """The seeds that are run, also where the result has no axis for them."""
        if np.ndim(self.seeds) == 0:
            count = 1 if self.seeds is None else checks.check_count("seeds", self.seeds)
            return np.arange(count, dtype=np.int32)
        values = numbers("seeds", self.seeds)
        return np.array([checks.check_count("A seed", v, 0) for v in values], np.int32)

    def _record_for(self, problems: Iterable[Any]) -> Any:
        """By default few and evenly spaced for metrics, which may cost much."""
        if self.record is not None:
            return self.record
        if not all(getattr(problem, "metrics", None) for problem in problems):
            return _RECORDS
        return np.linspace(0, self.num_steps, _RECORDS_WITH_METRICS).round()


def labelled(kind: str, items: Any) -> dict[str, Any]:
    """One item, a list or a mapping, as a mapping with distinct labels."""
    if isinstance(items, Mapping):
        pairs = [(str(label), item) for label, item in items.items()]
    else:
        single = isinstance(items, str) or not isinstance(items, Iterable)
        pairs = [(_label(item), item) for item in ([items] if single else items)]
    if not pairs:
        raise ValueError(f"There are no {kind} to sweep. Give at least one.")
    distinct = labels.distinct(label for label, _ in pairs)
    return {label: item for label, (_, item) in zip(distinct, pairs, strict=True)}


def check_result_size(runs: int, records: int, extra_curves: int = 0) -> None:
    """Refuses a result that would not leave room to work with it."""
    needed = runs * (8 * (_CURVES + extra_curves) * records + _ROW_BYTES)
    limit = limits.host_memory() * 3 // 8
    if needed > limit:
        raise ValueError(
            f"The result of {runs:,} runs with {records:,} records each would need "
            f"{-(-needed // 2**30):,} GiB. The limit is {limit / 2**30:.1f} GiB, 3/8 of "
            "this machine's memory. Lower record, or sweep fewer values at a time."
        )


def _log_spaced(count: int, last: int) -> np.ndarray:
    kept = min(count, last + 1)
    spaced = np.geomspace(last, 1, kept - 1)[::-1].round()
    # The first steps cannot lie closer together than 1.
    return np.r_[0, np.maximum(spaced, np.arange(1, kept))].astype(np.int32)


def _count(count_or_values: Any) -> int:
    """How many records or seeds there will be, before their list is made."""
    if isinstance(count_or_values, int | np.integer):
        return int(count_or_values)
    is_list = isinstance(count_or_values, list | range)
    return len(count_or_values) if is_list else int(np.size(count_or_values))


def _label(item: Any) -> str:
    if isinstance(item, str):
        return item
    return (
        item.label if isinstance(item, Problem) else getattr(item, "__name__", "method")
    )


def _checked_bytes(max_memory: Any) -> int:
    try:
        size = float(max_memory)
    except OverflowError:
        size = np.inf
    checks.check_number("max_memory", size, least=1)
    return int(size)


def _checked_grid(grid: Any) -> dict[str, Any]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping) and grid:
        raise TypeError(
            f"grid must be a dict such as {{'weight_decay': [0, 0.1]}}, but is a "
            f"{type(grid).__name__}."
        )
    return {name: listed(values) for name, values in dict(grid).items()}


def _checked_watch(watch: Any) -> tuple[str, ...]:
    names = [watch] if isinstance(watch, str) else listed(watch)
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise TypeError(
            f"watch must be a list of names, such as ['momentum'], but is {watch!r}."
        )
    return tuple(dict.fromkeys(names))
