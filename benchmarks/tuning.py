"""Tuning an MLP, beside a hand-written loop and Optuna: python -m benchmarks.tuning"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from jax import Array

from benchmarks import tasks
from benchmarks.common import print_table, start
from optax_lydia import Problem, sweep
from optax_lydia._report.timing import race

RATES, SEEDS, STEPS, BATCH_SIZE = np.geomspace(1e-4, 2e-2, 8), 2, 1000, 128
INIT = tasks.mlp(784, 128, 10)


def data() -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """60,000 rows, from 4,000 images in 15 positions, and 1,000 other images."""
    (x, y), held_out = tasks.mnist()
    shifts = list(itertools.product(range(-1, 2), range(-2, 3)))
    moved = [np.roll(x.reshape(-1, 28, 28), shift, (1, 2)) for shift in shifts]
    train = np.concatenate(moved).reshape(-1, 784), np.tile(y, len(shifts))
    return jax.device_put((train, held_out))


def loss(params: Any, x: Array, y: Array, key: Array) -> Array:
    """With a dropout of 0.1."""

    def activation(h: Array) -> Array:
        return jax.nn.relu(h) * jax.random.bernoulli(key, 0.9, h.shape) / 0.9

    logits = tasks.forward(params, x, activation)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def accuracy(params: Any, x: Array, y: Array) -> Array:
    """Without dropout."""
    return jnp.mean(tasks.forward(params, x, jax.nn.relu).argmax(axis=-1) == y)


def by_sweep(
    method: Any, train: Any, held_out: Any, record: int | None = None
) -> Callable[[], Any]:
    """The public call, with its checks and by default its 21 records."""
    problem = Problem(
        loss,
        args=train,
        init=INIT,
        takes_key=True,
        metrics=lambda params: {"accuracy": accuracy(params, *held_out)},
    )
    options: dict[str, Any] = {
        "batch_size": BATCH_SIZE,
        "seeds": SEEDS,
        "num_steps": STEPS,
        "record": record,
    }
    return lambda: sweep(
        problem, RATES, methods=[method], highest="accuracy", **options
    ).best("accuracy")


def one_run(rate: Array, seed: Array, train: Any, held_out: Any) -> Array:
    """Adam by hand. It draws its rows with replacement, and keeps no curve."""
    optimizer, (first, rest) = optax.adam(rate), jax.random.split(jax.random.key(seed))

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        (params, state), (pick, drop) = carry, jax.random.split(key)
        rows = jax.random.randint(pick, (BATCH_SIZE,), 0, len(train[0]))
        grads = jax.grad(loss)(params, train[0][rows], train[1][rows], drop)
        updates, state = optimizer.update(grads, state)
        return (optax.apply_updates(params, updates), state), None

    params = INIT(first)
    carry = (params, optimizer.init(params))
    (params, _), _ = jax.lax.scan(step, carry, jax.random.split(rest, STEPS))
    return accuracy(params, *held_out)


def by_hand(train: Any, held_out: Any) -> Callable[[], Any]:
    """jit(vmap(scan)). The rates of a seed share its batches and its dropout."""
    rates = jax.vmap(one_run, (0, None, None, None))
    both = jax.jit(jax.vmap(rates, (None, 0, None, None)))
    return lambda: np.median(both(RATES, np.arange(SEEDS), train, held_out), 0).max()


def by_optuna(train: Any, held_out: Any) -> Callable[[], Any]:
    """The same trials one by one, all through one compiled scan."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    run = functools.partial(jax.jit(one_run), train=train, held_out=held_out)

    def objective(trial: optuna.Trial) -> float:
        rate = trial.suggest_categorical("rate", RATES.tolist())
        return float(np.median([run(rate, seed) for seed in range(SEEDS)]))

    def study() -> float:
        sampler = optuna.samplers.GridSampler({"rate": RATES.tolist()})
        found = optuna.create_study(sampler=sampler, direction="maximize")
        found.optimize(objective, n_trials=len(RATES))
        return found.best_value

    return study


def rows() -> Iterator[list[str]]:
    """Each way's time, as a multiple of that of `sweep` with Adam."""
    both = data()
    jobs = {
        "`sweep`, Adam": by_sweep(optax.adam, *both),
        "`sweep`, Adam, `record=2`": by_sweep(optax.adam, *both, record=2),
        "`sweep`, `lydia_adam`": by_sweep("lydia_adam", *both),
        "by hand, Adam": by_hand(*both),
        "Optuna, Adam": by_optuna(*both),
    }
    timings = race(jobs, 5)
    for name, timing in timings.items():
        yield [
            name,
            f"{timing.median:.1f} ± {timing.spread:.0%}",
            f"{timing.median / next(iter(timings.values())).median:.2f}",
            f"{timing.compile:.1f}",
            f"{np.max(timing.result):.3f}",
        ]


if __name__ == "__main__":
    start(float32=True)
    print_table(["way", "seconds", "time", "compile s", "best accuracy"], rows())
