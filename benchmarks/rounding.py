"""What the rearranged update does to rounding: python -m benchmarks.rounding"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.common import print_table, start
from optax_lydia import eval_params, lydia

SIZE, TRIALS, EARLY, LATE = 1000, 16, 20, 2000
CURVATURES = np.geomspace(1e-2, 1, SIZE)


def evaluate(x: jax.Array, target: jax.Array) -> tuple[Any, Any]:
    """A quadratic with L = 1. Only the gradient's last rounding is in the dtype of x."""
    error = x.astype(float) - target
    return jnp.sum(CURVATURES * error**2) / 2, (CURVATURES * error).astype(x.dtype)


def packaged(dtype: str, state_dtype: str, steps: int, target: jax.Array) -> jax.Array:
    """`lydia` at s = 1/L."""
    optimizer = lydia(1.0, state_dtype=state_dtype)

    def step(_: Any, carry: Any) -> Any:
        y, state = carry
        value, grad = evaluate(y, target)
        updates, state = optimizer.update(grad, state, y, value=value)
        return optax.apply_updates(y, updates), state

    x0 = jnp.zeros(SIZE, dtype)
    y, state = jax.lax.fori_loop(0, steps, step, (x0, optimizer.init(x0)))
    return jnp.asarray(eval_params(state, y))


def direct(dtype: str, state_dtype: str, steps: int, target: jax.Array) -> jax.Array:
    """The same method as the paper writes it: form x_{k+1}, then the step, then y."""
    wide, x0 = jnp.promote_types(dtype, "float32"), jnp.zeros(SIZE, dtype)

    def step(_: Any, carry: Any) -> Any:
        value, grad = evaluate(carry[0], target)
        y, x, grad = (array.astype(wide) for array in (*carry, grad))
        new = y - grad
        energy = jnp.maximum(value - grad @ grad / 2, 0) + (new - x) @ (new - x) / 2
        m = jnp.maximum(1 - jnp.sqrt(energy / evaluate(x0, target)[0]), 0).astype(wide)
        return (new + m * (new - x)).astype(dtype), new.astype(state_dtype)

    return jax.lax.fori_loop(0, steps, step, (x0, x0.astype(state_dtype)))[1].astype(
        dtype
    )


def rows() -> Iterator[list[str]]:
    """Relative errors: from the float64 path early on, and from the minimum at the end."""
    targets = jax.random.normal(jax.random.key(0), (TRIALS, SIZE))

    def run(form: Any, *settings: Any) -> np.ndarray:
        return np.asarray(jax.vmap(functools.partial(form, *settings))(targets), float)

    def error(found: np.ndarray, true: Any) -> str:
        relative = np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)
        return f"{np.median(relative):.1e}"

    early = run(direct, "float64", "float64", EARLY)
    for dtypes in (
        ("float32", "float32"),
        ("bfloat16", "bfloat16"),
        ("bfloat16", "float32"),
        ("float32", "bfloat16"),
    ):
        yield [
            *dtypes,
            *(error(run(form, *dtypes, EARLY), early) for form in (packaged, direct)),
            *(error(run(form, *dtypes, LATE), targets) for form in (packaged, direct)),
        ]


if __name__ == "__main__":
    start()
    steps = [
        f"step {k:,}, {form}" for k in (EARLY, LATE) for form in ("ours", "direct")
    ]
    print_table(["parameters", "state", *steps], rows())
