"""The kind `sweep`: the runs of a sweep, on one problem and on a family, beside a `vmap`."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia import problems
from optax_lydia._base import precision
from optax_lydia._bench import by_hand, jobs, timing
from optax_lydia._bench.kinds import Case, Kind, Results, widest_float
from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import BY_HAND, Row
from optax_lydia._bench.updates import FACTORIES
from optax_lydia._sweep import progress_bar
from optax_lydia._sweep.driver import drive
from optax_lydia._sweep.judges.halving import Halving
from optax_lydia._sweep.plan import make_plan
from optax_lydia._sweep.running.programs import Programs
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.table import Table
from optax_lydia.problems import Problem

_PROBLEM = "log_sum_exp"
_LEAST_STEPS, _MOST_STEPS = 32, 4096  # of each run
_CHECKED_RUNS, _CHECKED_STEPS = 16, 32
_SPECIALIZED = ("lydia", "lydia_free")  # A sweep has a step of its own for these names.
_FAMILY_METHODS = ("sgd", "adam", "lydia")
_FAMILY_SHAPE, _FAMILY_STEP_SIZES = (64, 16), 16
# Enough that copying the members to the device does not show in the time.
_FAMILY_STEPS = 2048
_MOST_MEMBERS, _CHECKED_MEMBERS = 4096, 3
_BYTES_PER_RUN = 2**13  # in the hand-written loop, which holds all runs at once


class Work(NamedTuple):
    """The arguments of a sweep, but for its steps."""

    name: str
    problems: list[Problem]
    sizes: np.ndarray
    methods: dict[tuple[str, str], Any]  # by their name and their kernel
    peer_kernel: str  # the kernel in the rows of the hand-written loops


def _cases(settings: Settings) -> Iterator[Case]:
    for runs in settings.runs:
        steps = min(max(settings.total_steps(runs) // runs, _LEAST_STEPS), _MOST_STEPS)
        yield _case(
            f"{runs:,} runs", runs, functools.partial(_measure, alone, runs, steps)
        )
        if 1 < (count := runs // _FAMILY_STEP_SIZES) <= _MOST_MEMBERS:
            measure = functools.partial(_measure, family, count, _FAMILY_STEPS)
            yield _case(f"{runs:,} runs of a family", runs, measure)


def _case(name: str, runs: int, measure: Callable[[int], Iterator[Row]]) -> Case:
    return Case(
        name=f"sweep: {name} in {widest_float()}",
        dtype=widest_float(),
        least_bytes=runs * _BYTES_PER_RUN,
        measure=measure,
    )


def _step_sizes(runs: int) -> np.ndarray:
    return np.geomspace(1e-4, 1e-2, runs)


def alone(runs: int) -> Work:
    """One problem with so many step sizes."""
    methods = {(name, "general"): factory for name, factory in FACTORIES.items()}
    methods |= {(name, "specialized"): name for name in _SPECIALIZED}
    return Work(
        name=_PROBLEM,
        problems=[problems.get(_PROBLEM)],
        sizes=_step_sizes(runs),
        methods=methods,
        peer_kernel=BY_HAND,
    )


def _squares(x: Array, matrix: Array, targets: Array) -> Array:
    return jnp.mean((matrix @ x - targets) ** 2) / 2


def family(count: int) -> Work:
    """Random instances of least squares, each with its own matrix."""
    matrices = np.random.default_rng(0).normal(size=(count, *_FAMILY_SHAPE))
    start = np.zeros(_FAMILY_SHAPE[1])
    return Work(
        name=f"{count:,} least squares",
        problems=[Problem(_squares, start, args=(a, a.sum(axis=1))) for a in matrices],
        sizes=_step_sizes(_FAMILY_STEP_SIZES),
        methods={(name, "family"): FACTORIES[name] for name in _FAMILY_METHODS},
        peer_kernel=f"family {BY_HAND}",
    )


class _Sweep:
    """A sweep that is planned once, and run at each call.

    Planning is Python's work on the host. For a large family it would hide the device.
    """

    def __init__(self, work: Work, method: Any, steps: int) -> None:
        options = Options(methods=[method], num_steps=steps, record=2, tol=0.0)
        self._table = Table.of(make_plan(work.problems, work.sizes, options))
        began = time.perf_counter()  # The second plan compiles nothing.
        self._table = Table.of(make_plan(work.problems, work.sizes, options))
        self.planning_seconds = time.perf_counter() - began

    def __call__(self) -> np.ndarray:
        """By how much each run has lowered the loss."""
        table = self._table
        table.step[:] = 0
        with Programs() as programs, progress_bar.for_table(table, False) as bar:
            drive(table, programs, Halving(table), bar)
        return table.first_loss - table.records["loss"][:, -1]

    def peak_bytes(self) -> int | None:
        """The memory that one batch of its runs needs."""
        with Programs() as programs:
            call = next(programs.calls(self._table, np.arange(self._table.size)))
        memory = call.fitted.program.memory
        return None if memory is None else sum(memory)


class ByHand:
    """A sweep's runs in one hand-written jit(vmap(scan))."""

    def __init__(self, work: Work, name: str, steps: int) -> None:
        first, dtype = work.problems[0], widest_float()
        method = name if name in _SPECIALIZED else FACTORIES[name]

        def gap(x: Array, *data: Array) -> Array:
            return first.fn(x, *data) - first.f_min

        @precision.highest()  # as a sweep has it
        def decreases(sizes: Array, x0: Array, data: Any) -> Array:
            before = jax.vmap(lambda data: gap(x0, *data))(data)
            after = by_hand.over_a_family(gap, method, steps)(sizes, x0, data)
            return (before[:, None] - after).ravel()

        data = jax.tree.map(lambda *a: np.stack(a), *(p.args for p in work.problems))
        self.function = jax.jit(decreases)
        self.arguments = jax.tree.map(
            lambda a: jnp.asarray(a, dtype), (work.sizes, first.x0, data)
        )

    def __call__(self) -> Array:
        """By how much each run has lowered the loss."""
        return self.function(*self.arguments)

    def peak_bytes(self) -> int | None:
        """The memory that its program needs."""
        return jobs.peak_bytes(self.function, *self.arguments)


