"""How long an update takes to compile here: python -m benchmarks.speed.compiling

The time is tracing, lowering and compiling together, on trees of shapes alone.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import optax

from benchmarks.common import print_table, start
from optax_lydia import lydia, lydia_auto, lydia_free

Shapes = list[tuple[int, ...]]
OPTIMIZERS = {
    "AdamW": optax.adamw(1e-3),
    "Muon": optax.contrib.muon(1e-3),
    "lydia": lydia(1e-3),
    "lydia_free": lydia_free(1e-3),
    "lydia_auto": lydia_auto(),
}


def gpt(width: int, depth: int) -> Shapes:
    """The leaves of a model like GPT-2."""
    kernels = [(1, 3), (1, 1), (1, 4), (4, 1)]
    block: Shapes = [(rows * width, columns * width) for rows, columns in kernels]
    block += [(columns * width,) for _, columns in kernels] + 4 * [(width,)]
    return [(50257, width), (1024, width), (width,), (width,), *depth * block]


def update(optimizer: Any, shapes: Shapes) -> tuple[Callable[..., Any], Any]:
    """An update with its application, and its arguments. The first two may be donated."""

    def step(params: Any, state: Any, grads: Any, value: Any) -> Any:
        updates, state = optax.with_extra_args_support(optimizer).update(
            grads, state, params, value=value
        )
        return optax.apply_updates(params, updates), state

    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    return step, (params, jax.eval_shape(optimizer.init, params), params, 1.0)


def rows() -> Iterator[list[str]]:
    """The seconds for each optimizer, and those of `lydia_auto` over Muon's."""
    for width, depth in ((256, 2), (768, 12)):
        seconds = {}
        for name, optimizer in OPTIMIZERS.items():
            jax.clear_caches()
            step, arguments = update(optimizer, gpt(width, depth))
            started = time.perf_counter()
            jax.jit(step, donate_argnums=(0, 1)).lower(*arguments).compile()
            seconds[name] = time.perf_counter() - started
        cells = (*seconds.values(), seconds["lydia_auto"] / seconds["Muon"])
        yield [f"{depth} blocks of width {width}", *(f"{cell:.1f}" for cell in cells)]


if __name__ == "__main__":
    start(float32=True)
    print_table(["seconds to compile", *OPTIMIZERS, "lydia_auto to Muon"], rows())
