"""Fits in any units, beside SciPy at its defaults: python -m benchmarks.fitting.units"""

import collections
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from benchmarks.common import print_table, start
from benchmarks.fitting import nist
from benchmarks.fitting.nonconvex import FUNCTIONS
from optax_lydia import Status, minimize

SOLVERS = ("minimize", "BFGS", "L-BFGS-B", "least_squares")
RESCALINGS = 5


class Fit(NamedTuple):
    """A sum of squares, compiled once for all units."""

    suite: str
    name: str
    residuals: Callable[..., Any]  # (z, units, weight), where x = units * z
    starts: list[np.ndarray]
    certified: np.ndarray | None

    @classmethod
    def of(cls, suite: str, name: str, plain: Any, *rest: Any) -> "Fit":
        """From residuals in their own units."""
        return cls(suite, name, lambda z, u, w: jnp.sqrt(w) * plain(u * z), *rest)

    def loss(self, z: Any, units: Any, weight: Any) -> jax.Array:
        """What all but `least_squares` are given."""
        return jnp.sum(self.residuals(z, units, weight) ** 2)


class Tester:
    """Runs the solvers on one fit, and judges where they end."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.own = fit, (np.ones_like(fit.starts[0]), np.float64(1))
        self._both = jax.jit(jax.value_and_grad(fit.loss))
        self._residuals = jax.jit(fit.residuals)
        self._jacobian = jax.jit(jax.jacfwd(fit.residuals))

    def solve(self, solver: str, x0: Any, *args: Any) -> tuple[np.ndarray, bool]:
        """The end in the fit's own units, and whether the solver claims success."""
        z0 = x0 / args[0]
        if solver == "minimize":
            fit = minimize(self.fit.loss, z0, args=args)
            return np.asarray(fit.params) * args[0], bool(
                fit.status == Status.CONVERGED
            )
        with warnings.catch_warnings(action="ignore"):
            try:
                if solver == "least_squares":
                    found = optimize.least_squares(
                        self._residuals, z0, self._jacobian, args=args
                    )
                else:
                    found = optimize.minimize(self._both, z0, args, solver, jac=True)
            except ValueError:  # It met something that is not finite.
                return x0, False
        return found.x * args[0], bool(found.success)

    def value(self, x: np.ndarray) -> float:
        """The loss in the fit's own units."""
        return float(self._both(x, *self.own)[0])

    def lowest_from(self, x: np.ndarray) -> float:
        """The least that any of SciPy's methods reaches from x, in units of |x| too."""
        sized = (np.where(x == 0, 1, np.abs(x)), np.float64(1 / (self.value(x) or 1)))
        ends = (
            self.solve(s, x, *args)[0]
            for s in SOLVERS[1:]
            for args in (self.own, sized)
        )
        return float(np.nanmin([self.value(x), *map(self.value, ends)]))

    def can_be_lowered(self, x: np.ndarray) -> bool:
        """By over 1%, and by more than a shift of x by 16 roundings would raise it."""
        shift = (
            np.abs(self._jacobian(x, *self.own)) @ np.abs(x) * 16 * np.finfo(float).eps
        )
        fall = self.value(x) - self.lowest_from(x)
        return fall > max(0.01 * self.value(x), float(shift @ shift))

    def is_solved(self, x: np.ndarray, x0: np.ndarray) -> bool:
        """To four certified digits, or else as low as `least_squares` gets from x0."""
        if self.fit.certified is not None:
            return np.allclose(x, self.fit.certified, rtol=1e-4, atol=0)
        least = self.value(self.solve("least_squares", x0, *self.own)[0])
        return self.value(x) <= (1 + 1e-4) * least + 1e-12


def fits() -> Iterator[Fit]:
    """NIST's, and those of Moré, Garbow and Hillstrom."""
    for regression in nist.regressions():
        yield Fit.of("NIST", *regression)
    for name, (residuals, x0) in FUNCTIONS.items():
        yield Fit.of("MGH", name, residuals, [np.array(x0, float)], None)


def counts() -> tuple[dict[Any, Any], list[str]]:
    """Tallies by row and solver, and the starts that `minimize` missed."""
    tally, missed = collections.defaultdict[Any, Any](int), []
    random = np.random.default_rng(0)
    for fit in fits():
        tester = Tester(fit)
        for i, x0 in enumerate(fit.starts):
            powers = 10.0 ** random.integers(-9, 10, (RESCALINGS, len(x0) + 1))
            for solver in SOLVERS:
                runs = [tester.own, *((row[1:], row[0]) for row in powers)]
                ends = [tester.solve(solver, x0, *args) for args in runs]
                own, *rescaled = (tester.is_solved(x, x0) for x, _ in ends)
                false = [tester.can_be_lowered(x) for x, claimed in ends if claimed]
                for row, hits in (
                    (f"{fit.suite}, solved", [own]),
                    ("of those, solved when rescaled", rescaled * bool(own)),
                    ("false claims of success", false),
                ):
                    tally[row, solver] += np.array([sum(hits), len(hits)], int)
                if solver == "minimize" and not own:
                    claim = ", CONVERGED elsewhere" * ends[0][1]
                    missed.append(f"{fit.name} from start {i + 1}{claim}")
    return tally, missed


if __name__ == "__main__":
    start()
    tally, missed = counts()
    rows = dict.fromkeys(row for row, _ in tally)
    print_table(
        ["", *SOLVERS],
        ([row, *("{} of {}".format(*tally[row, s]) for s in SOLVERS)] for row in rows),
    )
    print("minimize missed:", "; ".join(missed) or "none")
