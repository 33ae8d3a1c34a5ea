"""One update of a large model, beside Optax's: python -m benchmarks.speed.update"""

from collections.abc import Iterator
from typing import Any

import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia, lydia_adam, lydia_auto, lydia_free
from optax_lydia._bench.jobs import Shapes, Update
from optax_lydia._bench.timing import race

REPEATS, DECAY = 41, 0.01
_BLOCK: Shapes = [*4 * [(384, 384), (384,)], (384, 768), (768, 384), (384,), (384,)]
MODELS: dict[str, tuple[Shapes, str]] = {
    "transformer, 204 leaves": (17 * list(_BLOCK), "float32"),
    "transformer, bfloat16": (17 * list(_BLOCK), "bfloat16"),
}


def sgd(rate: float, weight_decay: float) -> optax.GradientTransformation:
    """Nesterov's momentum. It is spared the decay, with which XLA copies its arrays."""
    return optax.sgd(rate, momentum=0.9, nesterov=True)


def auto(rate: float, weight_decay: float) -> optax.GradientTransformation:
    """It finds its own rate."""
    return lydia_auto(weight_decay=weight_decay)


def auto_unrotated(rate: float, weight_decay: float) -> optax.GradientTransformation:
    """So does this."""
    return lydia_auto(rotate=False, weight_decay=weight_decay)


# Ours, and the peer that does the same job.
PAIRS: list[tuple[Any, Any]] = [
    (auto_unrotated, optax.adamw),
    (lydia_adam, optax.adamw),
    (lydia_free, sgd),
    (lydia, sgd),
    (auto, optax.adamw),
]


def update_rows() -> Iterator[list[str]]:
    """`lydia` gets `value=` alone. The last two are timed on the first model only."""
    for i, (model, (shapes, dtype)) in enumerate(MODELS.items()):
        for pair in PAIRS[: 3 if i else None]:
            jobs = [
                Update(make(1e-3, weight_decay=DECAY), shapes, dtype) for make in pair
            ]
            ours, peer = race(dict(enumerate(jobs)), REPEATS).values()
            yield [
                model,
                " to ".join(make.__name__ for make in pair),
                f"{1e3 * peer.median:.1f} ± {peer.spread:.0%}",
                f"{ours.median / peer.median:.2f}",
                f"{ours.compile / peer.compile:.1f} ({ours.compile:.1f} s)",
                f"{jobs[0].temporaries():.2f}",
            ]


if __name__ == "__main__":
    start(float32=True)
    header = ["parameters", "optimizers", "the peer's ms", "time", "compile time"]
    print_table([*header, "temporaries"], update_rows())
