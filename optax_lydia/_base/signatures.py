"""Telling whether two jaxprs compute the same.

Like `jaxprs`, this uses `jax.extend.core`. tests/base/test_jaxprs.py fails when it changes.
"""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import optax
from jax.extend import core

from optax_lydia._base import jaxprs


def signature(closed: Any, enters: Callable[[Any], bool] | None = None) -> Hashable:
    """A value that is equal for two jaxprs only if they give the same results.

    That also holds under `vmap`, but it says nothing of their derivatives. A parameter or
    a batching rule that cannot be compared makes the value equal to no other. With
    `enters`, it leaves out the values of the operands that are float literals, here and
    inside the equations that `enters` accepts.
    """
    (jaxpr, constants), numbers = jaxprs.parts(closed), dict[Any, int]()

    def define(variable: Any) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def use(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_array(atom.val)
        return numbers[atom]

    def operand(atom: Any) -> Hashable:
        return atom.aval if enters and jaxprs.is_float_literal(atom) else use(atom)

    def of_equation(equation: Any) -> Hashable:
        has_rule = equation.primitive.name in jaxprs.RULES
        inside = enters if enters and enters(equation) else None
        params: Hashable = tuple(
            (name, _of_parameter(value, inside))
            for name, value in equation.params.items()
            if not has_rule or jaxprs.is_jaxpr(value)
        )
        if jaxprs.is_users_batching_rule(equation):
            params = object()
        inputs = tuple(map(operand, equation.invars))
        return equation.primitive, params, inputs, tuple(map(define, equation.outvars))

    return (
        tuple(map(_of_array, constants)),
        tuple(map(define, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(map(of_equation, jaxpr.eqns)),
        tuple(map(use, jaxpr.outvars)),
    )


def _of_parameter(value: Any, enters: Callable[[Any], bool] | None) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return signature(value, enters)
    if isinstance(value, tuple | list):
        return tuple(_of_parameter(item, enters) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return object()
    if isinstance(value, jax.Array):
        value = optax.tree.unwrap_random_key_data(value)
    array = np.asarray(value)
    if array.dtype == object:
        return object()
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
