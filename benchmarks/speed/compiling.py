"""The time to compile an update, beside Adam's and Muon's: python -m benchmarks.speed.compiling

It is tracing, lowering and compiling together, on trees of shapes alone.
"""

import time
from collections.abc import Iterator
from typing import Any

import jax
import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia_auto

WIDTH = 256
BLOCK = [
    *[(WIDTH, 3 * WIDTH), (3 * WIDTH,), (WIDTH, WIDTH), (WIDTH,)],
    *[(WIDTH, 4 * WIDTH), (4 * WIDTH,), (4 * WIDTH, WIDTH), (WIDTH,)],
    *4 * [(WIDTH,)],
]
MODELS = {
    "a GPT of 2 blocks": [(50257, WIDTH), (128, WIDTH), *2 * BLOCK],
    "10 blocks": 10 * BLOCK,
    "20 blocks": 20 * BLOCK,
}
OPTIMIZERS = {
    "Adam": optax.adam(1e-3),
    "Muon": optax.contrib.muon(1e-3),
    "lydia_auto": lydia_auto(),
    "rotate=False": lydia_auto(rotate=False),
}


def seconds(optimizer: Any, shapes: list[Any]) -> float:
    """For an update and its application, with donated arguments."""

    def step(params: Any, state: Any, grads: Any, value: Any) -> Any:
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    state = jax.eval_shape(optimizer.init, params)
    jax.clear_caches()
    started = time.perf_counter()
    jax.jit(step, donate_argnums=(0, 1)).lower(params, state, params, 1.0).compile()
    return time.perf_counter() - started


def rows() -> Iterator[list[str]]:
    """A row for each model."""
    for name, shapes in MODELS.items():
        took = [seconds(optimizer, shapes) for optimizer in OPTIMIZERS.values()]
        ratios = (f"{took[2] / peer:.1f}" for peer in took[:2])
        yield [name, str(len(shapes)), *(f"{each:.1f}" for each in took), *ratios]


if __name__ == "__main__":
    start(float32=True)
    header = ["seconds", "leaves", *OPTIMIZERS, "lydia_auto to Adam", "to Muon"]
    print_table(header, rows())
