"""A small MLP on the digits, with minibatches: python -m benchmarks.training"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from benchmarks.common import print_table, start
from optax_lydia import Problem, sweep
from optax_lydia._sweep import batches, methods, steppers

# Every method gets the same budget: these step sizes, and its defaults otherwise.
STEP_SIZES = np.geomspace(1e-4, 1e2, 25)
STEPS, BATCH_SIZE, SEEDS = 1_000, 64, 5
WORKS = 0.05  # A step size works if every seed ends under this training loss.
METHODS: dict[str, Any] = {
    "lydia_free": "lydia_free",
    "lydia, one evaluation": "lydia_one_eval",
    "lydia, restart": "lydia_restart",
    "sgd, momentum 0.9": lambda step_size: optax.sgd(step_size, momentum=0.9),
    "adam": optax.adam,
    "momo": optax.contrib.momo,
    "schedule_free_sgd": optax.contrib.schedule_free_sgd,
}


def logits(params: Any, images: jax.Array) -> jax.Array:
    """64 inputs, 64 hidden units, 10 classes."""
    hidden = jax.nn.relu(images @ params["w1"] + params["b1"])
    return hidden @ params["w2"] + params["b2"]


def loss(params: Any, images: jax.Array, labels: jax.Array) -> jax.Array:
    """The mean cross-entropy."""
    scores = logits(params, images)
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean()


def retrain(method: Any, step_size: float, seed: int, problem: Problem) -> Any:
    """The parameters of one run, which a sweep does not keep."""
    run = steppers.general(
        methods.resolve(method), jnp.float32(step_size), jnp.float32(0), {}
    )
    data = jax.tree.map(jnp.asarray, problem.args)

    def step(k: jax.Array, state: Any) -> Any:
        batch, order = batches.draw(data, BATCH_SIZE, jnp.int32(seed), k, state[1])
        return run.step(state[0], lambda params: loss(params, *batch)), order

    state = (run.init(problem.x0, lambda x: loss(x, *data)), batches.first_order(data))
    return run.read(jax.lax.fori_loop(0, STEPS, step, state)[0])[0]


def rows() -> Iterator[list[str]]:
    """Picks each step size by the training loss, then looks at the held-out digits."""
    images, labels = load_digits(return_X_y=True)
    train_x, test_x, train_y, test_y = train_test_split(
        images / 16, labels, test_size=0.25, random_state=0, stratify=labels
    )
    init, keys = jax.nn.initializers.he_normal(), jax.random.split(jax.random.key(0))
    x0 = {
        "w1": init(keys[0], (64, 64)),
        "b1": jnp.zeros(64),
        "w2": init(keys[1], (64, 10)),
        "b2": jnp.zeros(10),
    }
    problem = Problem(loss, x0, args=(train_x, train_y))
    result = sweep(
        problem,
        STEP_SIZES,
        methods=METHODS,
        num_steps=STEPS,
        record=2,
        tol=0,
        batch_size=BATCH_SIZE,
        seeds=SEEDS,
    )
    for j, (name, method) in enumerate(METHODS.items()):
        step_size = result.best()[0, j]
        trained = [retrain(method, step_size, seed, problem) for seed in range(SEEDS)]
        accuracy = [
            100 * np.mean(logits(x, test_x).argmax(1) == test_y) for x in trained
        ]
        works = STEP_SIZES[(result.last_gap[0, j] < WORKS).all(axis=-1)]
        decades = len(works) * np.log10(STEP_SIZES[1] / STEP_SIZES[0])
        yield [
            name,
            f"{step_size:.2g}",
            f"{result.best('last_gap')[0, j]:.1e}",
            f"{np.median([loss(x, test_x, test_y) for x in trained]):.3f}",
            f"{np.median(accuracy):.1f} ({min(accuracy):.1f} to {max(accuracy):.1f})",
            f"{decades:.2f} ({works.min():.2g} to {works.max():.2g})"
            if decades
            else "0",
        ]


if __name__ == "__main__":
    start(float32=True)
    header = ["method", "best step size", "training loss", "held-out loss"]
    print_table([*header, "held-out accuracy, %", "decades that work"], rows())
