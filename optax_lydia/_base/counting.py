"""Counting how often a traced function reaches a marked value, inside its loops too.

Like `jaxprs`, this reads the parameters of JAX's primitives, which may change.
tests/base/test_counting.py fails when they do.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from optax_lydia._base import jaxprs

_MARK = "optax_lydia.counted"


def mark(value: Array) -> Array:
    """`value`, marked to be counted. The mark compiles to nothing."""
    return checkpoint_name(value, _MARK)


def fixed_count(jaxpr: Any) -> int | None:
    """How many marked numbers a call computes, or None if that depends on its inputs."""
    total = 0
    for equation in jaxpr.eqns:
        count = _fixed_count_of(equation)
        if count is None:
            return None
        total += count
    return total


def is_countable(jaxpr: Any) -> bool:
    """Whether `counted_call` can follow it. It cannot look into a linear solve, say."""
    return all(
        equation.primitive.name in _RULES or _fixed_count_of(equation) is not None
        for equation in jaxprs.equations(jaxpr)
    )


def counted_call(closed: Any, args: Sequence[Any]) -> tuple[list[Any], Array]:
    """The results of a jaxpr, and how many marked numbers it computed on the way."""
    counts = [jnp.zeros((), jnp.int32)]

    def evaluate(equation: Any, inputs: list[Any]) -> list[Any] | None:
        if (fixed := _fixed_count_of(equation)) is not None:
            if fixed:
                counts.append(jnp.int32(fixed))
            return None
        results, count = _RULES[equation.primitive.name](equation, inputs)
        counts.append(count)
        return results

    results = jaxprs.interpret(closed, args, evaluate)
    return results, sum(counts[1:], counts[0])


def _fixed_count_of(equation: Any) -> int | None:
    kind = equation.primitive.name
    if kind == "name" and equation.params["name"] == _MARK:
        return math.prod(equation.outvars[0].aval.shape)
    counts = [fixed_count(inner) for inner in jaxprs.called(equation)]
    if all(count == 0 for count in counts):
        return 0
    if kind == "while" or len(set(counts)) > 1 or counts[0] is None:
        return None
    return counts[0] * equation.params.get("length", 1)


def _while(equation: Any, inputs: list[Any]) -> tuple[list[Any], Array]:
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def tested(carry: list[Any], count: Array) -> tuple[Array, list[Any], Array]:
        (goes_on,), more = counted_call(params["cond_jaxpr"], inputs[:first] + carry)
        return goes_on, carry, count + more

    def body(loop: tuple[Array, list[Any], Array]) -> tuple[Array, list[Any], Array]:
        _, carry, count = loop
        carry, more = counted_call(params["body_jaxpr"], inputs[first:second] + carry)
        return tested(carry, count + more)

    start = tested(inputs[second:], jnp.zeros((), jnp.int32))
    _, results, count = jax.lax.while_loop(lambda loop: jnp.any(loop[0]), body, start)
    return results, count


def _cond(equation: Any, inputs: list[Any]) -> tuple[list[Any], Array]:
    index, *operands = inputs
    branches = [
        lambda branch=branch: counted_call(branch, operands)
        for branch in equation.params["branches"]
    ]
    return jax.lax.switch(index, branches)


def _scan(equation: Any, inputs: list[Any]) -> tuple[list[Any], Array]:
    (body,) = jaxprs.called(equation)
    results, counts = jaxprs.scanned(
        equation, lambda args: counted_call(body, args), inputs
    )
    return results, jnp.sum(counts, dtype=jnp.int32)


def _call(equation: Any, inputs: list[Any]) -> tuple[list[Any], Array]:
    """A function under `jit`, or one with a custom derivative."""
    (body,) = jaxprs.called(equation)
    return counted_call(body, inputs)


_RULES = {
    "while": _while,
    "cond": _cond,
    "scan": _scan,
    **dict.fromkeys(
        ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call"), _call
    ),
}
