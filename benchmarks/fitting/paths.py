"""`minimize` beside JAXopt, L-BFGS and scikit-learn: python -m benchmarks.fitting.paths"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.linear_model import lasso_path

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.convex import suites
from benchmarks.fitting import peers
from optax_lydia import Problem, Status, minimize
from optax_lydia._bench.timing import Timing, race
from optax_lydia.problems._data import load

TOL = 1e-6
SOLVERS: dict[str, Any] = {
    "minimize": peers.lydia,
    "JAXopt": peers.fista,
    "L-BFGS": peers.lbfgs,
}


def solve_each(problem: Problem) -> np.ndarray:
    """The milliseconds of each solver, to a relative gradient norm."""

    def solve(solver: Any, x0: Any, args: Any, **known: Any) -> peers.Outcome:
        return solver(lambda x: problem.fn(x, *args), x0, tol, **known)

    def gradient_norm(x: Any) -> float:
        return float(optax.tree.norm(jax.grad(problem.fn)(x, *problem.args)))

    tol = TOL * gradient_norm(problem.x0)
    inputs = jax.device_put((problem.x0, problem.args))
    compiled = jax.jit(solve, static_argnums=0)
    jobs = {
        name: functools.partial(compiled, fn, *inputs) for name, fn in SOLVERS.items()
    }
    jobs["JAXopt"] = functools.partial(jobs["JAXopt"], steps=jobs["JAXopt"]().steps)
    timings = race(jobs, 3)
    for name, timing in timings.items():
        ended = timing.result
        assert (
            gradient_norm(ended.params) <= 1.01 * tol or ended.steps == peers.MAX_STEPS
        ), name
    return np.array([1e3 * timing.median for timing in timings.values()])


def suite_rows() -> Iterator[list[str]]:
    """The geometric mean of the milliseconds over each suite."""
    for name, suite in (("the twelve", suites.twelve()), ("raw", suites.raw_set())):
        mean = geometric_mean(np.array(list(map(solve_each, suite))))
        yield [name, *(f"{ms:.2f}" for ms in mean)]


def memory_rows() -> Iterator[list[str]]:
    """What the compiled solver needs for a quadratic, in copies of the parameters."""

    def solve(curvatures: jax.Array) -> Any:
        return minimize(lambda x: curvatures @ (x - 1) ** 2, jnp.zeros_like(curvatures))

    for size in (10**4, 10**5, 10**6):
        curvatures = jnp.geomspace(1.0, 100.0, size)
        program = jax.jit(solve).lower(curvatures).compile()
        found, memory = program(curvatures), program.memory_analysis()
        assert memory is not None and found.status == Status.CONVERGED
        scratch = memory.temp_size_in_bytes
        yield [
            f"{size:,}",
            f"{scratch / 1e6:,.0f}",
            f"{scratch / curvatures.nbytes:.0f}",
        ]


def path_rows(
    work: str, jobs: dict[str, Callable[[], Any]], error: Callable[[Any], Any]
) -> Iterator[list[str]]:
    """Races whole paths. `error` is one measure of accuracy for all solvers."""
    timings: dict[str, Timing] = race(jobs, 5)
    for name, timing in timings.items():
        params, steps, evaluations = timing.result
        yield [
            work,
            name,
            f"{np.max(steps):,}",
            "-" if evaluations is None else f"{np.max(evaluations):,}",
            f"{np.max(error(params)):.1e}",
            f"{1e3 * timing.median:,.1f}",
            f"{timing.median / timings['minimize'].median:.2f}",
            f"{timing.compile:.1f}",
        ]


def vmapped(
    fit: Callable[..., Any], strengths: np.ndarray, *data: Any
) -> Callable[..., Any]:
    """One compiled call for a whole path."""
    path = jax.jit(jax.vmap(fit, in_axes=(0, *[None] * len(data))))  # Keywords map too.
    return functools.partial(path, *jax.device_put((strengths, *data)))


def logistic_path(
    name: str, features: np.ndarray, labels: np.ndarray
) -> Iterator[list[str]]:
    """64 ridge strengths from 1e-4 to 1."""
    strengths = np.geomspace(1e-4, 1, 64)

    def loss(w: Any, ridge: Any, a: Any, y: Any) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(a @ w, y).mean() + ridge / 2 * w @ w

    def fit(solver: Any, ridge: Any, a: Any, y: Any) -> peers.Outcome:
        return solver(lambda w: loss(w, ridge, a, y), jnp.zeros(a.shape[1]), TOL)

    def error(path: Any) -> Any:
        gradient = jax.vmap(jax.grad(loss), (0, 0, None, None))
        return jnp.linalg.norm(gradient(path, strengths, features, labels), axis=1)

    jobs = {
        solver: vmapped(
            functools.partial(fit, SOLVERS[solver]), strengths, features, labels
        )
        for solver in ("minimize", "L-BFGS")
    }
    checked = functools.partial(fit, lambda fn, x0, tol: peers.lydia(fn, x0, None))
    jobs["minimize, without tol"] = vmapped(checked, strengths, features, labels)
    return path_rows(f"ridge logistic, {name}", jobs, error)


def lasso(name: str, features: np.ndarray, targets: np.ndarray) -> Iterator[list[str]]:
    """64 strengths over three decades, from the one that leaves no feature."""
    features, targets = features[:, :-1], (targets - targets.mean()) / targets.std()
    strengths = (
        np.abs(features.T @ targets).max() / len(targets) * np.geomspace(1, 1e-3, 64)
    )

    def loss(w: Any, a: Any, y: Any) -> jax.Array:
        return optax.l2_loss(a @ w, y).mean()

    def fit(solver: Any, l1: Any, a: Any, y: Any, **known: Any) -> peers.Outcome:
        return solver(lambda w: loss(w, a, y), jnp.zeros(a.shape[1]), TOL, l1, **known)

    @jax.vmap
    def residual(w: Any, l1: Any) -> Any:
        return peers.residual(lambda w: loss(w, features, targets), w, l1)

    def coordinate_descent(tol: float) -> peers.Outcome:
        _, path, _, sweeps = lasso_path(
            features,
            targets,
            alphas=strengths,
            tol=tol,
            max_iter=10**5,
            return_n_iter=True,
        )
        return peers.Outcome(path.T, np.array(sweeps), None)

    # scikit-learn stops on the duality gap: take the loosest one that is as accurate.
    gap = next(
        tol
        for tol in np.geomspace(1e-3, 1e-12, 19)
        if residual(coordinate_descent(tol).params, strengths).max() <= TOL
    )
    jobs = {
        solver: vmapped(
            functools.partial(fit, SOLVERS[solver]), strengths, features, targets
        )
        for solver in ("minimize", "JAXopt")
    }
    jobs["JAXopt"] = functools.partial(jobs["JAXopt"], steps=jobs["JAXopt"]().steps)
    jobs["scikit-learn"] = functools.partial(coordinate_descent, gap)
    return path_rows(f"lasso, {name}", jobs, lambda path: residual(path, strengths))


def all_paths() -> Iterator[list[str]]:
    """Two data sets for each kind of path."""
    digits, digit = load("digits")
    yield from logistic_path("breast cancer", *load("breast_cancer"))
    yield from logistic_path("digits parity", digits, digit % 2)
    yield from lasso("diabetes", *load("diabetes"))
    yield from lasso("breast cancer", *load("breast_cancer"))


if __name__ == "__main__":
    start()
    print_table(["ms for one fit", *SOLVERS], suite_rows())
    print_table(["parameters", "MB", "copies"], memory_rows())
    header = [
        "path of 64 fits",
        "solver",
        "most steps",
        "most evaluations",
        "worst residual",
    ]
    print_table([*header, "ms", "× our time", "compile s"], all_paths())
