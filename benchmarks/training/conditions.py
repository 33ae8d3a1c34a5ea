"""`lydia_auto()` away from the usual settings, beside an AdamW that is tuned for each.

python -m benchmarks.training.conditions [--tune] [--log FILE]
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from benchmarks.common import print_table, start
from benchmarks.training.tables import cell, last, steps_ratio
from benchmarks.training.tasks import images, text
from benchmarks.training.trials import Trials, studies


def cases(study: Callable[..., Trials]) -> Iterator[Trials]:
    """All but the last two vary the transformer of width 48, on one seed."""
    base = text.transformer()._replace(is_large=True)

    def narrow(key: Array) -> Any:
        return optax.tree.cast(base.init(key), jnp.bfloat16)

    yield study(base._replace(name="6,000 steps, not 600", steps=6000))
    yield study(base._replace(name="batches of 1, not 8", batch_size=1))
    yield study(base._replace(name="batches of 64", batch_size=64))
    yield study(base._replace(name="bfloat16 weights", init=narrow))
    yield study(base._replace(name="weight decay 0.1"), weight_decay=0.1)
    classifier = images.classifier()._replace(name="the classifier, weight decay 0.1")
    yield study(classifier, weight_decay=0.1)
    yield study(images.policy()._replace(seeds=12))


if __name__ == "__main__":
    start(float32=True)
    names = ("lydia_auto", "AdamW")
    with studies(__doc__) as study:
        rows = (
            [
                t.task.name,
                *(cell(t, n) for n in names),
                f"{last(t, names[0]) / last(t, names[1]):.3g}",
                steps_ratio(t),
            ]
            for t in cases(study)
        )
        print_table(
            ["last loss (rate)", *names, "ratio", "AdamW's steps, to ours"], rows
        )
