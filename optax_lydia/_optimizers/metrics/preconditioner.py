"""A preconditioner as the optimizers call it: in float32 or wider, on the tree it knows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers import boundary


class Preconditioner(NamedTuple):
    """P. `reapply(g, state)` gives P g again, if that is cheaper than to store it.

    In the methods, `kept` is a tree of the optimizer's state that is shaped and placed
    like the parameters. The gradients may lack some of its leaves.
    """

    transformation: optax.GradientTransformation
    reapply: Callable[[Any, Any], Any] | None = None
    rotates: bool = False  # Then its update takes `is_held_back`.

    @classmethod
    def of_user(cls, preconditioner: Any) -> "Preconditioner":
        """Refuses what is no transformation."""
        if not isinstance(preconditioner, optax.GradientTransformation):
            raise TypeError(
                "preconditioner must be an Optax transformation, such as "
                f"optax.scale_by_rms(), but is a {type(preconditioner).__name__}."
            )
        return cls(preconditioner)

    def init(self, start: Any) -> optax.OptState:
        """Returns the first state. The preconditioner gets copies, which it may keep."""
        return self.transformation.init(jax.tree.map(jnp.copy, _trained(start)))

    def update(
        self, g: Any, state: optax.OptState, params: Any, kept: Any, **extra_args: Any
    ) -> tuple[Any, optax.OptState]:
        """Returns P g and the next state."""
        wide = jax.tree.map(
            lambda a: trees.widen(jnp.asarray(a)) if trees.is_floating(a) else a, state
        )
        u, new = optax.with_extra_args_support(self.transformation).update(
            _whole(g, kept),
            wide,
            None if params is None else _whole(params, kept),
            **extra_args,
        )
        new = jax.tree.map(_stored_like, new, state)
        return (self.again(g, new, kept) if self.reapply else _active(u, g)), new

    def again(self, g: Any, state: optax.OptState, kept: Any) -> Any:
        """Returns P g once more, by `reapply`."""
        assert self.reapply is not None
        return _active(self.reapply(_whole(g, kept), state), g)


def _whole(tree: Any, kept: Any) -> Any:
    trained = _trained(kept)
    return meshes.placed_like(trees.widen(boundary.padded(tree, trained)), trained)


def _active(u: Any, g: Any) -> Any:
    return meshes.placed_like(boundary.matching("the preconditioner's result", u, g), g)


def _trained(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if trees.is_floating(leaf) else None, tree)


def _stored_like(new: Any, old: Any) -> Any:
    return jnp.asarray(new, jnp.result_type(old)) if trees.is_floating(old) else new
