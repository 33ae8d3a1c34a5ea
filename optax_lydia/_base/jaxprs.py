"""Taking the arrays out of a jaxpr, and telling whether two jaxprs compute the same."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
import optax
from jax.extend import core

# Equations whose parameters hold derivative rules, as functions that are new each time.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_LAPACK = {
    value.name
    for value in vars(jax.lax.linalg).values()
    if isinstance(value, core.Primitive)
}


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants as its first arguments, and those constants."""
    if any(map(_is_call_with_constants, closed.jaxpr.eqns)):
        inlined = jax.make_jaxpr(lambda *args: _inline(closed, args))
        closed = inlined(*closed.in_avals)
    jaxpr = closed.jaxpr
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs), list(closed.consts)


def has_rules(jaxpr: Any) -> bool:
    """Whether some derivative is custom, so that the jaxpr alone does not decide it."""
    return _uses(jaxpr, _WITH_RULES)


def calls_lapack(jaxpr: Any) -> bool:
    """Whether it factors a matrix, or solves with one."""
    return _uses(jaxpr, _LAPACK)


def downstream(jaxpr: Any, sources: Iterable[Any]) -> set[int]:
    """The ids of the variables that may depend on some of the jaxpr's inputs."""
    reached = set(map(id, sources))
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return reached


def signature(closed: Any) -> Hashable:
    """A value that is equal for two jaxprs only if they compute the same."""
    jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def define(variable: Any) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def use(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_array(atom.val)
        return numbers[atom]

    def of_equation(equation: Any) -> Hashable:
        has_rule = equation.primitive.name in _WITH_RULES
        params = tuple(
            (name, _of_parameter(value))
            for name, value in equation.params.items()
            if _is_jaxpr(value) or not has_rule
        )
        inputs = tuple(map(use, equation.invars))
        return equation.primitive, params, inputs, tuple(map(define, equation.outvars))

    return (
        tuple(map(_of_array, getattr(closed, "consts", ()))),
        tuple(map(define, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(map(of_equation, jaxpr.eqns)),
        tuple(map(use, jaxpr.outvars)),
    )


def _uses(jaxpr: Any, names: set[str]) -> bool:
    return any(
        equation.primitive.name in names
        or any(_uses(inner, names) for inner in _inner(equation))
        for equation in jaxpr.eqns
    )


def _of_parameter(value: Any) -> Hashable:
    if _is_jaxpr(value):
        return signature(value)
    if isinstance(value, tuple | list):
        return tuple(map(_of_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return object()  # It equals nothing, so the program is compiled anew.
    return value


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array):
        value = optax.tree.unwrap_random_key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from filter(_is_jaxpr, value if isinstance(value, tuple) else (value,))


def _is_call_with_constants(equation: Any) -> bool:
    """A function under `jax.jit` keeps the arrays that it closes over to itself."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    called = equation.params["jaxpr"]
    return bool(called.consts) or any(map(_is_call_with_constants, called.eqns))


def _inline(closed: Any, args: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    inputs = zip(
        (*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *args), strict=True
    )
    values = dict(inputs)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        if _is_call_with_constants(equation):
            results = _inline(equation.params["jaxpr"], map(read, equation.invars))
        else:
            used = [atom for atom in equation.invars if isinstance(atom, core.Var)]
            alone = jaxpr.replace(
                constvars=[], invars=used, outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, (), *map(read, used))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
