"""The kind `sweep`: whole calls of `sweep`, on one problem and on a family."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia import problems
from optax_lydia._base.precision import product
from optax_lydia._bench import timing
from optax_lydia._bench.kinds import Case, Kind, Results, widest_float
from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import Row
from optax_lydia._bench.updates import FACTORIES
from optax_lydia._optimizers.evaluation import eval_params, states_with_iterate
from optax_lydia._sweep.plan import make_plan
from optax_lydia._sweep.running.programs import Programs
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.sweep import sweep
from optax_lydia._sweep.table import Table
from optax_lydia.problems import Problem

_PROBLEM = "log_sum_exp"
_LEAST_STEPS, _MOST_STEPS = 32, 4096  # of each run
_CHECKED_RUNS, _CHECKED_STEPS = 16, 32
# A factory gets the general kernel, and one of these names the tuned one.
_METHODS: dict[tuple[str, str], Any] = {
    **{(name, "general"): factory for name, factory in FACTORIES.items()},
    **{(name, "tuned"): name for name in ("lydia", "lydia_free")},
}
_FAMILY_METHODS = {
    (name, "family"): FACTORIES[name] for name in ("sgd", "adam", "lydia")
}
_FAMILY_SHAPE, _FAMILY_STEP_SIZES = (64, 16), 16
_MOST_MEMBERS, _CHECKED_MEMBERS = 4096, 3


class _Work(NamedTuple):
    """The arguments of a sweep, but for its steps."""

    name: str
    problems: list[Problem]
    sizes: np.ndarray
    methods: dict[tuple[str, str], Any]


def _cases(settings: Settings) -> Iterator[Case]:
    for runs in settings.runs:
        steps = min(max(settings.total_steps(runs) // runs, _LEAST_STEPS), _MOST_STEPS)
        yield _case(f"{runs:,} runs", _alone, runs, steps)
        if 1 < (count := runs // _FAMILY_STEP_SIZES) <= _MOST_MEMBERS:
            name = f"{runs:,} runs of a family"
            yield _case(name, _family, count, steps)


def _case(name: str, make: Callable[[int], _Work], size: int, steps: int) -> Case:
    return Case(
        name=f"sweep: {name} in {widest_float()}",
        dtype=widest_float(),
        least_bytes=0,  # A sweep cuts itself into pieces that fit.
        measure=functools.partial(_measure, make, size, steps),
    )


def _step_sizes(runs: int) -> np.ndarray:
    return np.geomspace(1e-4, 1e-2, runs)


def _alone(runs: int) -> _Work:
    return _Work(_PROBLEM, [problems.get(_PROBLEM)], _step_sizes(runs), _METHODS)


def _squares(x: Array, matrix: Array, targets: Array) -> Array:
    return jnp.mean((product(matrix, x) - targets) ** 2) / 2


def _family(count: int) -> _Work:
    """Random instances of least squares, each with its own matrix."""
    matrices = np.random.default_rng(0).normal(size=(count, *_FAMILY_SHAPE))
    start = np.zeros(_FAMILY_SHAPE[1])
    members = [
        Problem(_squares, start, args=(own, own.sum(axis=1))) for own in matrices
    ]
    sizes = _step_sizes(_FAMILY_STEP_SIZES)
    return _Work(f"{count:,} least squares", members, sizes, _FAMILY_METHODS)


def _options(method: Any, steps: int) -> dict[str, Any]:
    return {"methods": [method], "num_steps": steps, "record": 2, "tol": 0.0}


def _measure(
    make: Callable[[int], _Work], size: int, steps: int, repeats: int
) -> Iterator[Row]:
    work = make(size)
    jobs = {
        key: functools.partial(
            sweep, work.problems, work.sizes, **_options(method, steps)
        )
        for key, method in work.methods.items()
    }
    for (name, kernel), times in timing.race(jobs, repeats).items():
        runs, what = times.result.status.size, f"{work.name}, {steps} steps"
        row = Row.timed(times, "sweep", runs, widest_float(), name, kernel, what)
        yield row._replace(
            steps_per_second=runs * steps / times.median,
            peak_bytes=_peak_bytes(work, work.methods[name, kernel], steps),
        )


def _peak_bytes(work: _Work, method: Any, steps: int) -> int | None:
    options = Options(**_options(method, steps))
    table = Table.of(make_plan(work.problems, work.sizes, options))
    with Programs() as programs:
        memory = next(
            programs.calls(table, np.arange(table.size))
        ).fitted.program.memory
    return None if memory is None else sum(memory)


def _swept(dtype: str) -> Results:
    """By how much each run has lowered the loss."""
    results = {}
    for work in (_alone(_CHECKED_RUNS), _family(_CHECKED_MEMBERS)):
        for key, method in work.methods.items():
            found = sweep(work.problems, work.sizes, **_options(method, _CHECKED_STEPS))
            results[key] = (found.first_loss - found.last_loss).ravel()
    return results


def _looped(dtype: str) -> Results:
    """The same from plain Optax loops, as a sweep always runs on JAX's own devices."""

    def stacked(*leaves: Any) -> Array:
        return jnp.asarray(np.stack(leaves), dtype)

    results: Results = {}
    for work in (_alone(_CHECKED_RUNS), _family(_CHECKED_MEMBERS)):
        members, sizes = (
            jax.tree.map(stacked, *work.problems),
            jnp.asarray(work.sizes, dtype),
        )
        by_name = {}
        for name in {name for name, _ in work.methods}:
            of_problem = jax.vmap(functools.partial(_decrease, name), (None, 0))
            found = jax.jit(jax.vmap(of_problem, (0, None)))(members, sizes)
            by_name[name] = np.asarray(found, float).ravel()
        results |= {(name, kernel): by_name[name] for name, kernel in work.methods}
    return results


def _decrease(name: str, problem: Problem, step_size: Array) -> Array:
    keywords = {"f_min": problem.f_min} if name == "lydia" else {}
    optimizer = optax.with_extra_args_support(FACTORIES[name](step_size, **keywords))

    def loss(x: Array) -> Array:
        return problem.fn(x, *problem.args)

    def step(_: Any, carry: Any) -> Any:
        x, state = carry
        value, gradient = jax.value_and_grad(loss)(x)
        change, state = optimizer.update(gradient, state, x, value=value, value_fn=loss)
        return x + change, state

    first = (problem.x0, optimizer.init(problem.x0))
    x, state = jax.lax.fori_loop(0, _CHECKED_STEPS, step, first)
    return loss(problem.x0) - loss(
        eval_params(state, x) if states_with_iterate(state) else x
    )


KIND = Kind(_cases, on_device=_swept, on_host=_looped)
