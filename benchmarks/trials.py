"""Training one task with one optimizer, and finding that optimizer's best settings."""

import functools
import itertools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.tasks import Task
from optax_lydia import eval_params, lydia_adam, lydia_soap

TUNING_SEED, FRESH_SEEDS, RECORDS = 0, (1, 2, 3), 20


def _schedule(rate: Array, steps: Array, decay: bool = True) -> optax.Schedule:
    def schedule(k: Any) -> Array:
        rise, fall = (k + 1) / (0.05 * steps), (steps - k) / (0.95 * steps)
        return rate * jnp.minimum(rise, fall if decay else 1)

    return schedule


def _fixed_momentum(rate: Any, momentum: Any) -> optax.GradientTransformation:
    """lydia_adam's metric and step, with a constant m. `params` is y_k here too."""
    return optax.chain(
        optax.scale_by_rms(0.99, 1e-8, eps_in_sqrt=False, bias_correction=True),
        optax.scale_by_learning_rate(rate),
        optax.trace(momentum, nesterov=True),
    )


def _behind(state: Any, params: Any, momentum: Any) -> Any:
    return optax.tree.add_scale(params, -momentum, state[-1].trace)


class Method(NamedTuple):
    """How to make an optimizer, where to read it, and what to tune besides the rate."""

    make: Callable[..., Any]
    read: Callable[..., Any] = lambda state, params, **_: params
    options: tuple[dict[str, float], ...] = ({},)
    decays: bool = True
    first_rung: int = -7  # The search starts from the rate 10^(rung / 3).


def _ours(make: Callable[..., Any], **options: float) -> Method:
    def read(state: Any, params: Any, **_: Any) -> Any:
        return eval_params(state, params)

    return Method(make, read, (options,), first_rung=-9)


_BETAS = itertools.product((0.8, 0.9, 0.95, 0.99), (0.95, 0.99, 0.999))
_ADAMW = functools.partial(optax.adamw, weight_decay=0.0)
METHODS = {
    "adamw": Method(_ADAMW),
    "adamw, tuned betas": Method(
        _ADAMW, options=tuple({"b1": b1, "b2": b2} for b1, b2 in _BETAS)
    ),
    "schedule_free_adamw": Method(
        optax.contrib.schedule_free_adamw,
        optax.contrib.schedule_free_eval_params,
        decays=False,
        first_rung=-6,
    ),
    "muon": Method(optax.contrib.muon, first_rung=-6),
    "muon, scaled": Method(functools.partial(optax.contrib.muon, consistent_rms=0.2)),
    "fixed momentum": Method(
        _fixed_momentum,
        _behind,
        tuple({"momentum": m} for m in (0.8, 0.9, 0.97, 0.99)),
        first_rung=-9,
    ),
    "lydia_adam": _ours(lydia_adam),
    "lydia_soap": _ours(lydia_soap),
    "adamw, decay": Method(optax.adamw, options=({"weight_decay": 0.1},)),
    "lydia_adam, decay": _ours(lydia_adam, weight_decay=0.1),
}


class Setting(NamedTuple):
    """A point on the grid."""

    rung: int
    options: dict[str, float]

    @property
    def rate(self) -> float:
        """Three rungs make a decade."""
        return 10 ** (self.rung / 3)


class Trials:
    """The runs of one task. With a `log` file, those that it holds are not repeated."""

    def __init__(self, task: Task, log: Path | None = None) -> None:
        self.task, self._log = task, log
        self._data = jax.device_put((task.train, task.held_out))
        self._programs: dict[str, Any] = {}
        lines = log.read_text().splitlines() if log and log.exists() else []
        self._curves = dict(map(json.loads, lines))

    def run(self, name: str, at: Setting, seed: int, steps: int, records: int) -> Array:
        """The score at `records` equal distances."""
        if name not in self._programs:
            self._programs[name] = jax.jit(
                functools.partial(self._train, METHODS[name])
            )
        program = self._programs[name]
        return program(at.rate, at.options, seed, steps, records, *self._data)[:records]

    def curve(
        self, name: str, at: Setting, seed: int, steps: int, records: int = 1
    ) -> np.ndarray:
        """`run`, remembered. A score that is not finite counts as infinite."""
        key = json.dumps([self.task.name, name, at, seed, steps, records])
        if key not in self._curves:
            self._curves[key] = self.run(name, at, seed, steps, records).tolist()
            if self._log:
                with self._log.open("a") as file:
                    print(json.dumps([key, self._curves[key]]), file=file)
        return np.nan_to_num(self._curves[key], nan=np.inf, posinf=np.inf)

    def fresh(self, name: str, at: Setting, steps: int, records: int = 1) -> np.ndarray:
        """The mean curve of the seeds that no choice was made on."""
        curves = [self.curve(name, at, seed, steps, records) for seed in FRESH_SEEDS]
        return np.mean(curves, axis=0)

    def scan(
        self, name: str, start: Setting, steps: int, margin: int, good: float = 1.0
    ) -> dict[int, float]:
        """Scores by rung, until `margin` rungs lie beyond those within `good` of the best."""
        scores: dict[int, float] = {}
        wanted = {start.rung}
        while wanted - scores.keys():
            for rung in wanted - scores.keys():
                at = start._replace(rung=rung)
                scores[rung] = self.curve(name, at, TUNING_SEED, steps)[-1]
            least = min(scores.values())
            inside = [rung for rung in scores if scores[rung] <= good * least]
            high = max(inside) + margin if np.isfinite(least) else max(inside)
            wanted = set(range(min(inside) - margin, high + 1))
        return scores

    def tune(self, name: str, steps: int, margin: int = 2) -> Setting:
        """The best rate and options. Each option's search starts from the best so far."""
        method = METHODS[name]
        best, least = Setting(method.first_rung, {}), np.inf
        for i, options in enumerate(method.options):
            start = Setting(best.rung, options)
            scores = self.scan(name, start, steps, 1 if i else margin)
            rung = min(scores, key=scores.__getitem__)
            if scores[rung] < least:
                best, least = Setting(rung, options), scores[rung]
        return best

    def _train(
        self,
        method: Method,
        rate: Array,
        options: dict[str, Array],
        seed: Array,
        steps: Array,
        records: Array,
        train: tuple[Array, ...],
        held_out: tuple[Array, ...],
    ) -> Array:
        task, (start_key, data_key) = self.task, jax.random.split(jax.random.key(seed))
        optimizer = method.make(_schedule(rate, steps, method.decays), **options)

        def step(k: Array, carry: Any) -> Any:
            (params, state), batch = carry, train
            if task.batch_size:
                key = jax.random.fold_in(data_key, k)
                rows = jax.random.randint(key, (task.batch_size,), 0, len(train[0]))
                batch = tuple(column[rows] for column in train)
            grads = jax.grad(task.loss)(params, *batch)
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        def stretch(i: Array, progress: Any) -> Any:
            first, last = i * steps // records, (i + 1) * steps // records
            params, state = jax.lax.fori_loop(first, last, step, progress[0])
            score = task.loss(method.read(state, params, **options), *held_out)
            return (params, state), progress[1].at[i].set(score)

        params = task.init(start_key)
        progress = ((params, optimizer.init(params)), jnp.zeros(RECORDS))
        return jax.lax.fori_loop(0, records, stretch, progress)[1]
