"""A search beside a hand-written loop and Optuna: python -m benchmarks.sweeps.tuning

Each way runs in a process of its own. It takes about ten minutes.
"""

import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from jax import Array

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.training.tasks import images
from benchmarks.training.tasks.task import Task
from optax_lydia import Problem, Range, SweepResult, sweep
from optax_lydia._bench.timing import race

TRIALS, PARTS = 32, 10
RATES = Range(1e-4, 1e-1)
GRID = {"weight_decay": Range(1e-4, 1.0), "b1": Range(0.5, 0.98, log=False)}
NETWORKS: dict[str, Callable[[], Task]] = {
    "classifier": images.classifier,
    "recurrent": lambda: images.recurrent()._replace(steps=500),
    "autoencoder": lambda: images.autoencoder()._replace(steps=300),
}
# The searches in each way's process. Optuna's sampler has another seed in each.
SEARCHES = {
    "`prune=True`": 4,
    "`study=`": 6,
    "no pruning": 3,
    "by hand": 3,
    "Optuna": 6,
}


def by_sweep(task: Task, **options: Any) -> SweepResult:
    """The public call, with its checks and its 21 records."""
    problem = Problem(
        task.loss,
        f_min=None,
        args=task.train,
        init=task.init,
        metrics=lambda params: {"held_out": task.loss(params, *task.held_out)},
    )
    return sweep(
        problem,
        RATES,
        methods=[optax.adamw],
        grid=GRID,
        num_steps=task.steps,
        batch_size=task.batch_size,
        schedule="warmup_decay",
        lowest="held_out",
        trials=TRIALS,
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


def trials() -> np.ndarray:
    """Trial x (rate, weight decay, b1), from the Sobol sequence that `sweep` uses."""
    from scipy.stats import qmc

    ranges = [RATES, *GRID.values()]
    points = qmc.Sobol(len(ranges), rng=0).random(TRIALS)
    columns = [
        r.low * (r.high / r.low) ** own if r.log else r.low + (r.high - r.low) * own
        for r, own in zip(ranges, points.T, strict=True)
    ]
    return np.array(columns, np.float32).T


def by_hand(loop: Loop) -> Callable[[int], float]:
    """jit(vmap(scan)) over the same trials. It keeps no curve."""
    settings = trials()
    data = loop.task.train, loop.task.held_out

    def one(settings: Array, rows: Array, data: Any) -> Array:
        return loop.advance(loop.start(), settings, rows, data)[1]

    each = jax.jit(jax.vmap(one, (0, None, None)))
    return lambda seed: float(np.nanmin(each(settings, loop.rows, data)))


def new_study(seed: int, first_rung: int) -> optuna.Study:
    """With Optuna's own sampler and its halving pruner."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    return optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=seed, constant_liar=True),
        pruner=optuna.pruners.SuccessiveHalvingPruner(first_rung, reduction_factor=2),
    )


def by_optuna(loop: Loop) -> Callable[[int], float]:
    """Optuna's own loop, around a tenth of a run that is compiled once."""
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

    def search(seed: int) -> float:
        study = new_study(seed, first_rung=1)
        study.optimize(objective, n_trials=TRIALS)
        return study.best_value

    return search


def prepared(task: Task, way: str) -> Callable[[int], float]:
    """From the sampler's seed, if there is a sampler, to the winner's held-out loss."""
    if way in ("by hand", "Optuna"):
        return (by_hand if way == "by hand" else by_optuna)(Loop(task))

    def search(seed: int) -> float:
        study = new_study(seed, task.steps // PARTS) if way == "`study=`" else None
        result = by_sweep(task, prune=way != "no pruning", study=study)
        return result.best("held_out").item()

    return search


def measure(network: str, way: str) -> dict[str, float]:
    """In a process that has only loaded the data."""
    task = NETWORKS[network]()
    train, held_out = jax.device_put((task.train, task.held_out))
    started = time.perf_counter()
    search = prepared(task._replace(train=train, held_out=held_out), way)
    first = race({way: functools.partial(search, 0)}, repeats=0)[way]
    wait, warm, losses = time.perf_counter() - started, [], [first.result]
    for seed in range(1, SEARCHES[way]):
        started = time.perf_counter()
        losses.append(search(seed))
        warm.append(time.perf_counter() - started)
    return {
        "wait": wait,
        "compile": first.compile,
        "warm": float(np.median(warm)),
        "loss": float(np.mean(losses)),
    }


def in_new_process(network: str, way: str) -> dict[str, float]:
    """`measure`, with nothing compiled or traced beforehand."""
    command = [sys.executable, "-m", "benchmarks.sweeps.tuning", network, way]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def rows(found: dict[str, Any]) -> Iterator[list[str]]:
    """Measures each way on each network, and adds the figures to `found`."""
    for network in NETWORKS:
        own = found[network] = {way: in_new_process(network, way) for way in SEARCHES}
        for way, figures in own.items():
            ratio = figures["wait"] / own["Optuna"]["wait"]
            times = (f"{figures[name]:.1f}" for name in ("wait", "compile", "warm"))
            yield [network, way, f"{ratio:.2f}", *times, f"{figures['loss']:.4g}"]


def mean_ratios(found: dict[str, Any]) -> Iterator[list[str]]:
    """The comparisons that matter, as geometric means over the networks."""
    for figure, ours, theirs in (
        ("wait", "`prune=True`", "Optuna"),
        ("loss", "`prune=True`", "Optuna"),
        ("wait", "`study=`", "Optuna"),
        ("loss", "`study=`", "Optuna"),
        ("compile", "`prune=True`", "by hand"),
        ("warm", "no pruning", "`prune=True`"),
        ("warm", "no pruning", "by hand"),
    ):
        ratios = [own[ours][figure] / own[theirs][figure] for own in found.values()]
        yield [figure, f"{ours} to {theirs}", f"{geometric_mean(np.array(ratios)):.2f}"]


if __name__ == "__main__":
    start(float32=True)
    if len(sys.argv) == 3:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        figures: dict[str, Any] = {}
        times = ["wait, to Optuna's", "wait s", "compile s", "warm s"]
        print_table(["network", "way", *times, "held-out loss"], rows(figures))
        print_table(["figure", "ways", "mean ratio"], mean_ratios(figures))
