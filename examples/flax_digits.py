"""Trains a Flax model on the digits, and passes `lydia_auto` the loss.

`TrainState.apply_gradients` works too, but cannot pass it. So this calls `tx.update`.
"""

from typing import Any

import flax.linen as nn
import jax
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from optax_lydia import eval_params, lydia_auto

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)

model = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(10)])
state = TrainState.create(
    apply_fn=model.apply,
    params=model.init(jax.random.key(0), train_x[:1]),
    tx=lydia_auto(),
)


@jax.jit
def train_step(state: TrainState, x: jax.Array, y: jax.Array) -> TrainState:
    def loss(params: Any) -> jax.Array:
        logits = state.apply_fn(params, x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    value, grads = jax.value_and_grad(loss)(state.params)
    tx: Any = state.tx
    updates, opt_state = tx.update(grads, state.opt_state, state.params, value=value)
    params = optax.apply_updates(state.params, updates)
    return state.replace(step=state.step + 1, params=params, opt_state=opt_state)


for _ in range(200):
    state = train_step(state, train_x, train_y)

logits = state.apply_fn(eval_params(state.opt_state, state.params), test_x)
print(f"held-out accuracy: {(logits.argmax(axis=1) == test_y).mean():.3f}")
