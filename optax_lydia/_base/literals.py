"""Making one program of traced functions that differ only in Python floats.

A float in a closure is a literal of the jaxpr. Where such literals differ, they become
inputs. Those inside a `while` loop or a custom derivative rule stay, and keep the functions
apart. Like `jaxprs`, this reads the parameters of JAX's primitives, which may change.
tests/base/test_literals.py fails when they do.
"""

import collections
import functools
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from optax_lydia._base import jaxprs, signatures, tracing
from optax_lydia._base.tracing import Traced

# The number of an equation and of its operand. Inside a call, the numbers of that equation
# and of its inner jaxpr come first.
Place = tuple[int, ...]


def unified(functions: Sequence[Traced], differentiated: bool) -> list[Traced]:
    """The same functions. Those that differ only in floats have equal programs."""
    programs = {id(function.program): function.program for function in functions}
    by_form = collections.defaultdict[Hashable, list[Any]](list)
    for program in programs.values() if len(programs) > 1 else ():
        form = signatures.signature(program.jaxpr, _is_entered)
        by_form[form, program.result].append(program)
    lifted: dict[int, Traced] = {}
    for alike in by_form.values():
        lifted |= _lifted(alike, differentiated)

    def of_function(function: Traced) -> Traced:
        if (new := lifted.get(id(function.program))) is None:
            return function
        return Traced([*new.captured, *function.captured], new.program)

    return list(map(of_function, functions))


def _lifted(programs: list[Any], differentiated: bool) -> dict[int, Traced]:
    """By its id, each program with the literals that differ as its first inputs."""
    found = [dict(_floats(program.jaxpr)) for program in programs]
    places = [
        place
        for place in found[0]
        if len({np.asarray(literals[place].val).tobytes() for literals in found}) > 1
    ]
    if not places:
        return {}
    types = [found[0][place].aval for place in places]

    def traced(program: Any) -> Traced:
        def call(values: list[Any], *inputs: Any) -> Any:
            results = _call(
                program.jaxpr, inputs, dict(zip(places, values, strict=True))
            )
            return jax.tree.unflatten(program.result, results)

        inputs = jaxprs.argument_types(program.jaxpr)
        return tracing.trace(call, types, *inputs, differentiated=differentiated)

    first, lifted = traced(programs[0]), {}
    for program, literals in zip(programs, found, strict=True):
        # A rule may close over a float as well, which only its own trace can show.
        new = traced(program) if differentiated and program.has_rules else first
        values = [
            np.asarray(literals[place].val, literals[place].aval.dtype)
            for place in places
        ]
        lifted[id(program)] = Traced([*new.captured, *values], new.program)
    return lifted


def _is_entered(equation: Any) -> bool:
    """Whether `_call` can follow an equation into its jaxprs."""
    return equation.primitive.name in _RULES and not equation.params.get(
        "branches_platforms"
    )


def _floats(jaxpr: Any) -> Iterator[tuple[Place, Any]]:
    for i, equation in enumerate(jaxpr.eqns):
        for j, atom in enumerate(equation.invars):
            if jaxprs.is_float_literal(atom):
                yield (i, j), atom
        for j, inner in enumerate(
            jaxprs.called(equation) if _is_entered(equation) else ()
        ):
            for place, atom in _floats(inner):
                yield (i, j, *place), atom


def _call(jaxpr: Any, args: Sequence[Any], values: Mapping[Place, Any]) -> list[Any]:
    """Evaluates a jaxpr with these values in the places of its literals."""
    numbers = itertools.count()

    def evaluate(equation: Any, inputs: list[Any]) -> list[Any] | None:
        if not (replaced := _under(values, next(numbers))):
            return None
        inputs = [replaced.get((j,), given) for j, given in enumerate(inputs)]
        inside = {place: value for place, value in replaced.items() if len(place) > 1}
        if not inside:
            return jaxprs.applied(equation, inputs)
        bodies = [
            functools.partial(_call, inner, values=_under(inside, j))
            for j, inner in enumerate(jaxprs.called(equation))
        ]
        return _RULES[equation.primitive.name](equation, bodies, inputs)

    return jaxprs.interpret(jaxpr, args, evaluate)


def _under(values: Mapping[Place, Any], number: int) -> dict[Place, Any]:
    return {place[1:]: value for place, value in values.items() if place[0] == number}


def _jit(equation: Any, bodies: list[Any], inputs: list[Any]) -> list[Any]:
    return bodies[0](inputs)


def _cond(equation: Any, bodies: list[Any], inputs: list[Any]) -> list[Any]:
    return jax.lax.switch(inputs[0], bodies, inputs[1:])


def _scan(equation: Any, bodies: list[Any], inputs: list[Any]) -> list[Any]:
    return jaxprs.scanned(equation, lambda args: (bodies[0](args), None), inputs)[0]


_RULES = {"jit": _jit, "cond": _cond, "scan": _scan}
