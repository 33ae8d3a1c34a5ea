"""Users' functions as they are now, and compiled code that is reused when that is safe.

`jax.jit` knows a function by its identity. So it misses a global or an attribute that has
changed, and keeps what the function closes over. Every entry point instead calls `trace`
on each call, and hands the result to `compiled`, which knows it by what it computes.

That is told from its jaxpr. A digest of the lowered module, which `--resume` uses, would
make a repeated `minimize` several times as slow.

A signature covers a function's results, and if it is `differentiated` its gradient. It
cannot cover custom derivative rules to every order. So code that has such rules is only
reused where no caller can differentiate it: see `hides_rules`.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from optax_lydia._base import counting, jaxprs, signatures, trees

# Each architecture of a sweep takes several, and needs them again after every rung.
_KEPT_PROGRAMS = 256


@dataclasses.dataclass(frozen=True)
class _Computation:
    signature: Hashable
    result: Any  # the structure of what it returns
    jaxpr: Any = dataclasses.field(compare=False)
    has_rules: bool = dataclasses.field(compare=False)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.signature, self.result))

    def __hash__(self) -> int:
        return self._hash


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function for arguments of one type. Its leaves are the arrays that it closes over.

    So it passes through `jit`, and derivatives reach those arrays.
    """

    captured: list[Any]
    program: _Computation = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        inputs = (*self.captured, *jax.tree.leaves(args))
        leaves = jax.core.eval_jaxpr(self.program.jaxpr, (), *inputs)
        # A constant or an argument that is passed through may be a Python or NumPy value.
        return jax.tree.unflatten(self.program.result, map(jnp.asarray, leaves))

    def counted(self, *args: Any) -> tuple[Any, jax.Array]:
        """The result, and how often the call reached a value with a `counting.mark`."""
        inputs = [*self.captured, *jax.tree.leaves(args)]
        leaves, count = counting.counted_call(self.program.jaxpr, inputs)
        return jax.tree.unflatten(self.program.result, map(jnp.asarray, leaves)), count

    @property
    def bytes_written(self) -> int:
        """A rough measure of the work of one call."""
        return jaxprs.bytes_written(self.program.jaxpr)

    @property
    def types(self) -> Any:
        """The types of the result, to trace another function with."""
        types = jaxprs.result_types(self.program.jaxpr)
        return jax.tree.unflatten(self.program.result, types)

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
    if any(isinstance(a, jax.Ref) for a in (*captured, *jaxprs.inner_constants(jaxpr))):
        raise TypeError(
            "The function closes over a jax.new_ref, which many runs cannot share. Read "
            "it beforehand, as ref[...], and use that array. For a state that training "
            "changes, use Problem(has_state=True)."
        )
    signature = signatures.signature(jaxpr)
    has_rules = jaxprs.uses(jaxpr, jaxprs.RULES)
    if differentiated and has_rules:
        signature = (signature, _signature_of_derivative(jaxpr))
    program = _Computation(
        signature=signature,
        result=jax.tree.structure(result),
        jaxpr=jaxpr,
        has_rules=has_rules,
    )
    return Traced(captured, program)


def hides_rules(*args: Any) -> bool:
    """Whether a caller may differentiate custom rules that are among these arguments."""
    nodes = jax.tree.leaves(args, is_leaf=_is_traced)
    return any(_is_traced(node) and node.program.has_rules for node in nodes) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)
    )


def incomparable(tree: Any) -> Any:
    """`tree`, with functions that equal no others, so that all caches miss."""

    def anew(node: Any) -> Any:
        if not _is_traced(node):
            return node
        program = dataclasses.replace(node.program, signature=object())
        return Traced(node.captured, program)

    return jax.tree.map(anew, tree, is_leaf=_is_traced)


def random_settings() -> dict[str, str]:
    """The settings of JAX that decide which numbers a key gives."""
    values = jax.config.values
    return {name: str(values[name]) for name in _random_names(tuple(values))}


@functools.cache
def _random_names(names: tuple[str, ...]) -> list[str]:
    pattern = re.compile("default_prng|threefry_partitionable|seed_offset")
    return sorted(filter(pattern.search, names))


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def compiled(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`fn(*args)` under `jax.jit(**options)`, for a function of ours that never changes."""
    return jitted(fn, *args, **options)(*jax.tree.leaves(args))


def jitted(fn: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The jitted function that `compiled` calls. It takes the leaves of such `args`."""
    return _jitted(
        fn,
        jax.tree.structure(args),
        trees.HashableDict(options),
        trees.HashableDict(random_settings()),
    )


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _jitted(fn: Callable[..., Any], structure: Any, options: Any, settings: Any) -> Any:
    """JAX drops its own entries for a function once this cache lets go of it.

    Its own cache knows the other settings, but not all those of random numbers.
    """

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
        closed = jax.make_jaxpr(pull_back)(*jaxprs.argument_types(jaxpr))
    except Exception:  # Some input has no derivative. Whoever needs it will be told.
        return object()
    return signatures.signature(closed)
