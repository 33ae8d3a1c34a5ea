"""The precision of the matrix products in our code and in users'."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import trees

T = TypeVar("T")

product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


@contextlib.contextmanager
def highest() -> Iterator[None]:
    """Float32 in full for all that is traced inside, unless the user has set a default.

    A GPU or TPU would round the operands to TF32 or bfloat16. Training tolerates that, but
    a solver that is asked for all the digits cannot.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


def with_highest_gradient(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, whose gradient is traced under `highest` too. It has no forward derivative.

    JAX traces a custom backward rule only when a caller takes the gradient, and so after
    the context around `fn` has ended.
    """

    @highest()
    def forward(primals: Any) -> tuple[T, Any]:
        # A custom rule raises if it is differentiated in an array that it closes over.
        values = jax.tree.map(lambda primal: primal.value, primals)
        is_moving = [primal.perturbed for primal in jax.tree.leaves(primals)]
        moving, fixed = trees.split(values, is_moving)
        return jax.vjp(lambda moving: fn(*trees.merge(moving, fixed)), moving)

    @highest()
    def backward(pull_back: Any, cotangents: Any) -> Any:
        return pull_back(jax.tree.map(_as_array, cotangents))

    wrapped = jax.custom_vjp(lambda args: fn(*args))
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return lambda *args: wrapped(args)


def _as_array(cotangent: Any) -> Any:
    if not isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return cotangent
    return np.zeros(cotangent.shape, cotangent.dtype)
