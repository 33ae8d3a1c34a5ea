"""Functions as pytrees, so that derivatives can reach what they close over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function, whose leaves are the arrays that it closes over."""

    captured: list[Any]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    result: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fn: Callable[..., Any], *example: Any) -> "Closure":
        """Traces `fn` for arguments like these."""
        traced, result = jax.make_jaxpr(fn, return_shape=True)(*example)
        return cls(list(traced.consts), traced.jaxpr, jax.tree.structure(result))

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.result, leaves)
