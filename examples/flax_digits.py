"""Trains a Flax model on the digits. Trying LYDIA is the one line that sets `tx`."""

from typing import Any

import flax.linen as nn
import jax
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from optax_lydia import eval_params, lydia_adam

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)

model = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(10)])
state = TrainState.create(
    apply_fn=model.apply,
    params=model.init(jax.random.key(0), train_x[:1]),
    tx=lydia_adam(optax.linear_schedule(0.01, 0.0, 200)),
)


@jax.jit
def train_step(state: TrainState, x: jax.Array, y: jax.Array) -> TrainState:
    def loss(params: Any) -> jax.Array:
        logits = state.apply_fn(params, x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    return state.apply_gradients(grads=jax.grad(loss)(state.params))


for _ in range(200):
    state = train_step(state, train_x, train_y)

logits = state.apply_fn(eval_params(state.opt_state, state.params), test_x)
print(f"held-out accuracy: {(logits.argmax(axis=1) == test_y).mean():.3f}")
