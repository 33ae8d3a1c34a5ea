"""One update of a large model, beside Optax's: python -m benchmarks.speed.update"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia, lydia_adam, lydia_auto, lydia_free
from optax_lydia._bench.jobs import Learner
from optax_lydia._bench.timing import race_steadily

REPEATS, DECAY = 5, 0.01
BLOCK = [*4 * [(384, 384), (384,)], (384, 768), (768, 384), (384,), (384,)]
SHAPES = 17 * BLOCK  # 204 leaves with 20 million numbers
OPTIMIZERS: dict[str, Any] = {
    # SGD is spared the decay, with which XLA copies its arrays.
    "SGD": optax.sgd(1e-3, momentum=0.9, nesterov=True),
    "AdamW": optax.adamw(1e-3, weight_decay=DECAY),
    "lydia": lydia(1e-3, weight_decay=DECAY),
    "lydia_free": lydia_free(1e-3, weight_decay=DECAY),
    "lydia_adam": lydia_adam(1e-3, weight_decay=DECAY),
    "rotate=False": lydia_auto(rotate=False, weight_decay=DECAY),
    "lydia_auto": lydia_auto(weight_decay=DECAY),
}


def rows() -> Iterator[list[str]]:
    """In float32, at the steps of a long run. `lydia` gets `value=` alone."""
    params = [jax.random.normal(jax.random.key(0), shape) for shape in SHAPES]
    value = jnp.float32(optax.tree.size(params))
    learners = {
        name: Learner(optimizer, params) for name, optimizer in OPTIMIZERS.items()
    }
    jobs, periods = {}, {}
    for name, learner in learners.items():
        learner.skip_first_steps()
        jobs[name] = functools.partial(learner.update, value, params)
        periods[name] = learner.period
    timings = race_steadily(jobs, REPEATS, periods)
    for name, times in timings.items():
        ratios = (times.median / timings[peer].median for peer in ("SGD", "AdamW"))
        peak = learners[name].peak_bytes(value, params) or 0
        yield [
            name,
            f"{1e3 * times.median:.0f}",
            *(f"{ratio:.1f}" for ratio in ratios),
            f"{peak / (4 * value):.1f}",
        ]


if __name__ == "__main__":
    start(float32=True)
    print_table(
        ["one update", "ms", "to SGD", "to AdamW", "peak memory, in models"], rows()
    )
