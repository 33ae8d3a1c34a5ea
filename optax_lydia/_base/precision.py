"""The precision of the matrix products in our code and in users'."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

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
    def forward(*args: Any) -> tuple[T, Any]:
        return jax.vjp(fn, *args)

    @highest()
    def backward(pull_back: Any, cotangent: Any) -> Any:
        return pull_back(cotangent)

    wrapped = jax.custom_vjp(fn)
    wrapped.defvjp(forward, backward)
    return wrapped
