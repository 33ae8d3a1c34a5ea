"""What each trick of `_optimizers/traffic.py` is worth: python -m benchmarks.traffic"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from benchmarks.common import print_table, start
from benchmarks.update import DECAY, MODELS, REPEATS
from optax_lydia import lydia_adam, lydia_free
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.momentum import position
from optax_lydia._report.jobs import Update
from optax_lydia._report.timing import race

WITHOUT: dict[str, Any] = {
    "nothing": contextlib.nullcontext(),
    "the barrier in `unshared`": mock.patch.object(traffic, "unshared", traffic._same),
    "the joint reduction": mock.patch.object(traffic, "_fold", lambda *_: None),
    "the branch in `unless_first`": mock.patch.object(
        traffic, "_branch", traffic._select
    ),
    # Dtypes that never compare equal take the other way to x_{k+1}.
    "`iterate_behind`": mock.patch.object(position, "_dtypes", lambda tree: object()),
}


def cells(optimizer: Any, model: str) -> Iterator[str]:
    """The time as a multiple of that with all tricks, and the temporaries."""
    jobs, temporaries = {}, {}
    for name, patch in WITHOUT.items():
        jax.clear_caches()
        job = jobs[name] = Update(optimizer, *MODELS[model])
        with patch:
            temporaries[name] = job.temporaries()
            job._step = job._step.lower(job._carry, *job._inputs).compile()  # type: ignore[assignment]
    timings = race(jobs, REPEATS)
    for name, timing in timings.items():
        yield f"{timing.median / timings['nothing'].median:.2f} ({temporaries[name]:.2f})"


if __name__ == "__main__":
    start(float32=True)
    cases: dict[str, Any] = {
        "lydia_free": (lydia_free, "transformer, 204 leaves"),
        "lydia_adam": (lydia_adam, "transformer, 204 leaves"),
        "lydia_free, bfloat16": (lydia_free, "transformer, bfloat16"),
    }
    columns = [
        cells(make(1e-3, weight_decay=DECAY), model) for make, model in cases.values()
    ]
    print_table(["without", *cases], zip(WITHOUT, *columns, strict=True))
