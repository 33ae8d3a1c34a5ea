"""The arguments of a sweep, checked before any program is compiled."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from optax_lydia._base import checks, platform
from optax_lydia._results.runs import RESERVED
from optax_lydia._sweep.methods import Factory, Method, resolve
from optax_lydia._sweep.problem_checks import check_problem
from optax_lydia.problems import Problem

Problems = Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str]
Methods = str | Iterable[str | Factory] | Mapping[str, str | Factory]


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sweep that can run."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    first_gap: np.ndarray
    step_sizes: np.ndarray
    grid: dict[str, np.ndarray]
    seeds: np.ndarray | None
    batch_size: int | None
    steps: np.ndarray
    num_steps: int
    tol: float
    max_memory: int | None


def make_plan(
    problems: Problems,
    step_sizes: Any,
    *,
    methods: Methods,
    num_steps: int,
    record: Any,
    tol: float,
    grid: Mapping[str, Any] | None,
    batch_size: int | None,
    seeds: int | Iterable[int] | None,
    max_memory: int | None,
) -> Plan:
    """Checks the arguments of `sweep`, the cheap ones first."""
    num_steps = checks.check_count("num_steps", num_steps)
    checks.check_number("tol", tol, least=0)
    if max_memory is not None:
        checks.check_number("max_memory", float(max_memory), least=1)
    sizes = _numbers("step_sizes", step_sizes)
    if sizes.min() <= 0:
        raise ValueError(
            f"Step sizes must be positive, but step_sizes has {sizes.min():g}. Remove it."
        )
    axes = (
        {name: _numbers(f"grid[{name!r}]", grid[name]) for name in grid} if grid else {}
    )
    if batch_size is not None:
        batch_size = checks.check_count("batch_size", batch_size)
    elif seeds is not None:
        raise ValueError(
            "Seeds only shuffle minibatches. Set a batch_size, or drop seeds."
        )
    chosen = {
        label: resolve(method)
        for label, method in _labelled("methods", methods).items()
    }
    _check_factories(chosen, sizes, axes)
    given = _labelled("problems", problems)

    runs = len(given) * len(chosen) * len(sizes) * math.prod(map(len, axes.values()))
    runs *= _length(seeds) if seeds is not None else 1
    check_result_size(runs, min(_length(record), num_steps + 1))
    steps, seed_list = _recorded_steps(record, num_steps), _seed_list(seeds)

    checked = {
        label: check_problem(label, problem, batch_size, sizes)
        for label, problem in given.items()
    }
    return Plan(
        problems={label: problem for label, (problem, _) in checked.items()},
        methods=chosen,
        first_gap=np.array([gap for _, gap in checked.values()]),
        step_sizes=sizes,
        grid=axes,
        seeds=seed_list,
        batch_size=batch_size,
        steps=steps,
        num_steps=num_steps,
        tol=float(tol),
        max_memory=None if max_memory is None else int(max_memory),
    )


def check_result_size(runs: int, records: int) -> None:
    """Refuses a result that would not leave room to work with it."""
    needed, limit = 16 * runs * (records + 2), platform.host_memory() // 4
    if needed > limit:
        raise ValueError(
            f"The result of {runs:,} runs with {records:,} records each would need "
            f"{needed / 2**30:,.1f} GiB. The limit is {limit / 2**30:.1f} GiB, a quarter "
            "of this machine's memory. Lower record, or sweep fewer values at a time."
        )


def _length(count_or_values: Any) -> int:
    if isinstance(count_or_values, int | np.integer):
        return int(count_or_values)
    return int(np.size(count_or_values))


def _labelled(kind: str, items: Any) -> dict[str, Any]:
    """One item, a list or a mapping, as a mapping with distinct labels."""
    if isinstance(items, Mapping):
        pairs = [(str(label), item) for label, item in items.items()]
    else:
        single = isinstance(items, str) or not isinstance(items, Iterable)
        pairs = [(_label(item), item) for item in ([items] if single else items)]
    if not pairs:
        raise ValueError(f"There are no {kind} to sweep. Give at least one.")
    labelled: dict[str, Any] = {}
    for label, item in pairs:
        distinct, copy = label, 1
        while distinct in labelled:
            copy += 1
            distinct = f"{label} ({copy})"
        labelled[distinct] = item
    return labelled


def _label(item: Any) -> str:
    if isinstance(item, str):
        return item
    return (
        item.label if isinstance(item, Problem) else getattr(item, "__name__", "method")
    )


def _numbers(name: str, values: Any) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values))
    if array.size == 0:
        raise ValueError(f"{name} is empty. Give at least one value.")
    if array.ndim > 1 or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a flat list of numbers, such as [0.01, 0.1], but is "
            f"{array.dtype} of shape {array.shape}. Sweep other options as methods."
        )
    if not np.isfinite(array).all():
        bad = array[~np.isfinite(array)][0]
        raise ValueError(f"{name} must be finite, but has {bad}. Remove it.")
    return array.astype(float)


def _recorded_steps(record: Any, num_steps: int) -> np.ndarray:
    if np.ndim(record) == 0:
        count = min(checks.check_count("record", record, least=2), num_steps + 1)
        spaced = np.geomspace(num_steps, 1, count - 1)[::-1].round()
        # The first steps cannot lie closer together than 1.
        return np.r_[0, np.maximum(spaced, np.arange(1, count))].astype(np.int32)
    steps = np.unique(_numbers("record", record))
    if steps[0] < 0 or steps[-1] > num_steps or np.any(steps % 1):
        raise ValueError(
            f"record must hold whole steps from 0 to num_steps = {num_steps}, but runs "
            f"from {steps[0]:g} to {steps[-1]:g}."
        )
    return steps.astype(np.int32)


def _seed_list(seeds: Any) -> np.ndarray | None:
    if seeds is None:
        return None
    if np.ndim(seeds) == 0:
        return np.arange(checks.check_count("seeds", seeds), dtype=np.int32)
    values = _numbers("seeds", seeds)
    return np.array(
        [checks.check_count("A seed", seed, 0) for seed in values], np.int32
    )


def _check_factories(
    methods: dict[str, Method], sizes: np.ndarray, grid: dict[str, np.ndarray]
) -> None:
    for name in grid:
        if name in RESERVED:
            raise ValueError(
                f"The grid cannot vary {name!r}, because the result uses that name. "
                "Wrap the factory in a function that calls the argument something else."
            )
        if not any(method.takes(name) for method in methods.values()):
            raise ValueError(
                f"The grid varies {name!r}, but none of the methods "
                f"({', '.join(methods)}) has such an argument after the step size. "
                "Check its spelling, or add a method that takes it."
            )
    for label, method in methods.items():
        for pick in (np.min, np.max) if grid else (np.min,):
            values = {
                name: float(pick(grid[name])) for name in grid if method.takes(name)
            }
            try:
                method.build(float(pick(sizes)), 0.0, values)
            except Exception as error:  # The user's factory can fail in any way.
                raise ValueError(
                    f"Cannot build the method {label!r}: {type(error).__name__}: {error}"
                ) from error
