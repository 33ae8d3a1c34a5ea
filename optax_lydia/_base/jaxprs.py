"""Looking into a jaxpr, by the types of `jax.extend.core`.

JAX promises less for those than for the rest of its API. tests/base/test_jaxprs.py fails
when they change. Apart from `counting`, `literals` and `signatures`, other files only pass
jaxprs on and read the names of primitives.
"""

import functools
import itertools
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

# Equations whose parameters hold rules, as functions that are new each time.
REVERSE_RULES, BATCHING_RULES = {"custom_vjp_call"}, {"custom_vmap_call"}
RULES = {"custom_jvp_call", *REVERSE_RULES, *BATCHING_RULES}
CALLBACKS = {"pure_callback", "io_callback", "buffer_callback"}
LAPACK = {
    value.name
    for value in vars(jax.lax.linalg).values()
    if isinstance(value, core.Primitive)
}
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants as its first arguments, and those constants."""
    if any(map(_is_call_with_constants, closed.eqns)):
        inlined = jax.make_jaxpr(lambda *args: interpret(closed, args, _inline))
        closed = inlined(*closed.in_avals)
    jaxpr, constants = parts(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs), constants


def called(equation: Any) -> Iterator[Any]:
    """The jaxprs that an equation runs, such as a loop's body or the branches."""
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if is_jaxpr(inner):
                yield inner


def interpret(
    closed: Any, args: Iterable[Any], override: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Evaluates a jaxpr. Unless it is None, `override(equation, inputs)` is the result."""
    jaxpr, constants = parts(closed)
    inputs = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *args), strict=True)
    values = dict(inputs)

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = override(equation, list(map(read, equation.invars)))
        if results is None:
            used = [atom for atom in equation.invars if isinstance(atom, core.Var)]
            results = _alone(jaxpr, equation, used, map(read, used))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def applied(equation: Any, inputs: list[Any]) -> list[Any]:
    """An equation's results for these inputs, which take the places of its literals too."""
    variables = [core.Var(atom.aval) for atom in equation.invars]
    empty, _ = parts(jax.make_jaxpr(lambda: ())())
    return _alone(empty, equation.replace(invars=variables), variables, inputs)


def _alone(like: Any, equation: Any, variables: list[Any], inputs: Any) -> list[Any]:
    alone = like.replace(
        constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation]
    )
    return jax.core.eval_jaxpr(alone, (), *inputs)


def scanned(
    equation: Any, body: Callable[[list[Any]], tuple[list[Any], Any]], inputs: list[Any]
) -> tuple[list[Any], Any]:
    """A `scan` with another body, which gives its results and more to stack beside them."""
    (inner,) = called(equation)

    def unstacked(outside: list[Any], inside: list[Any]) -> int:
        """How many variables come before those with an axis for the steps."""
        pairs = zip(outside, inside, strict=True)
        return sum(a.aval.ndim == b.aval.ndim for a, b in pairs)

    first_stacked = unstacked(equation.invars, arguments_of(inner))
    carried = unstacked(equation.outvars, results_of(inner))
    constants = inputs[: first_stacked - carried]

    def step(carry: list[Any], slices: list[Any]) -> Any:
        results, more = body(constants + carry + slices)
        return results[:carried], (results[carried:], more)

    carry, (stacked, more) = jax.lax.scan(
        step,
        inputs[len(constants) : first_stacked],
        inputs[first_stacked:],
        length=equation.params["length"],
        reverse=equation.params["reverse"],
    )
    return carry + stacked, more


def is_float_literal(atom: Any) -> bool:
    """Whether an operand is one real or complex number that the jaxpr holds itself."""
    is_scalar = isinstance(atom, core.Literal) and not np.ndim(atom.val)
    return is_scalar and jax.dtypes.issubdtype(atom.aval.dtype, np.inexact)


def arguments_of(jaxpr: Any) -> list[Any]:
    """The variables of its arguments."""
    return parts(jaxpr)[0].invars


def results_of(jaxpr: Any) -> list[Any]:
    """The variables of its results."""
    return parts(jaxpr)[0].outvars


def argument_types(jaxpr: Any) -> list[Any]:
    """The shapes and dtypes of its arguments."""
    return [variable.aval for variable in arguments_of(jaxpr)]


def result_types(jaxpr: Any) -> list[Any]:
    """The shapes and dtypes of its results."""
    return [variable.aval for variable in results_of(jaxpr)]


