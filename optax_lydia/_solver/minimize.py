"""The public solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_lydia._base import checks, trees
from optax_lydia._solver import implicit, loop
from optax_lydia._solver.closure import Closure


class Solution(NamedTuple):
    """What `minimize` returns. Under `vmap` every field gains the batch axis.

    Attributes:
        params: A point that meets `tol`, or else the best finite point seen.
        value: `fn` at `params`, without the nonsmooth term of a `prox`.
        steps: The iterations, rejected ones included.
        evaluations: The calls of `fn`, with or without its gradient.
        status: A `Status`, as an integer.
    """

    params: Any
    value: Array
    steps: Array
    evaluations: Array
    status: Array


def minimize(
    fn: Callable[..., ArrayLike],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    learning_rate: ArrayLike | None = None,
    prox: Callable[[Any, Any], Any] | None = None,
    tol: ArrayLike = 1e-6,
    max_steps: ArrayLike = 10_000,
) -> Solution:
    """Minimizes a smooth convex function, plus a nonsmooth term if there is a `prox`.

    This is accelerated proximal gradient descent with the momentum of `lydia_free` and
    a step size that it finds itself. It works under `jit` and `vmap`, and a failure
    sets the status instead of raising. `params` and `value` can be differentiated with
    respect to `args` and to whatever `fn` and `prox` close over, by implicit
    differentiation. That is valid at a converged and unique solution.

    Args:
        fn: The function, `fn(x, *args) -> scalar`.
        x0: The start, any pytree of floating-point arrays.
        args: A tuple of data for `fn`. It is traced.
        learning_rate: A fixed step size, or None to adapt it.
        prox: The proximal operator `(x, step_size) -> x` of a convex term or
            constraint. `optax_lydia.prox` has the common ones.
        tol: The bound on the norm of the gradient, or of the gradient mapping under
            `prox`. It is absolute, so it scales with `fn`.
        max_steps: The most iterations.

    Returns:
        A `Solution`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import Status, minimize, prox
        >>> def distance(x, target):
        ...     return jnp.sum((x - target) ** 2) / 2
        >>> target = jnp.array([3.0, 0.5])
        >>> solution = minimize(distance, jnp.zeros(2), args=(target,), prox=prox.l1(1.0))
        >>> print(solution.params.round(3), Status(solution.status).name)
        [2. 0.] CONVERGED
    """
    x0 = checks.float_tree("The start x0", x0)
    if learning_rate is not None:
        checks.check_number("learning_rate", learning_rate, least=0, strict=True)
    checks.check_number("tol", tol, least=0)
    if checks.is_concrete(max_steps):
        max_steps = checks.check_count("max_steps", max_steps)
    if prox is not None and not isinstance(prox, Partial):
        if not callable(prox):
            raise TypeError(
                "prox must be a function (x, step_size) -> x, like prox.l1(0.1)."
            )
        prox = Partial(checks.hashable(prox))
    args = checks.check_args(args)
    return _minimize(checks.hashable(fn), x0, args, learning_rate, prox, tol, max_steps)


@functools.partial(jax.jit, static_argnums=0)
def _minimize(
    fn: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    learning_rate: Array | None,
    prox: loop.Prox | None,
    tol: Array,
    max_steps: Array,
) -> Solution:
    def checked(x: Any) -> Array:
        value = fn(x, *args)
        checks.check_loss("The loss", value)
        return jnp.asarray(value)

    loss = Closure.of(checked, x0)
    operator = None if prox is None else _traced_prox(prox, x0)
    # No derivative goes through the loop, so its steps need no memory.
    fixed = jax.lax.stop_gradient((loss, x0, operator, learning_rate, tol, max_steps))
    state = loop.run(*fixed)
    params = implicit.differentiable(loss, operator, state.best.params, state.best.size)
    evaluations = 2 * state.steps + 2
    return Solution(params, loss(params), state.steps, evaluations, state.status)


def _traced_prox(prox: loop.Prox, x0: Any) -> Closure:
    def checked(x: Any, step_size: Array) -> Any:
        result = prox(x, step_size)
        chex.assert_trees_all_equal_shapes(x, result)
        return optax.tree.cast_like(result, x)

    try:
        return Closure.of(checked, x0, jnp.ones((), trees.scalar_dtype(x0)))
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            "prox(x, step_size) must return a tree shaped like x. Call the functions of "
            "optax_lydia.prox first, as in prox.l1(0.1), and wrap an Optax projection "
            f"in prox.projection. {error}"
        ) from error
