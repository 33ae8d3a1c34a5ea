"""Tasks whose weights are projected after each step, and a loop that trains them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import projections
from sklearn.datasets import load_digits

RANDOM = np.random.default_rng(0)
PIXELS, DIGITS = load_digits(return_X_y=True)
PIXELS = (PIXELS / 16).astype("float32")


class Task(NamedTuple):
    loss: Callable  # (params, *columns)
    start: Any
    data: tuple
    project: Callable
    steps: int = 1000
    batch_size: int | None = None
    held_out: tuple | None = None  # if the training loss would only measure the margins

    def score(self, params):
        return self.loss(params, *(self.held_out or self.data))


def normal(*shape, size=1.0):
    return RANDOM.normal(0, size, shape).astype("float32")


def least_squares(project, rows=8, columns=3):
    x = normal(200, rows) @ (
        np.eye(rows, dtype="float32") + normal(rows, rows, size=0.3)
    )
    data = x, x @ normal(rows, columns, size=0.6) + normal(200, columns, size=0.3)
    start = np.abs(normal(rows, columns, size=0.2))
    return Task(lambda w, x, y: jnp.mean((x @ w - y) ** 2), start, data, project)


def raw_columns(project, *outputs):
    """Columns whose units differ ten thousandfold."""
    random = np.random.default_rng(2)
    x = (random.normal(size=(200, 8)) * np.logspace(-2, 2, 8)).astype("float32")
    y = x @ random.normal(size=(8, *outputs)).astype("float32")
    start = random.normal(0, 0.2, (8, *outputs)).astype("float32")
    return Task(lambda w, x, y: jnp.mean((x @ w - y) ** 2), start, (x, y), project)


def classifier(of_matrix):
    def loss(p, x, y):
        logits = jax.nn.relu(x @ p["hidden"] + p["bias"]) @ p["out"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def project(p):
        return p | {name: of_matrix(p[name]) for name in ("hidden", "out")}

    start = {"hidden": normal(64, 96, size=1 / 8), "bias": np.zeros(96, "float32")}
    start["out"] = normal(96, 10, size=0.1)
    is_held_out = np.arange(len(DIGITS)) % 4 == 0
    data, held_out = (
        (PIXELS[rows], DIGITS[rows]) for rows in (~is_held_out, is_held_out)
    )
    return Task(loss, start, data, project, 600, 64, held_out)


def factorization(rank):
    start = [np.abs(normal(*shape, size=0.2)) for shape in ((300, rank), (rank, 64))]
    return Task(
        lambda p, x: jnp.mean((p[0] @ p[1] - x) ** 2),
        start,
        (PIXELS[:300],),
        projections.projection_non_negative,
    )


def sparse_autoencoder():
    def loss(p, x):
        code = jax.nn.relu(x @ p[0])
        return jnp.mean(jnp.sum((code @ p[1] - x) ** 2, 1) + 0.3 * code.sum(1))

    def project(p):
        return [p[0], p[1] / jnp.linalg.norm(p[1], axis=1, keepdims=True)]

    start = [normal(64, 80, size=1 / 8), normal(80, 64)]
    return Task(loss, start, (PIXELS,), project, 800, 64)


def masked(share):
    def of_matrix(w):
        return w * (np.random.default_rng(1).random(w.shape) > share)

    return of_matrix


def columns_of_at_most(norm):
    return lambda w: (
        w / jnp.maximum(jnp.linalg.norm(w, axis=0, keepdims=True) / norm, 1)
    )


ON_ENTRIES = {
    "non-negative factors": factorization(12),
    "few non-negative factors": factorization(4),
    "non-negative least squares": least_squares(projections.projection_non_negative),
    "least squares in a box": least_squares(lambda w: jnp.clip(w, -0.3, 0.3)),
    "wide least squares in a box": least_squares(
        lambda w: jnp.clip(w, -0.8, 0.8), 40, 20
    ),
    "raw columns in a box": raw_columns(lambda w: jnp.clip(w, -0.4, 0.4)),
    "raw columns of a matrix in a box": raw_columns(lambda w: jnp.clip(w, -1, 1), 3),
    "masked least squares": least_squares(masked(0.3)),
    "clipped classifier": classifier(lambda w: jnp.clip(w, -0.05, 0.05)),
    "loosely clipped classifier": classifier(lambda w: jnp.clip(w, -0.15, 0.15)),
    "masked classifier": classifier(masked(0.8)),
    "half-masked classifier": classifier(masked(0.5)),
    "non-negative classifier": classifier(jax.nn.relu),
    "sparse non-negative factors": factorization(30),
}
ON_NORMS = {
    "l2 ball": least_squares(lambda w: projections.projection_l2_ball(w, 1.5)),
    "l1 ball": least_squares(lambda w: projections.projection_l1_ball(w, 5.0)),
    "simplex": least_squares(lambda w: projections.projection_simplex(w, 3.0)),
    "wide l2 ball": least_squares(
        lambda w: projections.projection_l2_ball(w, 9.0), 40, 20
    ),
    "largest norm": classifier(columns_of_at_most(0.5)),
    "loose largest norm": classifier(columns_of_at_most(1.2)),
    "classifier in a ball": classifier(
        lambda w: projections.projection_l2_ball(w, 4.0)
    ),
    "unit rows": sparse_autoencoder(),
}


def trained(task, optimizer):
    """The last params and state."""
    optimizer = optax.with_extra_args_support(optimizer)
    data = jax.tree.map(jnp.asarray, task.data)

    def step(carry, key):
        (params, state), batch = carry, data
        if task.batch_size:
            rows = jax.random.randint(key, (task.batch_size,), 0, len(data[0]))
            batch = [column[rows] for column in data]
        value, grads = jax.value_and_grad(task.loss)(params, *batch)
        updates, state = optimizer.update(grads, state, params, value=value)
        return (task.project(optax.apply_updates(params, updates)), state), None

    start = task.project(jax.tree.map(jnp.asarray, task.start))
    keys = jax.random.split(jax.random.key(0), task.steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0]


def best_loss(task, make, rates):
    """With a linear decay, from the best of some rates."""

    def last_loss(rate):
        params, _ = trained(task, make(lambda k: rate * (1 - k / task.steps)))
        return task.score(params)

    return float(jnp.nanmin(jax.lax.map(last_loss, jnp.array(rates))))


def tuned_adam(task):
    return best_loss(task, optax.adam, [0.001, 0.003, 0.01, 0.03, 0.1])
