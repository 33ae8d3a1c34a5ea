"""A small network with dropout, a start for each seed and held-out metrics."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import Problem

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=(96, 4))
Y = (X[:, 0] * X[:, 1] > 0).astype(float)


def init(key):
    first, second = jax.random.split(key)
    return {"w": jax.random.normal(first, (4, 8)), "v": jax.random.normal(second, (8,))}


def loss(params, x, y, key=None):
    hidden = jnp.tanh(x @ params["w"])
    if key is not None:
        hidden *= jax.random.bernoulli(key, 0.9, hidden.shape) / 0.9
    return optax.sigmoid_binary_cross_entropy(hidden @ params["v"], y).mean()


def metrics(params):
    right = (jnp.tanh(X[64:] @ params["w"]) @ params["v"] > 0) == Y[64:]
    return {"held_out": loss(params, X[64:], Y[64:]), "accuracy": right.mean()}


NETWORK = Problem(
    loss,
    None,
    None,
    "net",
    (X[:64], Y[:64]),
    init=init,
    takes_key=True,
    metrics=metrics,
)
WITH_STATE = dataclasses.replace(
    NETWORK,
    fn=lambda params, state, *rows, key: (
        loss(params, *rows, key),
        {"steps": state["steps"] + 1},
    ),
    init=lambda key: (init(key), {"steps": 0}),
    metrics=lambda params, state: metrics(params),
    has_state=True,
)


def shaped_init(key, width, activation):
    first, second = jax.random.split(key)
    w, v = jax.random.normal(first, (4, width)), jax.random.normal(second, (width,))
    return {"w": w, "v": v}


def shaped_loss(params, x, y, width, activation):
    logits = activation(x @ params["w"]) @ params["v"] / width
    return optax.sigmoid_binary_cross_entropy(logits, y).mean()


SHAPED = Problem(
    shaped_loss,
    f_min=None,
    name="shaped",
    args=(X[:64], Y[:64]),
    init=shaped_init,
    metrics=lambda p, **static: {"held_out": shaped_loss(p, X[64:], Y[64:], **static)},
    static={"width": 4, "activation": jnp.tanh},
)
