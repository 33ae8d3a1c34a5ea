"""The kind `train`: whole steps of a transformer, beside AdamW and Muon.

A step is two programs, the gradient and the update. So all optimizers share the first,
which takes longest to compile, and the second can be timed alone.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._bench import jobs, timing
from optax_lydia._bench.jobs import Learner
from optax_lydia._bench.kinds import Case, Kind, Results, as_vector
from optax_lydia._bench.presets import Settings, Training
from optax_lydia._bench.report import Row
from optax_lydia._bench.transformer import Transformer
from optax_lydia._optimizers.auto.optimizer import lydia_auto
from optax_lydia._optimizers.lydia_adam import lydia_adam

_FIRST_STEPS = 8  # `lydia_auto` renews its bases in each of these.
_COPIES = 24  # of the model in float32: all methods' parameters, states and temporaries
# Its wider matrices have several blocks.
_CHECKED = Training(Transformer(width=64, depth=2, length=16), rows=4)
_CHECKED_STEPS = 24
# The cases of one model share each update's program, and so its time to compile.
_COMPILE_SECONDS: dict[tuple[Transformer, str, str], float] = {}


def _hidden_matrices(params: Any) -> Any:
    """Muon leaves the embeddings, the head and the vectors to AdamW."""

    def numbers(path: Any, leaf: Array) -> Any:
        is_hidden = path[0].key == "blocks" and leaf.ndim == 2
        return optax.contrib.MuonDimensionNumbers() if is_hidden else None

    return jax.tree.map_with_path(numbers, params)


@functools.cache
def _optimizers() -> dict[str, Any]:
    """The first is the baseline."""
    muon = functools.partial(
        optax.contrib.muon, muon_weight_dimension_numbers=_hidden_matrices
    )
    return {
        "adamw": optax.adamw(1e-3, weight_decay=0.01),
        "muon": muon(1e-3, weight_decay=0.01),
        "lydia_adam": lydia_adam(2e-4, weight_decay=0.01),
        "lydia_auto": lydia_auto(weight_decay=0.01),
    }


def _cases(settings: Settings) -> Iterator[Case]:
    for dtype in settings.dtypes:
        for training in settings.trainings:
            model, size = training.model, training.model.parameters
            activations = _microbatch_rows(training) * model.activation_bytes
            text = 4 * training.rows * (model.length + 1)
            yield Case(
                name=f"train: {size:,} parameters in {dtype}, {_tokens(training)}",
                dtype=dtype,
                least_bytes=_COPIES * 4 * size + activations + text,
                measure=functools.partial(_measure, training, dtype),
            )


def _tokens(training: Training) -> str:
    return f"{training.rows} x {training.model.length} tokens"


def _microbatch_rows(training: Training) -> int:
    """The most that divide the batch."""
    most = min(jobs.MICROBATCH_TOKENS // training.model.length, training.rows)
    return next(rows for rows in range(most, 0, -1) if training.rows % rows == 0)


def _start(training: Training, dtype: str) -> tuple[dict[str, Learner], Array]:
    """A learner for each optimizer, and random tokens in microbatches."""
    model, random = training.model, np.random.default_rng(0)
    params = jax.jit(lambda: optax.tree.cast(model.init(jax.random.key(0)), dtype))()
    text = random.integers(model.vocabulary, size=(training.rows, model.length + 1))
    text = text.reshape(-1, _microbatch_rows(training), model.length + 1)
    learners = {
        name: Learner(optimizer, params) for name, optimizer in _optimizers().items()
    }
    return learners, jnp.asarray(text, jnp.int32)


def _step(model: Transformer, learner: Learner, text: Array) -> tuple[Array, Any]:
    value, grads = jobs.loss_and_gradient(model, learner.params, text)
    return value, learner.update(value, grads)


def _measure(training: Training, dtype: str, repeats: int) -> Iterator[Row]:
    model, (learners, text) = training.model, _start(training, dtype)
    gradient = functools.partial(
        jobs.loss_and_gradient, model, learners["adamw"].params, text
    )
    of_gradient = timing.warm_up(gradient)
    value, grads = of_gradient.result

    steps, updates, first = {}, {}, {}
    for name, learner in learners.items():
        steps[name] = functools.partial(_step, model, learner, text)
        updates[name] = functools.partial(learner.update, value, grads)
        first[name] = timing.warm_up(steps[name])._replace(result=None)
    for _ in range(repeats):
        for name, learner in learners.items():
            learner.restart()
            jax.block_until_ready(steps[name]())
            seconds = timing.seconds_per_call(steps[name], _FIRST_STEPS - 1)
            first[name].repeats.append(seconds)
    for learner in learners.values():
        learner.skip_first_steps()
    periods = {name: learner.period for name, learner in learners.items()}
    of_steps = timing.race_steadily(steps, repeats, periods)
    is_finite = {name: bool(jnp.isfinite(step()[0])) for name, step in steps.items()}
    of_updates = timing.race_steadily(updates, repeats, periods)

    for name, times in of_steps.items():
        work = f"transformer, {_tokens(training)}"
        row = Row.timed(times, "train", model.parameters, dtype, name, "jit", work)
        of_update = _COMPILE_SECONDS.setdefault(
            (model, dtype, name), first[name].compile
        )
        yield row._replace(
            agrees=is_finite[name],
            compile_seconds=of_gradient.compile + of_update,
            tokens_per_second=training.rows * model.length / times.median,
            optimizer_share=of_updates[name].median / times.median,
            first_steps_per_second=1 / first[name].median,
            first_steps_spread=first[name].spread,
            peak_bytes=_peak_bytes(model, learners[name], text, value, grads),
        )


def _peak_bytes(
    model: Transformer, learner: Learner, text: Array, value: Array, grads: Any
) -> int | None:
    """Of whichever program needs more. The state waits while the gradient is taken."""
    of_gradient = jobs.peak_bytes(jobs.loss_and_gradient, model, learner.params, text)
    of_update = learner.peak_bytes(value, grads)
    if of_gradient is None or of_update is None:
        return None
    return max(of_gradient + trees.nbytes(learner.state), of_update)


def _decreases(dtype: str) -> Results:
    """Of the loss at each step. The weights would differ where the gradient is rounding."""
    learners, text = _start(_CHECKED, dtype)
    results = {}
    for name, learner in learners.items():
        steps = (_step(_CHECKED.model, learner, text)[0] for _ in range(_CHECKED_STEPS))
        losses = as_vector(list(steps))
        results[name, "jit"] = losses[0] - losses
    return results


# The products of the model have the device's default precision, as they do in training.
KIND = Kind(_cases, on_device=_decreases, on_host=_decreases, least_tolerance=0.05)
