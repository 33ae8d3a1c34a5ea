"""A search beside a hand-written loop and Optuna: python -m benchmarks.tuning"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from jax import Array

from benchmarks.common import print_table, start
from benchmarks.tasks import images
from benchmarks.tasks.task import Task
from optax_lydia import Problem, Range, SweepResult, sweep
from optax_lydia._report.timing import race

TRIALS, PARTS = 32, 10
RATES = Range(1e-4, 1e-1)
GRID = {"weight_decay": Range(1e-4, 1.0), "b1": Range(0.5, 0.98, log=False)}


def by_sweep(task: Task, **options: Any) -> SweepResult:
    """The public call, with its checks and its 21 records."""
    problem = Problem(
        task.loss,
        f_min=None,
        args=task.train,
        init=task.init,
        metrics=lambda params: {"held_out": task.loss(params, *task.held_out)},
    )
    options = {"trials": TRIALS} | options
    return sweep(
        problem,
        RATES,
        methods=[optax.adamw],
        grid=GRID,
        num_steps=task.steps,
        batch_size=task.batch_size,
        schedule="warmup_decay",
        lowest="held_out",
        **options,
    )


class Loop:
    """AdamW by hand, from the start and on the batches that `sweep` takes."""

    def __init__(self, task: Task) -> None:
        assert task.batch_size is not None
        self.task, self.first = task, task.init(jax.random.key(0))
        count, size = len(task.train[0]), task.batch_size
        keys = (
            jax.random.fold_in(jax.random.key(0), e)
            for e in range(task.steps * size // (count - size) + 1)
        )
        orders = [
            jax.random.permutation(key, count)[: count // size * size] for key in keys
        ]
        self.rows = jnp.concatenate(orders).reshape(-1, size)[: task.steps]

    def optimizer(self, rate: Any, weight_decay: Any, b1: Any) -> Any:
        """With the schedule of `sweep`."""
        rise, steps = round(0.05 * self.task.steps), self.task.steps

        def schedule(k: Any) -> Array:
            return rate * jnp.minimum(k / rise, (steps - k) / (steps - rise))

        return optax.adamw(schedule, b1, weight_decay=weight_decay)

    def start(self) -> Any:
        """The parameters and the state."""
        return self.first, self.optimizer(0.0, 0.0, 0.0).init(self.first)

    def advance(self, carry: Any, settings: Any, rows: Array, data: Any) -> Any:
        """The carry after a step on each batch, and its held-out loss."""
        optimizer, (train, held_out) = self.optimizer(*settings), data

        def step(carry: Any, rows: Array) -> tuple[Any, None]:
            params, state = carry
            grads = jax.grad(self.task.loss)(
                params, *(column[rows] for column in train)
            )
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        carry, _ = jax.lax.scan(step, carry, rows)
        return carry, self.task.loss(carry[0], *held_out)


def by_hand(loop: Loop, like: SweepResult) -> Callable[[], Any]:
    """jit(vmap(scan)) over the same trials. It keeps no curve."""
    settings = jnp.array(list(like.sampled.values())).T
    data = loop.task.train, loop.task.held_out

    def one(settings: Array, rows: Array, data: Any) -> Array:
        return loop.advance(loop.start(), settings, rows, data)[1]

    each = jax.jit(jax.vmap(one, (0, None, None)))
    return lambda: np.nanmin(each(settings, loop.rows, data))


def by_optuna(loop: Loop) -> Callable[[], Any]:
    """Its own sampler and halving pruner, with a tenth of a run compiled once."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    advance, parts = jax.jit(loop.advance), jnp.split(loop.rows, PARTS)
    first, data = loop.start(), (loop.task.train, loop.task.held_out)

    def objective(trial: optuna.Trial) -> float:
        ranges, carry = ({"rate": RATES} | GRID).items(), first
        settings = [trial.suggest_float(n, r.low, r.high, log=r.log) for n, r in ranges]
        for i, rows in enumerate(parts, 1):
            carry, loss = advance(carry, settings, rows, data)
            trial.report(float(loss), i)
            if i < PARTS and trial.should_prune():
                raise optuna.TrialPruned
        return float(loss)

    def study() -> float:
        found = optuna.create_study(
            sampler=optuna.samplers.TPESampler(seed=0),
            pruner=optuna.pruners.SuccessiveHalvingPruner(1, reduction_factor=2),
        )
        found.optimize(objective, n_trials=TRIALS)
        return found.best_value

    return study


def rows(task: Task, also_many: bool) -> Iterator[list[str]]:
    """Each way's time, as a multiple of that of the pruned search."""
    task = task._replace(
        train=jax.device_put(task.train), held_out=jax.device_put(task.held_out)
    )
    loop = Loop(task)

    def search(**options: Any) -> float:
        return by_sweep(task, **options).best("held_out").item()

    jobs: dict[str, Any] = {
        "`prune=True`": functools.partial(search, prune=True),
        "no pruning": search,
        "by hand": by_hand(loop, by_sweep(task._replace(steps=1))),
        "Optuna": by_optuna(loop),
    }
    if also_many:
        many = {"trials": 10 * TRIALS, "prune": True, "max_memory": 10**8}
        jobs["320 trials in 100 MB"] = functools.partial(search, **many)
    timings = race(jobs, 1)
    for name, timing in timings.items():
        yield [
            task.name,
            name,
            f"{timing.median:.1f}",
            f"{timing.median / timings['`prune=True`'].median:.2f}",
            f"{timing.compile:.1f}",
            f"{timing.result:.4g}",
        ]


if __name__ == "__main__":
    start(float32=True)
    networks = (
        images.classifier(),
        images.recurrent()._replace(steps=500),
        images.autoencoder()._replace(steps=300),
    )
    print_table(
        ["network", "way", "seconds", "time", "compile s", "winner's held-out loss"],
        (row for i, task in enumerate(networks) for row in rows(task, i == 0)),
    )
