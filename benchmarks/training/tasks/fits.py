"""Tasks on numbers: ratings, a measured curve, a density, an equation and a picture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_diabetes, load_sample_image, make_moons

from benchmarks.training.tasks.task import Task, forward, layers, mlp


def _split(columns: tuple[np.ndarray, ...], held_out: int) -> tuple[Any, Any]:
    return tuple(c[held_out:] for c in columns), tuple(c[:held_out] for c in columns)


def recommender() -> Task:
    """Two tables of rank 16 from N(0, 0.02²), on made-up ratings with noise of 0.3."""
    random, users, items, rank = np.random.default_rng(0), 1000, 500, 16
    tastes, traits = (random.normal(size=(n, rank)) / 2 for n in (users, items))
    user, item = np.divmod(random.permutation(users * items)[:150_000], items)
    rating = np.sum(tastes[user] * traits[item], axis=1)
    rating += random.normal(0, 0.3, len(rating))

    def init(key: Array) -> Any:
        first, second = jax.random.split(key)
        return {
            "users": 0.02 * jax.random.normal(first, (users, rank)),
            "items": 0.02 * jax.random.normal(second, (items, rank)),
        }

    def loss(params: Any, user: Array, item: Array, rating: Array) -> Array:
        guess = jnp.sum(params["users"][user] * params["items"][item], axis=-1)
        return jnp.mean((guess - rating) ** 2)

    data = _split((user, item, rating.astype(np.float32)), 10_000)
    return Task("recommender", init, loss, *data, 2000, 512)


def constants() -> Task:
    """Two constants that must go from 1 to 60 and -25, beside a 2-32-32-1 network."""
    random = np.random.default_rng(0)
    x = random.normal(size=(20_000, 4))
    y = 60 * x[:, 0] - 25 * x[:, 1] + np.sin(2 * x[:, 2]) * x[:, 3]
    y += random.normal(0, 0.1, len(y))

    def init(key: Array) -> Any:
        return {"a": jnp.ones(()), "b": jnp.ones(()), "net": mlp(2, 32, 32, 1)(key)}

    def loss(params: Any, x: Array, y: Array) -> Array:
        law = params["a"] * x[:, 0] + params["b"] * x[:, 1]
        correction = forward(params["net"], x[:, 2:], jnp.tanh)[:, 0]
        return jnp.mean((law + correction - y) ** 2)

    data = _split((x.astype(np.float32), y.astype(np.float32)), 2000)
    return Task("constants", init, loss, *data, 2000, 64)


def intercept() -> Task:
    """A linear model of the raw diabetes target, whose likelihood learns the noise's scale.

    The intercept must go from 0 to about 152, while the growing scale flattens its slope.
    """
    x, y = (a.astype(np.float32) for a in load_diabetes(return_X_y=True))

    def init(key: Array) -> Any:
        return {"w": jnp.zeros(10), "b": jnp.zeros(()), "log_scale": jnp.zeros(())}

    def loss(params: Any, x: Array, y: Array) -> Array:
        mean, scale = x @ params["w"] + params["b"], jnp.exp(params["log_scale"])
        return -jax.scipy.stats.norm.logpdf(y, mean, scale).mean()

    return Task("intercept", init, loss, *_split((x / x.std(0), y), 88), 3000, 64)


def flow() -> Task:
    """Six affine couplings on two moons. The loss, -log p, falls through 0.

    The score is exp(loss / 2), the perplexity per dimension, so that it has ratios.
    """
    points = make_moons(20_000, noise=0.05, random_state=0)[0] * 0.6

    def coupling(key: Array) -> Any:
        *hidden, out = layers(key, [(1, 32), (32, 32), (32, 2)])
        return [*hidden, jax.tree.map(jnp.zeros_like, out)]

    def init(key: Array) -> Any:
        return [coupling(layer_key) for layer_key in jax.random.split(key, 6)]

    def loss(params: Any, x: Array) -> Array:
        kept, moved, log_volume = x[:, 0], x[:, 1], jnp.zeros(len(x))
        for net in params:
            shift, log_scale = forward(net, kept[:, None], jax.nn.gelu).T
            log_scale = 2 * jnp.tanh(log_scale / 2)
            kept, moved = moved * jnp.exp(log_scale) + shift, kept
            log_volume += log_scale
        return jnp.mean((kept**2 + moved**2) / 2 + jnp.log(2 * jnp.pi) - log_volume)

    def perplexity(params: Any, x: Array) -> Array:
        return jnp.exp(loss(params, x) / 2)

    data = _split((points.astype(np.float32),), 4000)
    return Task("flow", init, loss, *data, 1500, 128, score=perplexity)


def poisson() -> Task:
    """-Δu = f on the unit square, for u = sin(πx) sin(2πy), with 2-32-32-32-1 tanh."""

    def loss(params: Any, points: Array) -> Array:
        def u(p: Array) -> Array:  # The factor makes it 0 on the boundary.
            edge = jnp.prod(4 * p * (1 - p), axis=-1)
            return edge * forward(params, 2 * p - 1, jnp.tanh)[:, 0]

        def curvature(direction: Array) -> Array:
            along = (jnp.broadcast_to(direction, points.shape),)
            slope = lambda p: jax.jvp(u, (p,), along)[1]  # noqa: E731
            return jax.jvp(slope, (points,), along)[1]

        x, y = jnp.pi * points.T
        source = 5 * jnp.pi**2 * jnp.sin(x) * jnp.sin(2 * y)
        return jnp.mean((sum(map(curvature, jnp.eye(2))) + source) ** 2)

    data = (np.random.default_rng(0).uniform(size=(256, 2)).astype(np.float32),)
    return Task("PINN", mlp(2, 32, 32, 32, 1), loss, data, data, 1500)


def field() -> Task:
    """32 x 32 pixels of china.jpg from Fourier features, with 32-64-64-3 GELU."""
    image = load_sample_image("china.jpg")[:416, 100:516] / 255
    colours = image.reshape(32, 13, 32, 13, 3).mean(axis=(1, 3)).reshape(-1, 3)
    places = np.array(list(np.ndindex(32, 32))) / 32
    phases = 2 * np.pi * places @ np.random.default_rng(0).normal(0, 3, (2, 16))
    features = np.hstack([np.sin(phases), np.cos(phases)])

    def loss(params: Any, x: Array, y: Array) -> Array:
        return jnp.mean((forward(params, x, jax.nn.gelu) - y) ** 2)

    data = (features.astype(np.float32), colours.astype(np.float32))
    return Task("field", mlp(32, 64, 64, 3), loss, data, data, 1500)
