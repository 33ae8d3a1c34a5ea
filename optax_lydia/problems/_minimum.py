"""The minimum of a built-in problem that has no closed form."""

import dataclasses

import jax
import numpy as np

from optax_lydia.problems._problem import Problem


def with_minimum(problem: Problem) -> Problem:
    """Sets `f_min` by Newton's method, in float64 on the CPU whatever JAX's settings."""

    import scipy.optimize  # Slow to import, and most programs never get here.

    def loss(x: jax.Array, *args: jax.Array) -> jax.Array:
        return problem.fn(x.reshape(problem.x0.shape), *args)

    cpu = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(cpu), jax.core.eval_context():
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
    if not np.linalg.norm(result.jac) < 1e-7:
        raise RuntimeError(f"Could not compute the minimum: {result.message}")
    return dataclasses.replace(problem, f_min=float(result.fun))
