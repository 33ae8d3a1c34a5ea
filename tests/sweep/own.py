"""A user's file, from which the stored sweeps of tests/data were made. Do not edit it."""

import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import Problem, lydia_adam, lydia_auto

ROWS = np.random.default_rng(0).normal(size=(20, 3))


def loss(w, rows, targets):
    return jnp.mean((rows @ w - targets) ** 2)


fit = Problem(loss, np.ones(3), args=(ROWS, ROWS[:, 0]))


def plain(step_size, nesterov=False):
    return optax.chain(optax.clip(5.0), optax.sgd(step_size, 0.5, nesterov))


def around_ours(step_size):
    return optax.chain(optax.clip(5.0), lydia_adam(step_size))


def around_auto(step_size):
    return optax.chain(optax.clip(5.0), lydia_auto(step_size))