def equations(jaxpr: Any, outside: Collection[str] = ()) -> Iterator[Any]:
    """The equations at any depth, except inside the primitives that `outside` names."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in () if equation.primitive.name in outside else called(equation):
            yield from equations(inner, outside)


def uses(jaxpr: Any, names: Collection[str], outside: Collection[str] = ()) -> bool:
    """Whether it has one of these primitives."""
    return any(e.primitive.name in names for e in equations(jaxpr, outside))


def is_users_batching_rule(equation: Any) -> bool:
    """Whether the equation is a `custom_vmap` that this package did not define.

    Its rule is Python code that only runs under `vmap`. What the rule computes, and which
    arrays it closes over, is therefore no part of the jaxpr.
    """
    if equation.primitive.name not in BATCHING_RULES:
        return False
    source = parts(equation.params["call"])[0].debug_info.func_filename
    return not (source or "").startswith(_PACKAGE)


def vmapped(call: Any) -> Any:
    """The jaxpr that a `custom_vmap` equation becomes if all its arguments are batched."""
    types, constants = [atom.aval for atom in call.invars], call.params["num_consts"]
    axes = [None if place < constants else 0 for place in range(len(types))]
    batched = [
        aval if axis is None else jax.ShapeDtypeStruct((2, *aval.shape), aval.dtype)
        for aval, axis in zip(types, axes, strict=True)
    ]
    return jax.make_jaxpr(jax.vmap(functools.partial(applied, call), (axes,)))(batched)


def inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that its equations keep to themselves, as a call under `scan` does."""
    for equation in equations(jaxpr):
        literals = (a.val for a in equation.invars if isinstance(a, core.Literal))
        yield from filter(np.ndim, literals)
        for inner in called(equation):
            yield from parts(inner)[1]


def depends_on(jaxpr: Any, arguments: Iterable[int]) -> list[bool]:
    """For each result, whether it may depend on one of the arguments at these places."""
    variables = arguments_of(jaxpr)
    reached = _downstream(jaxpr, [variables[place] for place in arguments])
    return [id(result) in reached for result in results_of(jaxpr)]


def are_multiples_of_first(closed: Any) -> bool:
    """Whether each further result is computed as the first one times something."""
    jaxpr, _ = parts(closed)
    producers = {id(v): equation for equation in jaxpr.eqns for v in equation.outvars}

    def uncast(atom: Any) -> Any:
        equation = producers.get(id(atom))
        is_cast = equation and equation.primitive.name == "convert_element_type"
        return uncast(equation.invars[0]) if equation and is_cast else atom

    def is_multiple(result: Any) -> bool:
        equation = producers.get(id(uncast(result)))
        if equation is None or equation.primitive.name != "mul":
            return False
        return any(uncast(atom) is uncast(factor) for atom in equation.invars)

    factor, *others = jaxpr.outvars
    return all(map(is_multiple, others))


def written_from(jaxpr: Any, arguments: slice) -> int:
    """The bytes that are written by the equations that depend on some arguments."""
    reached = _downstream(jaxpr, jaxpr.invars[arguments])
    return sum(
        _written(equation)
        for equation in jaxpr.eqns
        if any(id(variable) in reached for variable in equation.outvars)
    )


def _downstream(jaxpr: Any, sources: Iterable[Any]) -> set[int]:
    """The ids of the variables that may depend on some of the jaxpr's inputs."""
    reached = set(map(id, sources))
    for equation in jaxpr.eqns:
        places = [i for i, atom in enumerate(equation.invars) if id(atom) in reached]
        results = equation.outvars if places else []
        if places and equation.primitive is core.primitives.jit_p:
            depends = depends_on(equation.params["jaxpr"], places)
            results = itertools.compress(results, depends)
        reached.update(map(id, results))
    return reached


def bytes_written(jaxpr: Any) -> int:
    """The bytes that all its equations write."""
    return sum(map(_written, jaxpr.eqns))


def bytes_read(jaxpr: Any) -> int:
    """The bytes of its arguments."""
    return _size(arguments_of(jaxpr))


def _written(equation: Any) -> int:
    """The bytes that an equation writes, those of its inner programs included."""
    sizes = [bytes_written(inner) for inner in called(equation)]
    nested = max(sizes, default=0) * equation.params.get("length", 1)
    return max(nested, _size(equation.outvars))


def _size(variables: Iterable[Any]) -> int:
    """The bytes of some variables."""
    arrays = (v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def parts(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The bare jaxpr and its constants. JAX 0.10 has two types for those, and 0.12 one."""
    constants = list(getattr(jaxpr, "consts", ()))
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr, constants


def is_jaxpr(value: Any) -> bool:
    """Whether the value is a jaxpr, with or without constants."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _is_call_with_constants(equation: Any) -> bool:
    """A function under `jax.jit` keeps the arrays that it closes over to itself."""
    if equation.primitive is not core.primitives.jit_p:
        return False
    body = equation.params["jaxpr"]
    return bool(body.consts) or any(map(_is_call_with_constants, body.eqns))


def _inline(equation: Any, inputs: list[Any]) -> list[Any] | None:
    if not _is_call_with_constants(equation):
        return None
    return interpret(equation.params["jaxpr"], inputs, _inline)
