"""The arguments of `update`, lined up leaf by leaf, and the results in the caller's form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers import boundary, traffic
from optax_lydia._optimizers.state import LydiaState


class Arguments(NamedTuple):
    """What `update` was given. The first three have None where there is no gradient."""

    previous: Any  # x_{k-1}
    y: Any
    g: Any
    updates: optax.Updates  # as the caller gave them
    params: optax.Params  # likewise
    positions: np.ndarray  # of the leaves with a gradient, among those of the state

    def widened(self) -> tuple[Any, Any]:
        """Returns y_k and the gradient in float32 or wider, to compute with."""

        def widen(leaf: Array, previous: Array, y: Array) -> Array:
            return leaf.astype(trees.promote(previous, y, jnp.float32))

        y = jax.tree.map(widen, self.y, self.previous, self.y)
        g = jax.tree.map(widen, self.g, self.previous, self.y)
        return y, g

    def unshared(self, other: Any = None) -> tuple["Arguments", Any]:
        """Returns these arguments and `other`, passed through `traffic.unshared`."""
        previous, y, g, other = traffic.unshared((self.previous, self.y, self.g, other))
        return self._replace(previous=previous, y=y, g=g), other

    def as_updates(self, change: Any) -> optax.Updates:
        """Returns a change of y with the leaves and dtypes that Optax's optimizers give."""
        narrow = boundary.narrowed(change, self.g, self.y)
        return boundary.with_zeros_for_integers(narrow, self.updates, self.params)

    def as_stored(self, x: Any, stored: optax.Params) -> optax.Params:
        """Returns x_k in the form of `stored`. A leaf without a gradient is at rest."""
        whole = boundary.fill(x, boundary.shown(self.params, stored), cast=False)
        return meshes.placed_like(boundary.fill(whole, stored), stored)


def align(
    updates: optax.Updates, state: LydiaState, params: optax.Params | None
) -> Arguments:
    """Checks the arguments of `update`, and returns them lined up in their own dtypes."""
    g, y = boundary.with_params(updates, params)
    previous = boundary.matching("state.prev_params", state.prev_params, g)
    stored = jax.tree.leaves_with_path(state.prev_params)
    has_gradient = dict(jax.tree.leaves_with_path(g))
    return Arguments(
        previous=meshes.placed_like(previous, y),
        y=y,
        g=g,
        updates=updates,
        params=params,
        positions=np.flatnonzero([path in has_gradient for path, _ in stored]),
    )
