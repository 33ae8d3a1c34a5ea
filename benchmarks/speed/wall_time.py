"""The time of a step, and to AdamW's last loss: python -m benchmarks.speed.wall_time

The runs that are compared take their steps in turns.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.common import print_table, start
from benchmarks.training.methods import METHODS, Knobs
from benchmarks.training.tasks.task import Task
from benchmarks.training.tasks.text import transformer

STEPS, EVERY, RATES = 100, 5, (1e-3, 2e-3, 4e-3)


class Run:
    """One optimizer on the task, with the seconds of each step."""

    def __init__(self, task: Task, name: str, rate: float) -> None:
        self.method, self.seconds = METHODS[name], list[float]()
        optimizer = self.method.make(Knobs(rate, task.steps, 0.0, 0.0))

        @functools.partial(jax.jit, donate_argnums=0)
        def step(carry: Any, text: jax.Array) -> Any:
            params, state = carry
            value, grads = jax.value_and_grad(task.loss)(params, text)
            updates, state = optimizer.update(grads, state, params, value=value)
            return optax.apply_updates(params, updates), state

        params = task.init(jax.random.key(0))
        self.carry = (params, optimizer.init(params))
        self._step = step.lower(self.carry, task.train[0][: task.batch_size]).compile()

    def step(self, text: np.ndarray) -> None:
        """Takes one, and times it."""
        started = time.perf_counter()
        self.carry = jax.block_until_ready(self._step(self.carry, text))
        self.seconds.append(time.perf_counter() - started)

    def point(self) -> Any:
        """What to evaluate."""
        return self.method.read(self.carry[1], self.carry[0])


def small_batch_rows() -> list[list[str]]:
    """At 512 tokens a batch. From step 128 on, the bases are renewed at every 32nd."""
    task = transformer(384, 256, 16)
    ours, peer = (Run(task, name, RATES[0]) for name in ("lydia_auto", "AdamW"))
    for text in task.train[0][: task.steps * 16].reshape(task.steps, 16, -1):
        ours.step(text)
        peer.step(text)
    spans = {"steps 1 to 128": slice(128), "later steps": slice(128, None)}
    return [
        [name, f"{sum(ours.seconds[span]) / sum(peer.seconds[span]):.2f}"]
        for name, span in spans.items()
    ]


def rows() -> list[list[str]]:
    """At 4,096 tokens a batch, beside AdamW at three rates. Evaluations are not timed."""
    task = transformer(384, STEPS, 128)
    score = functools.partial(jax.jit(task.loss), text=task.held_out[0][:256])
    ours, peers = Run(task, "lydia_auto", 0.0), [Run(task, "AdamW", r) for r in RATES]
    curve = []
    for k, text in enumerate(task.train[0][: STEPS * 128].reshape(STEPS, 128, -1), 1):
        for run in (ours, *peers):
            run.step(text)
        if k % EVERY == 0:
            curve.append(float(score(ours.point())))
    lasts = [float(score(peer.point())) for peer in peers]
    adamw = np.mean([peer.seconds for peer in peers], axis=0)
    needed = EVERY * (1 + np.flatnonzero(np.array(curve) <= min(lasts)))
    reached = (
        f"{sum(ours.seconds[: needed[0]]) / adamw.sum():.2f}"
        if len(needed)
        else "never"
    )
    return [
        [
            "AdamW's last loss at each rate",
            ", ".join(f"{v:.3f} ({r:g})" for v, r in zip(lasts, RATES, strict=True)),
        ],
        ["lydia_auto's last loss", f"{curve[-1]:.3f}"],
        [
            "its steps to AdamW's best",
            f"{needed[0] if len(needed) else '-'} of {STEPS}",
        ],
        ["its time to that loss, to AdamW's", reached],
        ["a step, to AdamW's: the whole run", f"{sum(ours.seconds) / adamw.sum():.2f}"],
        [
            "the same, in the last 32 steps",
            f"{sum(ours.seconds[-32:]) / adamw[-32:].sum():.2f}",
        ],
        ["AdamW's seconds a step", f"{adamw.mean():.2f}"],
    ]


if __name__ == "__main__":
    start(float32=True)
    print_table(["512 tokens", "a step, to AdamW's"], small_batch_rows())
    print_table(["4,096 tokens", ""], rows())