def _jobs(work: Work, steps: int) -> dict[tuple[str, str], _Sweep | ByHand]:
    """By method and kernel. A method's hand-written loop comes first."""
    found: dict[tuple[str, str], _Sweep | ByHand] = {}
    for name in dict.fromkeys(name for name, _ in work.methods):
        found[name, work.peer_kernel] = ByHand(work, name, steps)
        for key in (key for key in work.methods if key[0] == name):
            found[key] = _Sweep(work, work.methods[key], steps)
    return found


def _measure(
    make: Callable[[int], Work], size: int, steps: int, repeats: int
) -> Iterator[Row]:
    work = make(size)
    timed, runs = _jobs(work, steps), len(work.problems) * len(work.sizes)
    for (name, kernel), times in timing.race(timed, repeats).items():
        job, what = timed[name, kernel], f"{work.name}, {steps} steps"
        row = Row.timed(times, "sweep", runs, widest_float(), name, kernel, what)
        yield row._replace(
            steps_per_second=runs * steps / times.median,
            planning_seconds=job.planning_seconds if isinstance(job, _Sweep) else None,
            peak_bytes=job.peak_bytes(),
        )


def _checked_works() -> tuple[Work, Work]:
    return alone(_CHECKED_RUNS), family(_CHECKED_MEMBERS)


def _on_device(dtype: str) -> Results:
    return {
        key: np.asarray(job(), float)
        for work in _checked_works()
        for key, job in _jobs(work, _CHECKED_STEPS).items()
    }


def _on_host(dtype: str) -> Results:
    """From the hand-written loops alone, as a sweep always runs on JAX's own devices."""
    results: Results = {}
    for work in _checked_works():
        for name in {name for name, _ in work.methods}:
            found = np.asarray(ByHand(work, name, _CHECKED_STEPS)(), float)
            kernels = [work.peer_kernel, *(k for n, k in work.methods if n == name)]
            results |= {(name, kernel): found for kernel in kernels}
    return results


KIND = Kind(_cases, on_device=_on_device, on_host=_on_host)
