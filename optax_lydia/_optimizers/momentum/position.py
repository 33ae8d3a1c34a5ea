"""The inertial step that every optimizer here shares. Only the momentum differs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import meshes, trees
from optax_lydia._optimizers import boundary, traffic
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaState, is_fresh


@dataclasses.dataclass(frozen=True)
class Step:
    """One update in the making:

        x_{k+1} = y_k - s u         y_{k+1} = x_{k+1} + m (x_{k+1} - x_k)

    An optimizer begins it, gives it a direction u, gets m from its sums, and finishes.
    With the lead l = y_k - x_k, the step is l - s u, so all sums are known before
    anything is written. The trees hold the leaves that have a gradient, in float32 or
    wider, and `None` elsewhere.
    """

    settings: Settings
    state: LydiaState
    size: Array  # s
    given: Any  # the gradients and the parameters, as they came
    params: Any  # y_k
    prev: Any  # x_k
    gradient: Any  # g, in the dtypes that it came in
    direction: Any  # u; g until it is given another

    @classmethod
    def begin(
        cls,
        settings: Settings,
        updates: optax.Updates,
        state: LydiaState,
        params: optax.Params | None,
    ) -> "Step":
        """Checks the arguments of `update`, and reads the schedule."""
        g, y = boundary.with_params(updates, params)
        x = boundary.matching("state.prev_params", state.prev_params, g)
        x = meshes.placed_like(x, y)
        size = settings.step_size(state.count, state.E0.dtype)
        wide = jax.tree.map(lambda y, x: trees.promote(y, x, jnp.float32), y, x)
        u = jax.tree.map(jnp.astype, g, wide)
        return cls(
            settings=settings,
            state=state,
            size=size,
            given=(updates, params),
            params=y,
            prev=x,
            gradient=g,
            direction=u,
        )

    def from_rest(self, *sums: Array) -> tuple["Step", tuple[Array, ...]]:
        """This step, but the first one leaves from x_0 = params, and not from x_{-1}.

        Sums that have read x_{-1} pass through, so that they are taken beforehand.
        """
        here = optax.tree.cast_like(self.params, self.prev)
        first = is_fresh(self.state)
        prev, sums = traffic.unless_first(first, (self.prev, sums), (here, sums))
        return dataclasses.replace(self, prev=prev), sums

    def along(self, direction: Any) -> "Step":
        """This step, with another u."""
        direction = optax.tree.cast_like(direction, self.direction)
        return dataclasses.replace(self, direction=direction)

    def with_decay(self) -> "Step":
        """This step, with u + λ y_k for u."""
        return self.along(self.settings.plus_decay(self.direction, self.params))

    def for_sums(self, *extra: Any) -> tuple[Any, ...]:
        """This step along g and `extra` once more, to take sums over."""
        y, x, g, *extra_again = traffic.unshared(
            (self.params, self.prev, self.gradient, *extra)
        )
        return dataclasses.replace(self, params=y, prev=x).along(g), *extra_again

    def inner_products(self, *pairs: tuple[Any, Any]) -> list[Array]:
        """One sum for each pair of trees, in the dtype of the state's scalars."""
        return traffic.inner_products(pairs, self.size.dtype)

    def sums(self) -> formulas.Sums:
        """What a rule reads of this step, in the plain metric."""
        squared_lead, lead_slope, squared_gradient = self.lead_sums()
        return formulas.sums_ahead(
            squared_lead, lead_slope, squared_gradient, self.size
        )

    def lead_sums(self) -> list[Array]:
        """‖l‖², ⟨u, l⟩ and ‖u‖²."""
        lead, u = self.lead(), self.direction
        return self.inner_products((lead, lead), (u, lead), (u, u))

    def lead(self) -> Any:
        """l = y_k - x_k."""
        return optax.tree.sub(self._wide(self.params), self._wide(self.prev))

    def next_iterate(self) -> Any:
        """y_k - s u."""
        return trees.add_scaled(self._wide(self.params), -self.size, self.direction)

    def among_all(self, point: Any) -> Any:
        """`params` as it came, with the leaves of `point` in their places and dtypes."""
        return boundary.fill(point, self.given[1])

    def projected(self, prox: Callable[[Any, Any], Any]) -> tuple["Step", Any]:
        """This step along the gradient mapping, and x_{k+1} = prox(y_k - s u, s)."""
        moved = boundary.fill(self.next_iterate(), self.given[1], cast=False)
        point = boundary.matching(
            "the result of prox", prox(moved, self.size), self.params
        )
        point = self._wide(point)
        force = optax.tree.sub(self._wide(self.params), point)
        return self.along(trees.scaled(formulas.mass(self.size), force)), point

    def finish_nesterov(self, momentum: Array) -> tuple[optax.Updates, Any]:
        """The updates that lead to y_{k+1}, and x_{k+1}."""
        updates = self._updates(momentum, (1 + momentum) * self.size)
        ahead = jax.tree.map(
            lambda y, u: traffic.as_written(y, u.dtype),
            optax.apply_updates(self.params, updates),
            self.direction,
        )
        if _dtypes(self.params) == _dtypes(self.prev):
            point = traffic.iterate_behind(ahead, self._wide(self.prev), momentum)
        else:
            # A wider state keeps the whole velocity, even where y_{k+1} rounds to y_k.
            step = trees.add_scaled(self.lead(), -self.size, self.direction)
            point = trees.add_scaled(ahead, -momentum, step)
        return self._complete(updates), point

    def finish_at(self, point: Any, momentum: Array) -> tuple[optax.Updates, Any]:
        """The same for an x_{k+1} that is given, and must be stored as it is."""
        step = optax.tree.sub(point, self._wide(self.prev))
        moved = optax.tree.sub(point, self._wide(self.params))
        updates = self._narrow(trees.add_scaled(moved, momentum, step))
        return self._complete(updates), point

    def finish_heavy_ball(self, momentum: Array) -> tuple[optax.Updates, Any]:
        """The updates that lead to x_{k+1}, and x_k."""
        return self._complete(self._updates(momentum, self.size)), self.params

    def next_state(
        self, prev: Any, initial_energy: Array, energy: Array, momentum: Array
    ) -> LydiaState:
        """The state after this update, with the types of the state before it."""
        stored = self.state.prev_params
        return self.state._replace(
            count=optax.safe_increment(self.state.count),
            prev_params=meshes.placed_like(boundary.fill(prev, stored), stored),
            E0=initial_energy,
            energy=energy,
            momentum=momentum,
        )

    def _updates(self, momentum: Array, size: Array) -> optax.Updates:
        pushed = trees.scaled(momentum, self.lead())
        return self._narrow(trees.add_scaled(pushed, -size, self.direction))

    def _narrow(self, updates: Any) -> Any:
        return boundary.narrowed(
            updates, boundary.differentiable(self.given[0]), self.params
        )

    def _complete(self, updates: Any) -> optax.Updates:
        return boundary.with_zeros_for_integers(updates, *self.given)

    def _wide(self, tree: Any) -> Any:
        return optax.tree.cast_like(tree, self.direction)


def _dtypes(tree: Any) -> list[jnp.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]
