"""The precision of the matrix products in our code and in users'."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp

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
