"""Tunes a Flax model with dropout in one call, and then uses the winner."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from sklearn.datasets import load_digits

from optax_lydia import Problem, sweep

images, labels = load_digits(return_X_y=True)
# Rows to train on, rows to pick the winner with, and rows to test it on.
train, valid, test = np.split(np.random.default_rng(0).permutation(1797), [1200, 1500])


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, training: bool = False) -> jax.Array:
        hidden = nn.relu(nn.Dense(64)(x / 16))
        return nn.Dense(10)(nn.Dropout(0.2, deterministic=not training)(hidden))


model = Classifier()


def loss(params: Any, x: jax.Array, y: jax.Array, key: jax.Array) -> jax.Array:
    logits: Any = model.apply(params, x, training=True, rngs={"dropout": key})
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def accuracy(params: Any, rows: np.ndarray) -> jax.Array:
    logits: Any = model.apply(params, images[rows])
    return (logits.argmax(axis=1) == labels[rows]).mean()


problem = Problem(
    loss,
    f_min=None,
    name="digits",
    args=(images[train], labels[train]),
    init=lambda key: model.init(key, images[:1]),
    takes_key=True,
    metrics=lambda params: {"accuracy": accuracy(params, valid)},
)
result = sweep(
    problem,
    np.geomspace(1e-3, 1e-1, 5),
    methods=["lydia_adam"],
    grid={"weight_decay": [0.0, 0.1]},
    num_steps=300,
    batch_size=64,
    schedule="warmup_decay",
    highest="accuracy",
    keep_params=True,
)
print(result)

assert result.best_params is not None
winner = result.best_params["digits"]["lydia_adam"]
print(f"\ntest accuracy: {accuracy(winner, test):.3f}")
