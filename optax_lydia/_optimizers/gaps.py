"""The gap f - f*, from the loss that `update` is given. f includes the weight decay."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import trees
from optax_lydia._base.checks import check_scalar
from optax_lydia._optimizers import boundary, formulas
from optax_lydia._optimizers.formulas import Gap
from optax_lydia._optimizers.iterate import Iterate
from optax_lydia._optimizers.state import find_states


def at_params(at: Iterate, value: ArrayLike | None, f_min: ArrayLike) -> Gap:
    """Returns f(y_k) - f*, from the `value` that `update` was given."""
    if value is None:
        raise TypeError(
            "lydia needs the loss: call update(grads, state, params, value=loss). "
            "If your trainer cannot pass it, use lydia_free."
        )
    check_scalar("value", value)
    return _gap(value, at.penalty, f_min)


def at_next(
    x_next: Any,
    at: Iterate,
    gap_at_y: Gap,
    f_min: ArrayLike,
    value_fn: Callable[..., ArrayLike] | None,
    extra_args: dict[str, Any],
) -> Gap:
    """Returns f(x_{k+1}) - f* from `value_fn`, or else the descent lemma's bound on it."""
    params = at.arguments.params
    # Under optax.masked, value_fn would need parameters that are hidden.
    if value_fn is None or find_states(params, optax.MaskedNode):
        return gap_at_y.less(formulas.descent(at.step.squared_gradient, at.s))
    loss = _call_by_name(value_fn, boundary.fill(x_next, params), extra_args)
    check_scalar("The result of value_fn", loss)
    squared_norm = trees.squared_norm(at.settings.decayed(x_next)).astype(at.s.dtype)
    return _gap(loss, at.settings.penalty(squared_norm), f_min)


def _gap(loss: ArrayLike, penalty: Array, f_min: ArrayLike) -> Gap:
    floor = jnp.asarray(f_min, trees.promote(f_min, loss, penalty))
    return Gap.of(loss, floor - penalty.astype(floor.dtype), penalty.dtype)


def _call_by_name(
    fn: Callable[..., Any], point: Any, extra_args: dict[str, Any]
) -> Any:
    """Calls `fn(point, ...)` with the extra arguments that its signature accepts."""
    if not extra_args:
        return fn(point)
    first, *others = inspect.signature(fn).parameters.values()
    names = {parameter.name for parameter in others}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in others):
        names = extra_args.keys() - {first.name}
    return fn(point, **{name: extra_args[name] for name in names & extra_args.keys()})
