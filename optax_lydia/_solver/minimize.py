"""The public solver."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, overload

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_lydia._base import checks, inputs, precision, tracing, trees
from optax_lydia._base.separable import Separable
from optax_lydia._base.status import Status
from optax_lydia._solver import implicit, inertial, loop
from optax_lydia._solver.objective import Objective
from optax_lydia._solver.vectors import Flattening, norm

Prox = Callable[[Any, Any], Any]


class Solution(NamedTuple):
    """What `minimize` returns. Under `vmap` every field gains the batch axis.

    Attributes:
        params: The solution, or without `CONVERGED` the best finite point seen.
        value: `fn` at `params`, without the nonsmooth term of a `prox`.
        steps: The iterations, rejected ones included.
        evaluations: The calls of `fn`, with or without its gradient, checks included.
        status: A `Status`, as an integer.
    """

    params: Any
    value: Array
    steps: Array
    evaluations: Array
    status: Array


@overload
def minimize(
    fn: Callable[..., Any], x0: Any, *, has_aux: Literal[False] = False, **options: Any
) -> Solution: ...


@overload
def minimize(
    fn: Callable[..., Any], x0: Any, *, has_aux: Literal[True], **options: Any
) -> tuple[Solution, Any]: ...


@precision.highest()  # type: ignore[misc]  # The overloads abbreviate the keywords.
def minimize(
    fn: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    learning_rate: ArrayLike | None = None,
    prox: Prox | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 10_000,
    has_aux: bool = False,
) -> Solution | tuple[Solution, Any]:
    """Minimizes a smooth function, plus a convex term or constraint if there is a `prox`.

    It learns the curvature as it goes, so any units will do. That is L-BFGS, also under
    `prox.l1`, `prox.elastic_net` and `prox.box`. Under any other `prox`, or with a
    `learning_rate`, it takes proximal gradient steps with the momentum of `lydia_free`.
    On a nonconvex function it goes to a stationary point.

    It works under `jit` and `vmap`, and a failure sets the status instead of raising.
    The result can be differentiated with respect to `args` and to whatever `fn` and
    `prox` close over. A derivative that cannot be trusted is NaN.

    Args:
        fn: The function, `fn(x, *args) -> scalar`.
        x0: The start, any pytree. Leaves that are not floating point stay as they are.
            In a tuple, list or dict, an integer that `fn` uses as a number is refused.
        args: A tuple of data for `fn`. Its arrays and data frames are traced.
        learning_rate: A fixed step size, or None to adapt it.
        prox: The proximal operator `(x, step_size) -> x` of a convex term or
            constraint. `optax_lydia.prox` has the common ones.
        tol: An absolute bound on the norm of the gradient, or of the gradient mapping
            under `prox`. Without it, `CONVERGED` means that a check of the curvature
            found no step that would lower the loss by a share that matters.
        max_steps: The most iterations.
        has_aux: Whether `fn` returns `(loss, aux)`.

    Returns:
        A `Solution`, or with `has_aux` the pair of it and `aux` at its `params`.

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
    start, data = inputs.start("The start x0", x0), inputs.data(args)
    if learning_rate is not None:
        checks.check_number("learning_rate", learning_rate, least=0, strict=True)
    if tol is not None:
        checks.check_number("tol", tol, least=0)
    if checks.is_concrete(max_steps):
        max_steps = checks.check_count("max_steps", max_steps)
    checks.check_prox(prox)

    user = inputs.on_parts(fn, start, data)
    given, extras = _trace_loss(user, start.arrays, data.arrays, has_aux)
    x, wide = start.arrays, None
    if Flattening.of(widened := _widened(x)) != Flattening.of(x):
        # Short steps would round to none in a narrow dtype. But fn may insist on it.
        with contextlib.suppress(TypeError, ValueError):
            wide, x = _trace_loss(user, widened, data.arrays, has_aux)[0], widened
    if prox is not None and not (
        isinstance(prox, Separable) and Flattening.of(x).is_real
    ):
        prox = _trace_prox(prox, x)
    arguments: Any = (given, wide, start.arrays, data.arrays, prox)
    arguments += (learning_rate, tol, max_steps)
    if tracing.hides_rules(*arguments):
        # Only its loops are reused then, through which no derivative goes.
        arguments = jax.tree.map(jnp.asarray, arguments)
        solution, aux = _minimize(*arguments, call=tracing.compiled)  # type: ignore[misc]
    else:
        solution, aux = tracing.compiled(_minimize, *arguments)
    solution = solution._replace(params=start.whole(solution.params))
    return (solution, trees.merge(aux, extras)) if has_aux else solution


