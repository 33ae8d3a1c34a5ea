"""What a training task is, and the layers that several tasks share."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array


class Task(NamedTuple):
    """A network and its data. Without a batch size, the score is the loss itself."""

    name: str
    init: Callable[[Array], Any]
    loss: Callable[..., Array]  # (params, *rows)
    train: tuple[Any, ...]
    held_out: tuple[Any, ...]
    steps: int
    batch_size: int | None = None
    accuracy: Callable[..., Array] | None = None  # (params, *rows)
    score: Callable[..., Array] | None = None  # on held-out rows, if not the loss
    is_large: bool = False  # A run takes minutes, so there is only one seed.
    seeds: int = 3  # to average over, if it is not large


def layers(key: Array, shapes: Sequence[tuple[int, int]]) -> list[dict[str, Array]]:
    """Matrices with LeCun's scale, and their biases."""
    return [
        {"w": jax.random.normal(k, (m, n)) * m**-0.5, "b": jnp.zeros(n)}
        for k, (m, n) in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def mlp(*widths: int) -> Callable[[Array], Any]:
    """The `init` of a multilayer perceptron."""
    return lambda key: layers(key, list(itertools.pairwise(widths)))


def dense(layer: dict[str, Array], x: Array) -> Array:
    """One layer, without its activation."""
    return x @ layer["w"] + layer["b"]


def layer_norm(layer: dict[str, Array], x: Array, epsilon: float) -> Array:
    """Layer normalization, with the scale `w` and the offset `b`."""
    return jax.nn.standardize(x, epsilon=epsilon) * layer["w"] + layer["b"]


def forward(params: Any, x: Array, activation: Callable[[Array], Array]) -> Array:
    """Dense layers, with no activation after the last."""
    for layer in params[:-1]:
        x = activation(dense(layer, x))
    return dense(params[-1], x)


def classifying(
    name: str, init: Any, logits: Any, data: Any, steps: int, batch_size: int
) -> Task:
    """A task on the cross-entropy of `logits(params, x)`."""

    def loss(params: Any, x: Array, y: Array) -> Array:
        losses = optax.softmax_cross_entropy_with_integer_labels(logits(params, x), y)
        return losses.mean()

    def accuracy(params: Any, x: Array, y: Array) -> Array:
        return jnp.mean(logits(params, x).argmax(axis=-1) == y)

    return Task(name, init, loss, data[0], data[1], steps, batch_size, accuracy)
