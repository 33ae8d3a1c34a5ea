"""Work to time. A job keeps its arrays on the device and donates them, as training does."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._bench.transformer import Transformer
from optax_lydia._optimizers.metrics import blocks
from optax_lydia._optimizers.state import BlockState, find_states

MICROBATCH_TOKENS = 8192  # A larger step accumulates, as it would in real training.


def peak_bytes(jitted: Any, *arguments: Any) -> int | None:
    """The arguments, results and temporaries of a program, if its compiler says."""
    memory = jitted.lower(*arguments).compile().memory_analysis()
    if memory is None:
        return None
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return held - memory.alias_size_in_bytes + memory.temp_size_in_bytes


class Stream:
    """a += b, which reads two arrays of float32 and writes one."""

    def __init__(self, size: int) -> None:
        self._a, self._b = (jnp.full(size, value, jnp.float32) for value in (0, 1))
        self._add = jax.jit(jnp.add, donate_argnums=0)

    def __call__(self) -> Array:
        self._a = self._add(self._a, self._b)
        return self._a


class Learner:
    """Parameters, and the state of the optimizer that updates them."""

    def __init__(self, optimizer: optax.GradientTransformation, params: Any) -> None:
        self.params = jax.tree.map(jnp.copy, params)
        self._init, self._update = jax.jit(optimizer.init), _compiled_update(optimizer)
        self.restart()

    def restart(self) -> None:
        """Begins a new run from the present parameters."""
        self.state: Any = None  # so that the device never holds two
        self.state = self._init(self.params)

    def update(self, value: Array, grads: Any) -> Any:
        """`update` and `apply_updates`, which it does not wait for."""
        self.params, self.state = self._update(self.params, self.state, value, grads)
        return self.params

    @property
    def period(self) -> int:
        """After how many steps of a long run the optimizer's work repeats."""
        return blocks.MOST_GAP if find_states(self.state, BlockState) else 1

    def skip_first_steps(self) -> None:
        """Moves on to where `lydia_auto` renews its bases as seldom as it ever will."""
        if self.period > 1:
            self.state = optax.tree.set(self.state, age=jnp.int32(blocks.STEADY_AGE))

    @property
    def least_traffic(self) -> int:
        """The bytes of reading a gradient, and reading and writing everything else."""
        return 3 * trees.nbytes(self.params) + 2 * trees.nbytes(self.state)

    def peak_bytes(self, value: Array, grads: Any) -> int | None:
        """The memory that the update's program needs."""
        return peak_bytes(self._update, self.params, self.state, value, grads)


@functools.cache  # Cases that differ only in their batch share it.
def _compiled_update(optimizer: optax.GradientTransformation) -> Any:
    def update(params: Any, state: Any, value: Array, grads: Any) -> Any:
        updates, state = optax.with_extra_args_support(optimizer).update(
            grads, state, params, value=value
        )
        return optax.apply_updates(params, updates), state

    return jax.jit(update, donate_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def loss_and_gradient(
    model: Transformer, params: Any, text: Array
) -> tuple[Array, Any]:
    """The means over the microbatches, which lie along the first axis of `text`."""
    of_one: Callable[..., Any] = jax.value_and_grad(model.loss)
    if len(text) == 1:
        return of_one(params, text[0])

    def add(total: Any, microbatch: Array) -> tuple[Any, None]:
        return trees.add_scaled(total, 1 / len(text), of_one(params, microbatch)), None

    zeros = (jnp.zeros((), jnp.float32), optax.tree.zeros_like(params))
    return jax.lax.scan(add, zeros, text)[0]
