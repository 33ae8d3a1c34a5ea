"""`lydia_auto()` away from the usual settings, beside an AdamW that is tuned for each.

python -m benchmarks.conditions [--tune] [--log FILE]
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks import tasks
from benchmarks.common import print_table, start
from benchmarks.tasks import Task
from benchmarks.training import cell, last
from benchmarks.trials import Trials, studies


def policy() -> Task:
    """REINFORCE on MNIST as a bandit. With centred rewards its loss hovers around 0."""
    (x, y), held_out = tasks.shifted_mnist()
    noise = np.random.default_rng(0).gumbel(size=(len(y), 10)).astype(np.float32)

    def log_chances(params: Any, x: Array) -> Array:
        return jax.nn.log_softmax(tasks.forward(params, x, jax.nn.relu))

    def loss(params: Any, x: Array, y: Array, noise: Array) -> Array:
        logs = log_chances(params, x)
        action = jnp.argmax(logs + noise, axis=-1)
        reward = (action == y).astype(logs.dtype)
        return -jnp.mean((reward - reward.mean()) * logs[jnp.arange(len(y)), action])

    def regret(params: Any, x: Array, y: Array) -> Array:
        return 1 - jnp.exp(log_chances(params, x)[jnp.arange(len(y)), y]).mean()

    name, init = "a policy, by its chance of a wrong action", tasks.mlp(784, 64, 10)
    return Task(name, init, loss, (x, y, noise), held_out, 600, 64, score=regret)


def cases(study: Callable[..., Trials]) -> Iterator[Trials]:
    """All but the last two vary the transformer of width 48, on one seed."""
    base = tasks.transformer()._replace(is_large=True)

    def narrow(key: Array) -> Any:
        return optax.tree.cast(base.init(key), jnp.bfloat16)

    yield study(base._replace(name="6,000 steps, not 600", steps=6000))
    yield study(base._replace(name="batches of 1, not 8", batch_size=1))
    yield study(base._replace(name="batches of 64", batch_size=64))
    yield study(base._replace(name="bfloat16 weights", init=narrow))
    yield study(base._replace(name="weight decay 0.1"), weight_decay=0.1)
    classifier = tasks.classifier()._replace(name="the classifier, weight decay 0.1")
    yield study(classifier, weight_decay=0.1)
    yield study(policy())


if __name__ == "__main__":
    start(float32=True)
    names = ("lydia_auto", "AdamW")
    with studies(__doc__) as study:
        rows = (
            [
                t.task.name,
                *(cell(t, n) for n in names),
                f"{last(t, names[0]) / last(t, names[1]):.3g}",
            ]
            for t in cases(study)
        )
        print_table(["last loss (rate)", *names, "ratio"], rows)
