"""The minimum of a built-in problem that has no closed form."""

import dataclasses
from typing import Any

import jax
import numpy as np

from optax_lydia.problems._problem import Problem


def with_minimum(problem: Problem) -> Problem:
    """Sets `f_min` by Newton's method, in float64 whatever JAX's settings."""
    import scipy.optimize  # Slow to import, and most programs never get here.

    def loss(x: jax.Array, *args: jax.Array) -> jax.Array:
        return problem.fn(x.reshape(problem.x0.shape), *args)

    with jax.enable_x64(True), jax.default_device(_host()), jax.core.eval_context():
        result = scipy.optimize.minimize(
            jax.jit(jax.value_and_grad(loss)),
            problem.x0.ravel(),
            args=problem.args,
            jac=True,
            hess=jax.jit(jax.hessian(loss)),
            method="trust-exact",
            options={"gtol": 1e-11},
        )
    # SciPy also reports a failure when it merely reaches the rounding floor.
    newton_step = np.linalg.lstsq(result.hess, result.jac, rcond=None)[0]
    if not result.jac @ newton_step < 1e-13 * max(abs(result.fun), 1):
        raise RuntimeError(f"Could not compute the minimum: {result.message}")
    return dataclasses.replace(problem, f_min=float(result.fun))


def _host() -> Any:
    """The CPU, whose float64 is exact, unless `JAX_PLATFORMS` has left it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
