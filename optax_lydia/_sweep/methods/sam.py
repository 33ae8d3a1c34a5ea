"""Giving Optax's SAM its own keyword alone, wherever it lies in an optimizer.

SAM refuses every other keyword, while Optax's combinators hand all keywords to all their
parts. Optax has no public way to those parts, so this looks for SAM in their closures.
The tests of SAM in tests/sweep/test_methods.py fail if it is no longer found there.
"""

import copy
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any

import optax

# How many closures and containers are followed. It also ends circles.
_DEPTH = 16


def adapted(value: Any, grad_fn: Callable[..., Any], depth: int = _DEPTH) -> Any:
    """A copy in which SAM ignores all keywords and uses `grad_fn`, or else `value` itself."""

    def within(parts: Any) -> list[Any] | None:
        old = list(parts)
        new = [adapted(part, grad_fn, depth - 1) for part in old] if depth else old
        return new if any(a is not b for a, b in zip(old, new, strict=True)) else None

    if isinstance(value, types.FunctionType):
        if _is_update_of_sam(value):
            return lambda updates, state, params, **_: value(
                updates, state, params, grad_fn=grad_fn
            )
        if new := within(map(_content, value.__closure__ or ())):
            return _with_closure(value, new)
    elif isinstance(value, types.MethodType):
        if new := within([value.__self__]):
            return types.MethodType(value.__func__, *new)
    elif isinstance(value, optax.MultiSteps):
        if new := within([vars(value)]):
            value = copy.copy(value)
            vars(value).update(*new)
    elif isinstance(value, Mapping):
        if new := within(value.values()):
            return dict(zip(value, new, strict=True))
    elif isinstance(value, tuple | list) and (new := within(value)):
        return getattr(value, "_make", type(value))(new)
    return value


def _is_update_of_sam(fn: Callable[..., Any]) -> bool:
    """SAM's module also defines `normalize`, whose update takes no `grad_fn`."""
    is_in_module = fn.__module__ == optax.contrib.sam.__module__
    return is_in_module and "grad_fn" in inspect.signature(fn).parameters


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value.
        return None


def _with_closure(fn: Any, contents: list[Any]) -> Any:
    cells = tuple(map(types.CellType, contents))
    new = types.FunctionType(fn.__code__, fn.__globals__, None, fn.__defaults__, cells)
    new.__kwdefaults__ = fn.__kwdefaults__
    return new
