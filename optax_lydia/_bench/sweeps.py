"""The kind `sweep`: whole calls of `sweep`, on a problem whose gradient is a product."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia import problems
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

_PROBLEM = "log_sum_exp"
_LEAST_STEPS, _MOST_STEPS = 32, 4096  # of each run
_CHECKED_RUNS, _CHECKED_STEPS = 16, 32
# A factory gets the general kernel, and one of these names the tuned one.
_METHODS: dict[tuple[str, str], Any] = {
    **{(name, "general"): factory for name, factory in FACTORIES.items()},
    **{(name, "tuned"): name for name in ("lydia", "lydia_free")},
}


def _cases(settings: Settings) -> Iterator[Case]:
    for runs in settings.runs:
        steps = min(max(settings.total_steps(runs) // runs, _LEAST_STEPS), _MOST_STEPS)
        yield Case(
            name=f"sweep: {runs:,} runs in {widest_float()}",
            dtype=widest_float(),
            least_bytes=0,  # A sweep cuts itself into pieces that fit.
            measure=functools.partial(_measure, runs, steps),
        )


def _step_sizes(runs: int) -> np.ndarray:
    return np.geomspace(1e-4, 1e-2, runs)


def _options(method: Any, steps: int) -> dict[str, Any]:
    return {"methods": [method], "num_steps": steps, "record": 2, "tol": 0.0}


def _measure(runs: int, steps: int, repeats: int) -> Iterator[Row]:
    jobs = {
        key: functools.partial(
            sweep, _PROBLEM, _step_sizes(runs), **_options(method, steps)
        )
        for key, method in _METHODS.items()
    }
    for (name, kernel), times in timing.race(jobs, repeats).items():
        work = f"{_PROBLEM}, {steps} steps"
        row = Row.timed(times, "sweep", runs, widest_float(), name, kernel, work)
        yield row._replace(
            steps_per_second=runs * steps / times.median,
            peak_bytes=_peak_bytes(_METHODS[name, kernel], runs, steps),
        )


def _peak_bytes(method: Any, runs: int, steps: int) -> int | None:
    options = Options(**_options(method, steps))
    table = Table.of(make_plan(_PROBLEM, _step_sizes(runs), options))
    memory = next(Programs().calls(table, np.arange(runs))).program.memory()
    return None if memory is None else sum(memory)


def _swept(dtype: str) -> Results:
    """By how much each run has lowered the loss."""
    results = {}
    for key, method in _METHODS.items():
        options = _options(method, _CHECKED_STEPS)
        found = sweep(_PROBLEM, _step_sizes(_CHECKED_RUNS), **options)
        results[key] = (found.first_loss - found.last_loss).ravel()
    return results


def _looped(dtype: str) -> Results:
    """The same from plain Optax loops, as a sweep always runs on JAX's own devices."""
    problem = problems.get(_PROBLEM)
    x0, sizes = (
        jnp.asarray(problem.x0, dtype),
        jnp.asarray(_step_sizes(_CHECKED_RUNS), dtype),
    )

    def loss(x: Array) -> Array:
        return problem.fn(x, *problem.args)

    def decrease(name: str, step_size: Array) -> Array:
        keywords = {"f_min": problem.f_min} if name == "lydia" else {}
        optimizer = optax.with_extra_args_support(
            FACTORIES[name](step_size, **keywords)
        )

        def step(_: Any, carry: Any) -> Any:
            x, state = carry
            value, gradient = jax.value_and_grad(loss)(x)
            change, state = optimizer.update(
                gradient, state, x, value=value, value_fn=loss
            )
            return x + change, state

        x, state = jax.lax.fori_loop(0, _CHECKED_STEPS, step, (x0, optimizer.init(x0)))
        return loss(x0) - loss(
            eval_params(state, x) if states_with_iterate(state) else x
        )

    by_name = {
        name: np.asarray(
            jax.jit(jax.vmap(functools.partial(decrease, name)))(sizes), float
        )
        for name in FACTORIES
    }
    return {(name, kernel): by_name[name] for name, kernel in _METHODS}


KIND = Kind(_cases, on_device=_swept, on_host=_looped)
