"""Users' functions as they are now, and compiled code that is reused when that is safe.

`jax.jit` knows a function by its identity. So it misses a global or an attribute that has
changed, and keeps what the function closes over. Every entry point instead calls `trace`
on each call, and hands the result to `compiled`, which knows it by what it computes.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from optax_lydia._base import jaxprs, trees

_KEPT_PROGRAMS = 64


@dataclasses.dataclass(frozen=True)
class _Program:
    signature: Hashable
    result: Any  # the structure of what it returns
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function for arguments of one type. Its leaves are the arrays that it closes over.

    So it passes through `jit`, and derivatives reach those arrays.
    """

    captured: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        inputs = (*self.captured, *jax.tree.leaves(args))
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        # A constant or an argument that is passed through may be a Python or NumPy value.
        return jax.tree.unflatten(self.program.result, map(jnp.asarray, leaves))

    @property
    def types(self) -> Any:
        """The types of the result, to trace another function with."""
        avals = (atom.aval for atom in self.program.jaxpr.outvars)
        return jax.tree.unflatten(self.program.result, avals)

    @property
    def returns(self) -> Any:
        """The shapes and dtypes of the result."""
        return jax.tree.map(
            lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype), self.types
        )


def trace(fn: Callable[..., Any], *example: Any, differentiated: bool = True) -> Traced:
    """What `fn` computes at this moment, for arguments like these.

    If it will be `differentiated`, its custom derivative rules count as a part of it.
    """
    # A new function each time, because JAX would remember `fn` itself.
    closed, result = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(
        *example
    )
    jaxpr, captured = jaxprs.opened(closed)
    signature = jaxprs.signature(jaxpr)
    if differentiated and jaxprs.has_rules(jaxpr):
        signature = (signature, _signature_of_derivative(jaxpr))
    return Traced(captured, _Program(signature, jax.tree.structure(result), jaxpr))


def compiled(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`fn(*args)` under `jax.jit(**options)`, for a function of ours that never changes."""
    leaves, structure = jax.tree.flatten(args)
    return _jitted(fn, structure, _Options(options))(*leaves)


def executable(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """What `compiled` runs for these arguments, to ask about its memory."""
    leaves, structure = jax.tree.flatten(args)
    return _jitted(fn, structure, _Options(options)).lower(*leaves).compile()


class _Options(dict[str, Any]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _jitted(fn: Callable[..., Any], structure: Any, options: _Options) -> Any:
    """JAX drops its own entries for a function once this cache lets go of it."""

    def flat(*leaves: Any) -> Any:
        return fn(*jax.tree.unflatten(structure, leaves))

    flat.__name__ = fn.__name__
    return jax.jit(flat, **options)


def _signature_of_derivative(jaxpr: Any) -> Hashable:
    def pull_back(*inputs: Any) -> Any:
        moving, others = trees.split(list(inputs), trees.is_floating)

        def outputs(moving: Any) -> Any:
            results = jax.core.eval_jaxpr(jaxpr, (), *trees.merge(moving, others))
            return list(filter(trees.is_floating, results))

        results, transpose = jax.vjp(outputs, moving)
        return transpose(results)

    try:
        closed = jax.make_jaxpr(pull_back)(*(atom.aval for atom in jaxpr.invars))
    except Exception:  # Some input has no derivative. Whoever needs it will be told.
        return object()
    return jaxprs.signature(closed)
