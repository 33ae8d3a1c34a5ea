"""Looking into a jaxpr, by the types of `jax.extend.core`.

JAX promises less for those than for the rest of its API. tests/base/test_jaxprs.py fails
when they change. Apart from `counting` and `literals`, other files only pass jaxprs on.
"""

import hashlib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
import optax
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


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants as its first arguments, and those constants."""
    if any(map(_is_call_with_constants, closed.eqns)):
        inlined = jax.make_jaxpr(lambda *args: interpret(closed, args, _inline))
        closed = inlined(*closed.in_avals)
    jaxpr, constants = _parts(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs), constants


def called(equation: Any) -> Iterator[Any]:
    """The jaxprs that an equation runs, such as a loop's body or the branches."""
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if _is_jaxpr(inner):
                yield inner


def interpret(
    closed: Any, args: Iterable[Any], override: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Evaluates a jaxpr. Unless it is None, `override(equation, inputs)` is the result."""
    jaxpr, constants = _parts(closed)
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
    empty, _ = _parts(jax.make_jaxpr(lambda: ())())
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
    return _parts(jaxpr)[0].invars


def results_of(jaxpr: Any) -> list[Any]:
    """Those of its results."""
    return _parts(jaxpr)[0].outvars


def argument_types(jaxpr: Any) -> list[Any]:
    """The shapes and dtypes of its arguments."""
    return [variable.aval for variable in arguments_of(jaxpr)]


def result_types(jaxpr: Any) -> list[Any]:
    """Those of its results."""
    return [variable.aval for variable in results_of(jaxpr)]


def equations(jaxpr: Any, outside: Collection[str] = ()) -> Iterator[Any]:
    """All of them, at any depth, but not those inside the primitives that are named."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in () if equation.primitive.name in outside else called(equation):
            yield from equations(inner, outside)


def uses(jaxpr: Any, names: Collection[str], outside: Collection[str] = ()) -> bool:
    """Whether it has one of these primitives."""
    return any(e.primitive.name in names for e in equations(jaxpr, outside))


def changes_under_vmap(jaxpr: Any) -> bool:
    """Whether a batch of calls could differ from the calls one by one.

    A callback or an effect would see the batch. The generator `rbg` draws the whole batch
    from its first key.
    """
    results = (variable.aval for e in equations(jaxpr) for variable in e.outvars)
    types = [*argument_types(jaxpr), *results]
    has_rbg = any("rbg" in str(getattr(own, "dtype", "")) for own in types)
    return (
        has_rbg or bool(jaxpr.effects) or uses(jaxpr, {*CALLBACKS, "rng_bit_generator"})
    )


def inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that its equations keep to themselves, as a call under `scan` does."""
    for equation in equations(jaxpr):
        literals = (a.val for a in equation.invars if isinstance(a, core.Literal))
        yield from filter(np.ndim, literals)
        for inner in called(equation):
            yield from _parts(inner)[1]


def depends_on(jaxpr: Any, argument: int) -> list[bool]:
    """For each result, whether it may depend on one of the arguments."""
    reached = _downstream(jaxpr, [jaxpr.invars[argument]])
    return [id(result) in reached for result in jaxpr.outvars]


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
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return reached


def bytes_written(jaxpr: Any) -> int:
    """The bytes that all its equations write."""
    return sum(map(_written, jaxpr.eqns))


def bytes_read(jaxpr: Any) -> int:
    """The bytes of its arguments."""
    return _size(arguments_of(jaxpr))


def _written(equation: Any) -> int:
    """The bytes that an equation writes, those of its inner programs included."""
    parts = [bytes_written(inner) for inner in called(equation)]
    nested = max(parts, default=0) * equation.params.get("length", 1)
    return max(nested, _size(equation.outvars))


def _size(variables: Iterable[Any]) -> int:
    """The bytes of some variables."""
    arrays = (v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def signature(closed: Any, enters: Callable[[Any], bool] | None = None) -> Hashable:
    """A value that is equal for two jaxprs only if they give the same results.

    It says nothing of their derivatives. A parameter that cannot be compared makes it
    equal to no other. With `enters`, it leaves out the values of the operands that are
    float literals, here and inside the equations that `enters` accepts.
    """
    (jaxpr, constants), numbers = _parts(closed), dict[Any, int]()

    def define(variable: Any) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def use(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_array(atom.val)
        return numbers[atom]

    def operand(atom: Any) -> Hashable:
        return atom.aval if enters and is_float_literal(atom) else use(atom)

    def of_equation(equation: Any) -> Hashable:
        has_rule = equation.primitive.name in RULES
        inside = enters if enters and enters(equation) else None
        params = tuple(
            (name, _of_parameter(value, inside))
            for name, value in equation.params.items()
            if _is_jaxpr(value) or not has_rule
        )
        inputs = tuple(map(operand, equation.invars))
        return equation.primitive, params, inputs, tuple(map(define, equation.outvars))

    return (
        tuple(map(_of_array, constants)),
        tuple(map(define, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(map(of_equation, jaxpr.eqns)),
        tuple(map(use, jaxpr.outvars)),
    )


def _parts(jaxpr: Any) -> tuple[Any, list[Any]]:
    """JAX 0.10 wraps a jaxpr that has constants, and JAX 0.12 has one type for both."""
    constants = list(getattr(jaxpr, "consts", ()))
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr, constants


def _of_parameter(value: Any, enters: Callable[[Any], bool] | None) -> Hashable:
    if _is_jaxpr(value):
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


def _is_jaxpr(value: Any) -> bool:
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
