import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
import pytest

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_auto,
    lydia_free,
    lydia_preconditioned,
    lydia_soap,
    scale_by_lydia,
)

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "optax_lydia"]
CACHE = {
    "jax_compilation_cache_dir": str(ROOT / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
}
CURVATURES = (1.0, 3.0, 10.0)


def lydia_adagrad(learning_rate, weight_decay=0.0, mask=None, state_dtype=None):
    """`lydia_preconditioned` with one of Optax's metrics."""
    options = {"weight_decay": weight_decay, "mask": mask, "state_dtype": state_dtype}
    return lydia_preconditioned(learning_rate, optax.scale_by_rss(), **options)


def lydia_chain(learning_rate, weight_decay=0.0, mask=None, state_dtype=None):
    """`scale_by_lydia` in the place that `scale_by_adam` has in AdamW."""
    return optax.chain(
        scale_by_lydia(state_dtype=state_dtype),
        optax.add_decayed_weights(weight_decay, mask),
        optax.scale_by_learning_rate(learning_rate),
    )


WITH_POSITION = [lydia, lydia_free, lydia_adam, lydia_soap, lydia_adagrad]
OPTIMIZERS = [*WITH_POSITION, lydia_auto, lydia_chain]


def bowl(x):
    """A quadratic in three dimensions with L = 10 and its minimum, 0, at 0."""
    return jnp.sum(jnp.array(CURVATURES, x.dtype) * x**2) / 2


class History(NamedTuple):
    """Everything after each update, stacked."""

    x: Any
    params: Any
    state: Any


def train(optimizer, fn, x0, steps, *, exact=False, state=None, iterate=eval_params):
    """The plain Optax loop, under scan."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(fn)(params)
        extra = {"value_fn": fn} if exact else {}
        updates, state = optimizer.update(
            optax.tree.conj(grads), state, params, value=value, **extra
        )
        params = optax.apply_updates(params, updates)
        return (params, state), History(iterate(state, params), params, state)

    @jax.jit
    def run(x0, state):
        start = (x0, optimizer.init(x0) if state is None else state)
        return jax.lax.scan(step, start, length=steps)[1]

    return run(x0, state)


def inertia(state):
    """The part of any of our states that has the energy and the momentum."""
    state = state[0] if type(state) is tuple else state
    return getattr(state, "inertia", getattr(state, "motion", state))


def kept(state):
    """The tree in any of our states that is shaped like the parameters."""
    return getattr(
        inertia(state), "prev_params", getattr(inertia(state), "velocity", None)
    )


@jax.jit
def last(tree):
    return jax.tree.map(lambda leaf: leaf[-1], tree)


@contextlib.contextmanager
def compilations():
    """Collects the names of the programs that are compiled inside."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def environment(**extra):
    """For a child process, without the JAX settings that a developer may have exported."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    cache = {name.upper(): str(value) for name, value in CACHE.items()}
    return {**kept, **cache, "JAX_PLATFORMS": "cpu", "MPLBACKEND": "agg", **extra}


def run_process(command, cwd=None, **extra):
    """Runs a process that must succeed, and returns what it printed."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment(**extra),
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def import_nnx():
    """Flax NNX uses private names of JAX, so a new JAX can break it until Flax follows."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
