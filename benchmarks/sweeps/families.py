"""A sweep over many instances of a problem, beside a hand-written one. `speed` prints it."""

import functools
import resource
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.common import in_a_new_process, start
from optax_lydia import Problem, sweep
from optax_lydia._bench.timing import race

COUNT, STEPS, REPEATS = 300, 500, 5
STEP_SIZES = np.geomspace(1e-3, 0.2, 8)
METHODS: list[Any] = ["lydia", "nag", optax.adam]


def squares(x: Any, matrix: Any, targets: Any) -> Any:
    """The loss of every instance."""
    return jnp.mean((matrix @ x - targets) ** 2) / 2


def instances(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of 30 x 10, each with a minimum of 0."""
    random = np.random.default_rng(0)
    matrices = random.normal(size=(count, 30, 10))
    return matrices, np.einsum("nij,nj->ni", matrices, random.normal(size=(count, 10)))


def as_args(count: int) -> list[Problem]:
    """One function, with each instance in `args`."""
    pairs = zip(*instances(count), strict=True)
    return [Problem(squares, np.zeros(10), args=pair) for pair in pairs]


def as_closures(count: int) -> list[Problem]:
    """A function for each instance, over its arrays and a float of its own."""

    def weighted(matrix: np.ndarray, targets: np.ndarray, weight: float) -> Any:
        matrix, targets = matrix / weight**0.5, targets / weight**0.5
        return lambda x: weight * squares(x, matrix, targets)

    parts = zip(*instances(count), np.linspace(1, 2, count).tolist(), strict=True)
    return [Problem(weighted(*own), np.zeros(10)) for own in parts]


def swept(
    make: Callable[[int], list[Problem]], count: int = COUNT
) -> Callable[[], Any]:
    """The last losses as method x problem x step size, by the public call."""
    problems = make(count)
    run = functools.partial(
        sweep, problems, STEP_SIZES, methods=METHODS, num_steps=STEPS
    )
    return lambda: run().last_loss.swapaxes(0, 1)


def by_hand() -> Callable[[], Any]:
    """The same from jit(vmap(vmap(scan))), which keeps the loss of every step."""
    start_point, data = jnp.zeros(10), instances(COUNT)

    def accelerated(is_lydia: bool, loss: Any, s: Any) -> Any:
        def step(carry: Any, k: Any) -> Any:
            x, previous, momentum = carry
            y = x + momentum * (x - previous)
            new = y - s * jax.grad(loss)(y)
            value = loss(new)
            energy = value + jnp.sum((new - x) ** 2) / (2 * s)
            paper = jnp.maximum(1 - jnp.sqrt(energy / loss(start_point)), 0)
            return (new, x, paper if is_lydia else k / (k + 3.1)), value

        first = (start_point, start_point, 0.0)
        return jax.lax.scan(step, first, jnp.arange(1.0, STEPS + 1))[1]

    def adam(loss: Any, s: Any) -> Any:
        def step(carry: Any, _: None) -> Any:
            x, state = carry
            updates, state = optax.adam(s).update(jax.grad(loss)(x), state)
            return (x + updates, state), loss(x + updates)

        first = (start_point, optax.adam(s).init(start_point))
        return jax.lax.scan(step, first, length=STEPS)[1]

    def batched(method: Any) -> Any:
        def of_problem(matrix: Any, targets: Any) -> Any:
            loss = functools.partial(squares, matrix=matrix, targets=targets)
            return jax.vmap(functools.partial(method, loss))(STEP_SIZES)

        return jax.jit(jax.vmap(of_problem))

    methods = [
        functools.partial(accelerated, True),
        functools.partial(accelerated, False),
        adam,
    ]
    loops = list(map(batched, methods))
    return lambda: np.array([np.asarray(loop(*data))[..., -1] for loop in loops])


WAYS: dict[str, Callable[[], Callable[[], Any]]] = {
    "by hand": by_hand,
    "`args`": functools.partial(swept, as_args),
    "closures": functools.partial(swept, as_closures),
    "ten times the `args`": functools.partial(swept, as_args, 10 * COUNT),
}


def rows() -> Iterator[list[str]]:
    """A first call is that of a new process. Later ones take turns in this one."""
    later = race({name: way() for name, way in WAYS.items()}, REPEATS)
    for name in ("`args`", "closures"):
        # Adam's last losses are rounding that it has blown up.
        found, expected = later[name].result[:2], later["by hand"].result[:2]
        np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-9)
    for name, timing in later.items():
        first, memory = map(float, in_a_new_process(__name__, name).split()[-2:])
        yield [name, f"{first:.1f}", f"{timing.median:.2f}", f"{memory:.0f}"]


if __name__ == "__main__":
    start()
    job = WAYS[sys.argv[1]]()
    before, began = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        time.perf_counter(),
    )
    job()
    seconds = time.perf_counter() - began
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)
