"""Fits a cross-validated lasso path on the diabetes data in one compiled call.

It writes lasso_path.png into the current folder.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from optax_lydia import Solution, Status, minimize, prox

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
features = data.data / data.data.std(axis=0)
strengths = np.geomspace(50, 0.05, 48)
# A fold is a weight on each row, so all fits have one shape. The last uses every row.
folds = np.arange(len(features)) % 5
row_weights = np.array([folds != fold for fold in range(6)], float)


def loss(params: dict[str, jax.Array], weights: jax.Array) -> jax.Array:
    errors = features @ params["w"] + params["intercept"] - data.target
    return jnp.average(errors**2, weights=weights) / 2


def fit(strength: jax.Array, weights: jax.Array) -> tuple[Solution, jax.Array]:
    start = {"w": jnp.zeros(features.shape[1]), "intercept": 0.0}
    penalty = prox.l1({"w": strength, "intercept": 0.0})
    solution = minimize(loss, start, args=(weights,), prox=penalty)
    return solution, 2 * loss(solution.params, 1 - weights)


fit_all = jax.jit(jax.vmap(jax.vmap(fit, (0, None)), (None, 0)))
solutions, held_out = fit_all(strengths, row_weights)
assert (solutions.status == Status.CONVERGED).all()

path, errors = solutions.params["w"][-1], held_out[:-1]
mean, spread = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
best = mean.argmin()
print(f"best strength: {strengths[best]:.3g}, {np.count_nonzero(path[best])} features")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(strengths, path, label=data.feature_names)
left.set_ylabel("coefficient")
right.plot(strengths, mean)
right.fill_between(strengths, mean - spread, mean + spread, alpha=0.2)
right.set_ylabel("held-out squared error, ± standard error")
for axis in (left, right):
    axis.axvline(strengths[best], color="k", linestyle=":")
    axis.set(xscale="log", xlabel="L1 strength")
figure.legend(loc="outside left center", frameon=False)
figure.savefig("lasso_path.png", dpi=100)
