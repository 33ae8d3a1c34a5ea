"""Tunes a Flax model with BatchNorm, and its dropout rate, and then uses the winner."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax
from sklearn.datasets import load_digits

from optax_lydia import Problem, Range, sweep

images, labels = load_digits(return_X_y=True)
# Rows to train on, rows to pick the winner with, and rows to test it on.
train, valid, test = np.split(np.random.default_rng(0).permutation(1797), [1200, 1500])


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, dropout: Any = 0.0, key: Any = None) -> jax.Array:
        hidden = nn.relu(nn.BatchNorm(key is None, momentum=0.9)(nn.Dense(64)(x)))
        # nn.Dropout compares its rate with 0, so that rate cannot be traced.
        if key is not None:
            is_kept = jax.random.bernoulli(key, 1 - dropout, hidden.shape)
            hidden *= is_kept / (1 - dropout)
        return nn.Dense(10)(hidden)


model = Classifier()


def init(key: jax.Array) -> tuple[Any, Any]:
    variables = model.init(key, images[:1])
    return variables["params"], {"batch_stats": variables["batch_stats"]}


def loss(params: Any, state: Any, x: Any, y: Any, key: Any, dropout: Any) -> Any:
    variables = {"params": params, **state}
    logits, state = model.apply(variables, x, dropout, key, mutable=["batch_stats"])
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean(), state


def metrics(params: Any, state: Any, rows: np.ndarray = valid) -> dict[str, Any]:
    logits: Any = model.apply({"params": params, **state}, images[rows])
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows])
    right = logits.argmax(axis=1) == labels[rows]
    return {"held_out_loss": losses.mean(), "accuracy": right.mean()}


problem = Problem(
    loss,
    f_min=None,
    name="digits",
    args=(images[train], labels[train]),
    init=init,
    takes_key=True,
    metrics=metrics,
    has_state=True,
    hyperparameters={"dropout": 0.1},
)
result = sweep(
    problem,
    Range(1e-3, 0.3),
    methods=[optax.adamw],
    grid={"dropout": Range(0.0, 0.6, log=False)},
    trials=16,
    prune=True,
    early_stopping=True,
    num_steps=300,
    batch_size=64,
    schedule="warmup_decay",
    lowest="held_out_loss",
    keep_params=True,
)
print(result)

assert result.best_params is not None
params, state = result.best_params["digits"]["adamw"]
print(f"\ntest accuracy: {metrics(params, state, test)['accuracy']:.3f}")
