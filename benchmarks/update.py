"""One update, and one whole training step, beside Optax's: python -m benchmarks.update"""

import functools
from collections.abc import Iterator
from typing import Any

import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia, lydia_adam, lydia_free, lydia_soap
from optax_lydia._report.jobs import Shapes, TrainingStep, Update
from optax_lydia._report.timing import race
from optax_lydia._report.transformer import Transformer

SIZE, REPEATS, DECAY = 2**24, 41, 0.01
_BLOCK: Shapes = [*4 * [(384, 384), (384,)], (384, 768), (768, 384), (384,), (384,)]
MODELS: dict[str, tuple[Shapes, str]] = {
    "transformer, 204 leaves": (17 * list(_BLOCK), "float32"),
    "one leaf": ([(SIZE,)], "float32"),
    "400 of 200 × 200": (400 * [(200, 200)], "float32"),
    "transformer, bfloat16": (17 * list(_BLOCK), "bfloat16"),
}


def sgd(rate: float, weight_decay: float) -> optax.GradientTransformation:
    """Nesterov's momentum. It is spared the decay, with which XLA copies its arrays."""
    return optax.sgd(rate, momentum=0.9, nesterov=True)


# Ours, and the peer that does the same job.
PAIRS: list[tuple[Any, Any]] = [
    (lydia_free, sgd),
    (lydia_adam, optax.adamw),
    (lydia, sgd),
]


def update_rows() -> Iterator[list[str]]:
    """`lydia` gets `value=` alone, and is timed on the first model only."""
    for i, (model, (shapes, dtype)) in enumerate(MODELS.items()):
        for pair in PAIRS[: 2 if i else 3]:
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


def training_rows() -> Iterator[list[str]]:
    """The gradient and the update together, as multiples of AdamW's time."""
    makers: list[Any] = [optax.adamw, lydia_adam, lydia_soap]
    for width, batch_size in ((128, 32), (256, 16), (256, 2)):
        model = Transformer(width, depth=4, length=64)
        steps = [
            TrainingStep(make(1e-4, weight_decay=DECAY), model, batch_size, "float32")
            for make in makers
        ]
        # Ten steps at a time, since SOAP renews its bases in one of ten.
        jobs = {i: functools.partial(_repeat, step, 10) for i, step in enumerate(steps)}
        adamw, *ours = race(jobs, 7).values()
        yield [
            f"{steps[0].parameters:,}",
            f"{batch_size * model.length:,}",
            f"{100 * adamw.median:.0f} ± {adamw.spread:.0%}",
            *(f"{timing.median / adamw.median:.2f}" for timing in ours),
        ]


def _repeat(step: TrainingStep, count: int) -> Any:
    for _ in range(count - 1):
        step()
    return step()


if __name__ == "__main__":
    start(float32=True)
    header = ["parameters", "optimizers", "the peer's ms", "time", "compile time"]
    print_table([*header, "temporaries"], update_rows())
    header = ["parameters", "tokens a step", "AdamW's ms", "lydia_adam", "lydia_soap"]
    print_table(header, training_rows())
