"""The models that the benchmarks train, and their data."""

import functools
from collections.abc import Callable

from benchmarks.training.tasks import fits, images, text
from benchmarks.training.tasks.task import Task

TASKS: dict[str, Callable[[], Task]] = {
    "classifier": images.classifier,
    "autoencoder": images.autoencoder,
    "convolutional": images.convolutional,
    "recurrent": images.recurrent,
    "width 48": text.transformer,
    "width 128": functools.partial(text.transformer, 128, 500, 16),
    "width 384": functools.partial(text.transformer, 384, 500, 16),
    "encoder": text.fine_tuning,
    "LoRA": text.lora,
    "distilgpt2": text.language_model,
    "recommender": fits.recommender,
    "constants": fits.constants,
    "intercept": fits.intercept,
    "flow": fits.flow,
    "PINN": fits.poisson,
    "field": fits.field,
}
