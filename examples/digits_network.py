"""A small network on scikit-learn's handwritten digits, as a problem for the command.

optax-lydia sweep examples/digits_network.py:digits --batch-size 64 --steps 300 \\
    --methods adamw --trials 32 --prune --grid weight_decay=1e-3:1 \\
    --schedule warmup_decay --lowest held_out_loss --float32
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from optax_lydia import Problem

Params = dict[str, jax.Array]

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)


def init(key: jax.Array) -> Params:
    first, second = jax.random.split(key)
    return {
        "hidden": jax.random.normal(first, (64, 64)) / 8,
        "bias": jnp.zeros(64),
        "out": jax.random.normal(second, (64, 10)) / 8,
    }


def predict(params: Params, x: jax.Array, key: jax.Array | None = None) -> jax.Array:
    hidden = jax.nn.relu(x @ params["hidden"] + params["bias"])
    if key is not None:
        hidden *= jax.random.bernoulli(key, 0.8, hidden.shape) / 0.8  # dropout
    return hidden @ params["out"]


def loss(
    params: Params, x: jax.Array, y: jax.Array, key: jax.Array | None = None
) -> jax.Array:
    logits = predict(params, x, key)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def metrics(params: Params) -> dict[str, jax.Array]:
    right = predict(params, test_x).argmax(axis=1) == test_y
    return {"held_out_loss": loss(params, test_x, test_y), "accuracy": right.mean()}


digits = Problem(
    loss,
    f_min=None,
    args=(train_x, train_y),
    init=init,
    takes_key=True,
    metrics=metrics,
)
