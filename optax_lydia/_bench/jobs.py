"""Work to time. Each call of a job takes one step, with its arrays donated."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from optax_lydia._bench.transformer import Transformer

Shapes = Sequence[tuple[int, ...]]


class _Job:
    def __init__(self, step: Callable[..., Any], carry: Any, *inputs: Any) -> None:
        self._step = jax.jit(step, donate_argnums=0)
        self._carry, self._inputs = carry, inputs

    def __call__(self) -> Any:
        self._carry = self._step(self._carry, *self._inputs)
        return self._carry


class Stream(_Job):
    """a += b, which reads two arrays of float32 and writes one."""

    def __init__(self, size: int) -> None:
        a, b = (jnp.full(size, value, jnp.float32) for value in (0, 1))
        super().__init__(lambda a, b: a + b, a, b)


class Update(_Job):
    """`update` and `apply_updates`, for a given gradient and loss."""

    def __init__(
        self, optimizer: optax.GradientTransformation, shapes: Shapes, dtype: DTypeLike
    ) -> None:
        key = jax.random.key(0)
        params = [jax.random.normal(key, shape, dtype) for shape in shapes]
        loss = jnp.asarray(sum(leaf.size for leaf in params), jnp.float32)
        carry = (params, optimizer.init(params))
        self._bytes = sum(leaf.nbytes for leaf in params)
        carried = sum(leaf.nbytes for leaf in jax.tree.leaves(carry))
        # The least traffic: read the gradient, and read and write everything else.
        self.bytes_moved = self._bytes + 2 * carried
        super().__init__(
            _updater(optimizer), carry, loss, [leaf / 8 for leaf in params]
        )

    def temporaries(self) -> float | None:
        """XLA's scratch memory as a share of the parameters, if the device says."""
        analysis = (
            self._step.lower(self._carry, *self._inputs).compile().memory_analysis()
        )
        return analysis.temp_size_in_bytes / self._bytes if analysis else None


class TrainingStep(_Job):
    """The gradient of a transformer on random tokens, and the update."""

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        model: Transformer,
        batch_size: int,
        dtype: DTypeLike,
    ) -> None:
        key, update = jax.random.key(0), _updater(optimizer)

        def step(carry: Any, text: jax.Array) -> Any:
            return update(carry, *jax.value_and_grad(model.loss)(carry[0], text))

        params = jax.jit(lambda: optax.tree.cast(model.init(key), dtype))()
        text = jax.random.randint(
            key, (batch_size, model.length + 1), 0, model.vocabulary
        )
        self.shapes = [leaf.shape for leaf in jax.tree.leaves(params)]
        self.parameters = sum(map(math.prod, self.shapes))
        super().__init__(step, (params, optimizer.init(params)), text)


def _updater(optimizer: optax.GradientTransformation) -> Callable[..., Any]:
    def update(carry: Any, value: jax.Array, grads: Any) -> Any:
        params, state = carry
        updates, state = optax.with_extra_args_support(optimizer).update(
            grads, state, params, value=value
        )
        return optax.apply_updates(params, updates), state

    return update
