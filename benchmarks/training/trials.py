"""Training one task with one optimizer, and finding that optimizer's best rate."""

import argparse
import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.training.methods import METHODS, Knobs, Method
from benchmarks.training.tasks.task import Task

RATES = Path(__file__).with_name("rates.json")
TUNING_SEED = 0


class Outcome(NamedTuple):
    """What a run, or the mean of some, has come to."""

    curve: np.ndarray  # the held-out loss at equal distances, infinite if not finite
    accuracy: float


class Trials:
    """The runs of one task. With a `log` file, those that it holds are not repeated.

    A rate is a rung r, which stands for 10^(r / 3). `rungs` has the best that are known.
    """

    def __init__(
        self,
        task: Task,
        rungs: dict[str, int],
        log: Path | None = None,
        weight_decay: float = 0.0,
    ) -> None:
        self.task, self.rungs, self._log, self._decay = task, rungs, log, weight_decay
        self.records = 5 if task.is_large else 20
        self._data = jax.device_put((task.train, task.held_out))
        self._programs: dict[str, Any] = {}
        lines = log.read_text().splitlines() if log and log.exists() else []
        self._known = dict(map(json.loads, lines))

    def best(self, name: str) -> Outcome:
        """At the best rate, on the seeds that no choice was made on, if there is time."""
        seeds = (TUNING_SEED,) if self.task.is_large else range(1, 1 + self.task.seeds)
        runs = [self.run(name, self.rung(name), seed) for seed in seeds]
        return Outcome(*(np.mean(field, axis=0) for field in zip(*runs, strict=True)))

    def rung(self, name: str) -> int:
        """The best rate, on a grid that grows until the best lies inside."""
        first = METHODS[name].first_rung
        if first is not None and name not in self.rungs:
            self.rungs[name] = self.search(name, first)
        return self.rungs.get(name, 0)

    def search(self, name: str, first: int) -> int:
        """Climbs from a rung. Small tasks are noisy, and look two rungs to each side."""
        scores, margin = dict[int, float](), 1 if self.task.is_large else 2
        best = first
        while wanted := {*range(best - margin, best + margin + 1)} - scores.keys():
            for rung in wanted:
                scores[rung] = self.run(name, rung, TUNING_SEED).curve[-1]
            # A tie must end the search: Muon's rate does nothing without a matrix.
            best = min(scores, key=lambda rung: (scores[rung], abs(rung - first)))
        return best

    def run(self, name: str, rung: int, seed: int) -> Outcome:
        """One run."""
        adamw = self.rung("AdamW") if name == "Muon" else 0
        key = json.dumps([self.task.name, name, rung, adamw, seed, self.task.steps])
        if key not in self._known:
            rates = 10 ** (rung / 3), 10 ** (adamw / 3)
            if name not in self._programs:
                train = functools.partial(self._train, METHODS[name])
                self._programs[name] = jax.jit(train)
            params = self.task.init(jax.random.key(seed))
            found = self._programs[name](rates, params, seed, *self._data)
            self._known[key] = [part.tolist() for part in found]
            if self._log:
                with self._log.open("a") as file:
                    print(json.dumps([key, self._known[key]]), file=file)
        curve, accuracy = self._known[key]
        return Outcome(np.nan_to_num(curve, nan=np.inf, posinf=np.inf), accuracy)

    def _train(
        self,
        method: Method,
        rates: tuple[Array, Array],
        params: Any,
        seed: Array,
        train: tuple[Array, ...],
        held_out: tuple[Array, ...],
    ) -> tuple[Array, Array]:
        task, data_key = self.task, jax.random.key(1000 + seed)
        knobs = Knobs(rates[0], task.steps, self._decay, rates[1])
        optimizer = optax.with_extra_args_support(method.make(knobs))

        def step(k: Array, carry: Any) -> Any:
            (params, state), batch = carry, train
            if task.batch_size:
                key = jax.random.fold_in(data_key, k)
                rows = jax.random.randint(key, (task.batch_size,), 0, len(train[0]))
                batch = tuple(column[rows] for column in train)
            value, grads = jax.value_and_grad(task.loss)(params, *batch)
            updates, new = optimizer.update(grads, state, params, value=value)
            state = optax.tree.cast_like(new, state)  # A traced rate may widen it.
            return optax.apply_updates(params, updates), state

        def stretch(carry: Any, i: Array) -> Any:
            first, last = (j * knobs.steps // self.records for j in (i, i + 1))
            params, state = jax.lax.fori_loop(first, last, step, carry)
            score = task.score or task.loss
            return (params, state), score(method.read(state, params), *held_out)

        carry = (params, optimizer.init(params))
        (params, state), curve = jax.lax.scan(stretch, carry, jnp.arange(self.records))
        if task.accuracy is None:
            return curve, jnp.array(jnp.nan)
        return curve, task.accuracy(method.read(state, params), *held_out)


@contextlib.contextmanager
def studies(about: str | None) -> Iterator[Callable[..., Trials]]:
    """Makes `Trials` as the command line asks, and stores the rates that they find."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--tune", action="store_true", help="find the rates again")
    parser.add_argument("--log", type=Path, help="a file that remembers finished runs")
    options = parser.parse_args()
    rungs = json.loads(RATES.read_text()) if RATES.exists() else {}

    def study(task: Task, **more: Any) -> Trials:
        if options.tune or task.name not in rungs:
            rungs[task.name] = {}
        return Trials(task, rungs[task.name], options.log, **more)

    yield study
    if options.tune:
        RATES.write_text(json.dumps(rungs, indent=1) + "\n")
