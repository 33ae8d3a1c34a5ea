"""An embedding on minibatches, of which a mask after the optimizer freezes a part."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import eval_params

ROWS, WIDTH, BATCH, STEPS = 256, 16, 128, 1000
_RANDOM = np.random.default_rng(0)
TARGET = _RANDOM.normal(0, 0.5, (ROWS, WIDTH)).astype("float32")
START = _RANDOM.normal(0, 0.02, (ROWS, WIDTH)).astype("float32")
# Zipf's law, so row 0 is the most frequent token's.
FREQUENCY = (1 / np.arange(1, ROWS + 1)).astype("float32")
_ROW, _COLUMN = np.indices((ROWS, WIDTH))
_DRAW = _RANDOM.random((ROWS, WIDTH))
TRAINED = {
    "all": _ROW >= 0,
    "1 row": _ROW == 20,
    "4 rows": _ROW >= ROWS - 4,
    "16 rows": _ROW % 16 == 5,
    "half the rows": _ROW % 2 == 1,
    "all but the first row": _ROW != 0,
    "all but the last row": _ROW != ROWS - 1,
    "1 column": _COLUMN == 3,
    "all but 1 column": _COLUMN != 3,
    "a 256th of the entries": _DRAW < 1 / 256,
    "a tenth of the entries": _DRAW < 0.1,
    "half the entries": _DRAW < 0.5,
    "all but a 256th of the entries": _DRAW > 1 / 256,
    "all but 1 entry": (_ROW != 0) | (_COLUMN != 0),
}


def error(optimizer, is_trained, start, evaluated=eval_params, seed=0):
    """The mean squared error of the entries that train."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, key):
        (table, state), (first, second) = carry, jax.random.split(key)
        tokens = jax.random.choice(first, ROWS, (BATCH,), p=FREQUENCY / FREQUENCY.sum())
        noise = 0.3 * jax.random.normal(second, (BATCH, WIDTH))
        labels = jnp.asarray(TARGET)[tokens] + noise
        value, grads = jax.value_and_grad(
            lambda table: jnp.mean((table[tokens] - labels) ** 2)
        )(table)
        updates, state = optimizer.update(grads, state, table, value=value)
        return (table + jnp.where(is_trained, updates, 0), state), None

    keys = jax.random.split(jax.random.key(seed), STEPS)
    (table, state), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys)
    return jnp.mean((evaluated(state, table) - TARGET) ** 2, where=is_trained)


@jax.jit
def tuned_adam(is_trained, start):
    """With a linear decay, from the best of some rates."""

    def at_rate(rate):
        adam = optax.adam(lambda k: rate * (1 - k / STEPS))
        return error(adam, is_trained, start, lambda _, table: table)

    return jax.vmap(at_rate)(jnp.array([0.003, 0.01, 0.03, 0.1])).min()
