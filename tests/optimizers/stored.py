"""The runs whose states tests/data holds as lydia-v1.* and lydia-v2.*. Do not edit them.

Each file has `snapshot(9)`, and lydia-v1.npz has what that release made of it.
"""

import jax
import jax.numpy as jnp
import optax

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_free,
    lydia_preconditioned,
    lydia_soap,
    prox,
)

START = {"w": [[1.0, 0.5], [-1.0, 2.0], [0.3, 0.1]], "b": [0.2, -0.4]}
OPTIMIZERS = {
    "lydia": optax.chain(optax.clip_by_global_norm(50.0), lydia(0.02)),
    "heavy_ball": lydia(0.02, nesterov=False),
    "lasso": lydia_free(0.02, prox=prox.l1(3.0)),
    "parts": optax.partition(
        {"w": lydia_soap(0.02, refresh=4), "b": lydia_free(0.02)}, {"w": "w", "b": "b"}
    ),
    "adam": optax.apply_if_finite(lydia_adam(0.02), 3),
    "flat": optax.flatten(lydia_preconditioned(0.1, optax.scale_by_rss())),
}


def loss(params):
    curvatures = jnp.array([[1.0], [3.0], [10.0]])
    return jnp.sum(curvatures * (params["w"] - params["b"]) ** 2 + params["b"] ** 2) / 2


def fresh():
    params = {name: jnp.array(leaf) for name, leaf in START.items()}
    return {
        name: {"params": params, "state": optimizer.init(params)}
        for name, optimizer in OPTIMIZERS.items()
    }


@jax.jit
def step(runs):
    def of_run(optimizer, params, state):
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value)
        return {"params": optax.apply_updates(params, updates), "state": state}

    return {name: of_run(OPTIMIZERS[name], **run) for name, run in runs.items()}


def snapshot(steps):
    runs = fresh()
    for _ in range(steps):
        runs = step(runs)
    return runs


def path(runs, steps=8):
    """For each run, `eval_params` now and after each further step, as step x entry."""
    points = []
    for _ in range(steps):
        x = {name: eval_params(r["state"], r["params"]) for name, r in runs.items()}
        points.append({n: jnp.append(point["w"], point["b"]) for n, point in x.items()})
        runs = step(runs)
    return {name: jnp.stack([point[name] for point in points]) for name in runs}
