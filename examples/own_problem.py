"""Sweeps a problem of your own: a robust fit to data with outliers.

Run it as a script, or as: optax-lydia sweep examples/own_problem.py:robust_fit
"""

import jax
import numpy as np
import optax

from optax_lydia import Problem, minimize, sweep

random = np.random.default_rng(0)
features = random.normal(size=(500, 20)) * np.geomspace(1, 0.05, 20)
targets = features @ random.normal(size=20) + 2 + 0.1 * random.standard_cauchy(500)


def loss(params: dict[str, jax.Array], x: jax.Array, y: jax.Array) -> jax.Array:
    return optax.huber_loss(x @ params["weights"] + params["bias"], y).mean()


start, data = {"weights": np.zeros(20), "bias": 0.0}, (features, targets)
# A sweep measures gaps to the minimum. Where that is unknown, the solver can find it.
f_min = minimize(loss, start, args=data).value
robust_fit = Problem(loss, start, f_min, name="robust_fit", args=data)

if __name__ == "__main__":
    methods = ["lydia", "lydia_free", "nag", optax.adam]
    step_sizes = np.geomspace(1e-3, 10, 17)
    print(sweep(robust_fit, step_sizes, methods=methods, num_steps=500, tol=1e-4))
