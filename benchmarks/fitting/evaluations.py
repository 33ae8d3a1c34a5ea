"""The evaluations of `minimize`, beside SciPy: python -m benchmarks.fitting.evaluations"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize
from sklearn.linear_model import ElasticNet

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.convex import suites
from optax_lydia import Problem, Status, minimize, prox

GAP, CAP = 1e-8, 20_000
# SciPy's own tests would stop it before the gap is reached.
SCIPY = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0, "maxfun": CAP, "maxiter": CAP},
    "BFGS": {"gtol": 0, "maxiter": CAP},
}


def scipy_losses(problem: Problem, method: str, **options: Any) -> np.ndarray:
    """The loss at each of SciPy's evaluations."""
    losses = []
    shaped = jax.jit(
        jax.value_and_grad(
            lambda x: problem.fn(x.reshape(problem.x0.shape), *problem.args)
        )
    )

    def recorded(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = shaped(x)
        losses.append(float(value))
        return losses[-1], np.asarray(gradient)

    with warnings.catch_warnings(action="ignore"):
        settings = {"jac": True, "method": method, "options": SCIPY[method], **options}
        optimize.minimize(recorded, problem.x0.ravel(), **settings)
    return np.array(losses)


def to_the_gap(problem: Problem) -> list[float]:
    """Until the relative gap is under `GAP`: our evaluations, then SciPy's."""
    first = float(problem.fn(problem.x0, *problem.args))
    goal = problem.f_min + GAP * (first - problem.f_min)

    def after(steps: int) -> Any:
        return minimize(
            problem.fn, problem.x0, args=problem.args, tol=0, max_steps=steps
        )

    low, high = 0, 16
    while high < CAP and after(high).value > goal:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if after(middle).value > goal else (low, middle)
    under = (scipy_losses(problem, method) <= goal for method in SCIPY)
    ours = int(after(high).evaluations) - 1  # The last only reports the value.
    return [ours, *(hits.argmax() + 1 if hits.any() else CAP for hits in under)]


def at_the_defaults(problem: Problem, x64: bool) -> tuple[int, str]:
    """The evaluations of a plain call, its check included, and its true relative gap."""
    with jax.enable_x64(x64):
        found = minimize(problem.fn, problem.x0, args=problem.args)
    first, last = (
        float(problem.fn(np.asarray(x, float), *problem.args)) - problem.f_min
        for x in (problem.x0, found.params)
    )
    status = Status(int(found.status))
    flag = "" if status == Status.CONVERGED else f", {status.name}"
    return int(found.evaluations), f" ({max(last / first, 1e-16):.0e}{flag})"


def gap_rows(suite: list[Problem]) -> Iterator[list[str]]:
    """One row for each problem, then the means."""
    counts = []
    for problem in suite:
        calls, gaps = zip(
            *(at_the_defaults(problem, x64) for x64 in (True, False)), strict=True
        )
        counts.append([*to_the_gap(problem), *calls])
        cells = zip(counts[-1], ("", "", "", *gaps), strict=True)
        yield [problem.label, *(f"{n:,}{gap}" for n, gap in cells)]
    mean = geometric_mean(np.array(counts))
    yield ["**geometric mean**", *(f"{n:,.0f}" for n in mean)]
    yield ["**relative to L-BFGS-B**", *(f"{n / mean[1]:.2f}" for n in mean)]


def term_rows(problem: Problem) -> Iterator[list[str]]:
    """Penalties and bounds on one problem, beside a peer that is run to its end."""
    features, targets = problem.args
    penalized = np.ones(problem.x0.shape)
    penalized[-1] = 0  # scikit-learn leaves the intercept alone.
    free = minimize(problem.fn, problem.x0, args=problem.args).params
    strength = 1.0 if problem.label == "diabetes" else 0.01
    l1, bound = strength * penalized, float(np.median(np.abs(free)))

    def from_scikit_learn(share: float) -> np.ndarray:
        model = ElasticNet(strength / share, l1_ratio=share, tol=1e-14, max_iter=10**6)
        model.fit(features[:, :-1], targets)
        return np.r_[model.coef_, model.intercept_]

    def row(
        name: str, term: Any, penalty: Callable[[Any], Any], peer: float
    ) -> list[str]:
        found = minimize(problem.fn, problem.x0, args=problem.args, prox=term)
        excess = (found.value + penalty(found.params) - peer) / abs(peer)
        status = Status(int(found.status)).name
        return [problem.label, name, f"{found.evaluations:,}", status, f"{excess:.0e}"]

    for name, l2 in (("lasso", 0 * l1), ("elastic net", l1)):

        def penalty(w: Any, l2: Any = l2) -> Any:
            return (l1 * abs(w) + l2 / 2 * w**2).sum()

        if problem.label == "diabetes":
            w = from_scikit_learn(0.5 if l2.any() else 1.0)
            peer = float(problem.fn(w, *problem.args) + penalty(w))
        else:  # As a difference of two parts that are at least 0, it is smooth.

            def split(w: Any, *data: Any, l2: Any = l2) -> Any:
                x = w[0] - w[1]
                return problem.fn(x, *data) + (l1 * w.sum(0) + l2 / 2 * x**2).sum()

            both = Problem(split, np.stack([problem.x0] * 2), args=problem.args)
            peer = np.nanmin(scipy_losses(both, "L-BFGS-B", bounds=optimize.Bounds(0)))
        yield row(name, prox.elastic_net(l1, l2), penalty, peer)
    box = optimize.Bounds(-bound, bound)
    peer = np.nanmin(scipy_losses(problem, "L-BFGS-B", bounds=box))
    yield row("box", prox.box(-bound, bound), lambda w: 0, peer)


if __name__ == "__main__":
    start()
    raw = suites.raw_set()
    header = [
        "minimize, tol=0",
        *SCIPY,
        "defaults, float64 (gap)",
        "defaults, float32 (gap)",
    ]
    print_table(["the raw set", *header], gap_rows(raw))
    print_table(["raw, held out", *header], gap_rows(suites.raw_held_out()))
    print_table(["standardized", *header], gap_rows(suites.standardized_set()))
    print_table(["the twelve", *header], gap_rows(suites.twelve()))
    header = ["raw data", "term", "evaluations", "status", "objective over the peer's"]
    print_table(header, (row for problem in raw for row in term_rows(problem)))