def _minimize(
    given: tracing.Traced,
    wide: tracing.Traced | None,
    x0: Any,
    data: Any,
    prox: Any,
    learning_rate: Array | None,
    tol: Array | None,
    max_steps: Array,
    call: Callable[..., Any] = operator.call,
) -> tuple[Solution, Any]:
    x = x0 if wide is None else _widened(x0)
    flattening, term = Flattening.of(x), None
    if isinstance(prox, Separable):
        fields = (getattr(prox, field.name) for field in dataclasses.fields(prox))
        term = Separable(*(None if f is None else flattening.spread(f) for f in fields))
    loss = Partial(_value, wide or given, data)
    objective = Objective(
        flattening=flattening, loss=loss, term=term, prox=None if term else prox
    )

    # No derivative goes through the loop, so its steps need no memory.
    fixed, x, learning_rate, tol, max_steps = jax.lax.stop_gradient(
        (objective, flattening.vector(x), learning_rate, tol, max_steps)
    )
    history = call(loop.solve, fixed, x, learning_rate, tol, max_steps)
    outcome = implicit.Outcome(history, tol)

    found = flattening.tree(implicit.differentiable(objective, outcome))
    params, status = optax.tree.cast_like(found, x0), history.status
    if wide is not None and tol is not None:
        rounded = flattening.vector(jax.lax.stop_gradient(params))
        residual = call(_residual, fixed, rounded, history.best.scales)
        missed = (status == Status.CONVERGED) & ~(residual <= tol)
        status = jnp.where(missed, jnp.int32(Status.MAX_STEPS), status)
    value, aux = given(params, data)
    calls = history.calls + (2 if wide is not None and tol is not None else 1)
    return Solution(
        params=params,
        value=value,
        steps=history.steps,
        evaluations=calls,
        status=status,
    ), aux


def _residual(objective: Objective, x: Array, scales: Array) -> Array:
    size = jnp.max(scales) ** 2
    return norm(inertial.rate(objective, objective.evaluate(x), size).slope)


def _value(fn: tracing.Traced, data: Any, x: Any) -> Array:
    return fn(x, data)[0]


def _widened(x: Any) -> Any:
    dtype = trees.scalar_dtype(x)
    return jax.tree.map(lambda leaf: leaf.astype(trees.promote(leaf, dtype)), x)


def _trace_loss(
    fn: Callable[..., Any], x: Any, data: Any, has_aux: bool
) -> tuple[tracing.Traced, Any]:
    """The loss with the arrays of its `aux`, and the other leaves of `aux`."""
    extras = None

    def checked(x: Any, data: Any) -> tuple[Array, Any]:
        nonlocal extras
        result = fn(x, data)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if is_pair != has_aux:
            raise TypeError(
                f"fn returns a {type(result).__name__}, but has_aux={has_aux}. Return a "
                "real scalar, or pass has_aux=True and return a pair (loss, aux)."
            )
        value, aux = result if has_aux else (result, None)
        checks.check_loss("The loss", value)
        aux, extras = trees.split(aux, trees.is_numeric)
        return jnp.asarray(value), aux

    return tracing.trace(checked, x, data), extras


def _trace_prox(prox: Prox, x0: Any) -> tracing.Traced:
    def checked(x: Any, step_size: Array) -> Any:
        result = prox(x, step_size)
        chex.assert_trees_all_equal_shapes(x, result)
        return optax.tree.cast_like(result, x)

    try:
        return tracing.trace(checked, x0, jnp.ones((), trees.scalar_dtype(x0)))
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            "prox(x, step_size) must return a tree shaped like x. Call the functions of "
            "optax_lydia.prox first, as in prox.l1(0.1), and wrap an Optax projection "
            f"in prox.projection. {error}"
        ) from error
