"""All that decides what a problem's functions trace to, within one call of `sweep`."""

from collections.abc import Hashable
from typing import Any

import jax

from optax_lydia.problems import Problem


class _Identity:
    """An object that equals only itself. Holding it keeps its id from passing on."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def of(problem: Problem, traced: Any, fixed: Any) -> Hashable:
    """Equal for problems with the same function objects and arguments.

    Of the arrays in `traced` only the types count, and of the leaves in `fixed` the values.
    """
    functions = tuple(map(_Identity, (problem.fn, problem.init, problem.metrics)))
    arrays, structure = jax.tree.flatten(traced)
    values, places = jax.tree.flatten(fixed)
    return (
        (functions, bool(problem.takes_key), bool(problem.has_state)),
        (structure, tuple(map(jax.typeof, arrays))),
        (places, tuple(map(_of_value, values))),
    )


def _of_value(value: Any) -> Hashable:
    if type(value) in (bool, int, float, complex, str):
        return type(value).__name__, repr(value)
    return _Identity(value)
