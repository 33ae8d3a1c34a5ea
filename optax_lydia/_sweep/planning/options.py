"""The keyword arguments of `sweep`, as one checked value."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from optax_lydia._base import checks
from optax_lydia._sweep.planning import axes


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
            checks.check_number("max_memory", float(self.max_memory), least=1)
            self.max_memory = int(self.max_memory)
        if self.batch_size is not None:
            self.batch_size = checks.check_count("batch_size", self.batch_size)
        if self.trials is not None:
            self.trials = checks.check_count("trials", self.trials)
        if self.lowest is not None and self.highest is not None:
            raise ValueError(
                "Runs are ranked by one value. Give lowest or highest, not both."
            )
        self.methods = axes.labelled("methods", self.methods)
        self.record, self.seeds = axes.listed(self.record), axes.listed(self.seeds)
        self.grid = _checked_grid(self.grid)
        self.watch = _checked_watch(self.watch)

    @property
    def ranked_by(self) -> tuple[str, int]:
        """The metric that was chosen or else the loss, and -1 if higher is better, or 1."""
        if self.highest is not None:
            return self.highest, -1
        return self.lowest or "loss", 1


def _checked_grid(grid: Any) -> dict[str, Any]:
    if grid is None:
        return {}
    if not isinstance(grid, Mapping) and grid:
        raise TypeError(
            f"grid must be a dict such as {{'weight_decay': [0, 0.1]}}, but is a "
            f"{type(grid).__name__}."
        )
    return {name: axes.listed(values) for name, values in dict(grid).items()}


def _checked_watch(watch: Any) -> tuple[str, ...]:
    names = [watch] if isinstance(watch, str) else axes.listed(watch)
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise TypeError(
            f"watch must be a list of names, such as ['momentum'], but is {watch!r}."
        )
    return tuple(dict.fromkeys(names))
