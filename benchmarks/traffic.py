"""What each trick of `_optimizers/traffic.py` is worth: python -m benchmarks.traffic"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

from benchmarks.common import print_table, start
from benchmarks.update import DECAY, MODELS, REPEATS
from optax_lydia import lydia_adam, lydia_auto, lydia_free
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.momentum import position
from optax_lydia._report.jobs import Update
from optax_lydia._report.timing import race

Patches = dict[str, Any]


def added_in_turn(pairs: Any, dtype: Any) -> list[Any]:
    """`traffic.inner_products`, with a chain of additions over the leaves."""
    flat = (zip(*map(jax.tree.leaves, pair), strict=True) for pair in pairs)
    by_leaf = [traffic._of_leaf(leaves, 1) for leaves in zip(*flat, strict=True)]
    return [jnp.asarray(sum(column), dtype) for column in zip(*by_leaf, strict=True)]


# For each trick, a patch that takes it out.
OF_POSITION: Patches = {
    "the barrier in `unshared`": mock.patch.object(traffic, "unshared", traffic._same),
    "the joint reduction": mock.patch.object(traffic, "_fold", lambda *_: None),
    "the branch in `unless_first`": mock.patch.object(
        traffic, "_branch", traffic._select
    ),
    # Dtypes that never compare equal take the other way to x_{k+1}.
    "`iterate_behind`": mock.patch.object(position, "_dtypes", lambda tree: object()),
    "the barrier in `as_written`": mock.patch.object(traffic, "as_written", jnp.astype),
    "the stack in `inner_products`": mock.patch.object(
        traffic, "inner_products", added_in_turn
    ),
}
OF_AUTO: Patches = {
    "`stored`": mock.patch.object(traffic, "stored", traffic._same),
    "`written_before`": mock.patch.object(
        traffic, "written_before", lambda write, args, scalars: (write(*args), scalars)
    ),
}


def cells(optimizer: Any, model: str, patches: Patches) -> Iterator[str]:
    """The time and the compile time as multiples of those with all tricks, and temporaries."""
    jobs, temporaries, compiling = {}, {}, {}
    for name, patch in ({"nothing": contextlib.nullcontext()} | patches).items():
        job = jobs[name] = Update(optimizer, *MODELS[model])
        jax.clear_caches()
        started = time.perf_counter()
        with patch:
            temporaries[name] = job.temporaries()
            compiling[name] = time.perf_counter() - started
            job._step = job._step.lower(job._carry, *job._inputs).compile()  # type: ignore[assignment]
    timings = race(jobs, REPEATS)
    for name, timing in timings.items():
        run = timing.median / timings["nothing"].median
        build = compiling[name] / compiling["nothing"]
        yield f"{run:.2f}, {build:.1f}, {temporaries[name]:.2f}"


def print_tricks(cases: dict[str, tuple[Any, str]], patches: Patches) -> None:
    """A column for each optimizer and model, and a row for each trick."""
    columns = [cells(optimizer, model, patches) for optimizer, model in cases.values()]
    print_table(["without", *cases], zip(["nothing", *patches], *columns, strict=True))


if __name__ == "__main__":
    start(float32=True)
    wide, narrow = MODELS
    free = lydia_free(1e-3, weight_decay=DECAY)
    cases = {
        "lydia_free": (free, wide),
        "lydia_adam": (lydia_adam(1e-3, weight_decay=DECAY), wide),
        "lydia_free, bfloat16": (free, narrow),
    }
    print_tricks(cases, OF_POSITION)
    auto = lydia_auto(rotate=False, weight_decay=DECAY)
    print_tricks({"lydia_auto(rotate=False)": (auto, wide)}, OF_AUTO)
