"""The inertial step that every optimizer here shares. Only the momentum differs."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._optimizers import formulas
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaState
from optax_lydia._optimizers.sums import three_sums


@dataclasses.dataclass(frozen=True)
class Step:
    """One update in the making: a rule reads its sums, then calls a `finish` method.

    The trees hold the leaves that have a gradient, and `None` elsewhere. With the lead
    u = params - prev_params, the step is x_{k+1} - x_k = u - s g. So three sums over u
    and g give every scalar that a rule needs, before anything is written.
    """

    settings: Settings
    state: LydiaState
    size: Array  # s
    params: Any  # y_k
    prev: Any  # x_k
    gradient: Any  # g, with the weight decay, in float32 or wider
    update_dtypes: Any
    squared_lead: Array  # ‖u‖²
    lead_slope: Array  # ⟨g, u⟩
    squared_gradient: Array  # ‖g‖²

    @classmethod
    def begin(
        cls,
        settings: Settings,
        updates: optax.Updates,
        state: LydiaState,
        params: optax.Params | None,
    ) -> "Step":
        """Checks the arguments of `update`, reads the schedule and takes the sums."""
        if params is None:
            raise ValueError(
                "LYDIA needs the current params: call update(grads, state, params)."
            )
        grads = jax.tree.map(jnp.asarray, updates)
        params = _matching("params", params, grads)
        prev = _matching("state.prev_params", state.prev_params, grads)
        dtypes = jax.tree.map(trees.promote, grads, params)
        wide = jax.tree.map(lambda y, x: trees.promote(y, x, jnp.float32), params, prev)
        y, x, g = (
            jax.tree.map(jnp.astype, tree, wide) for tree in (params, prev, grads)
        )
        size = settings.step_size(state)
        decay, decayed = jnp.asarray(settings.weight_decay, float), settings.decayed(y)
        # g + λy in two spellings, so that XLA does not store it. See `sums`.
        summed = _with_decay(g, jnp.subtract, -decay, decayed)
        g = _with_decay(g, jnp.add, decay, decayed)
        sums = three_sums(y, x, summed, size.dtype)
        return cls(settings, state, size, params, prev, g, dtypes, *sums)

    def from_rest(self, coast: Array | None = None) -> "Step":
        """This step, but the first one leaves from x_0 = params, and not from x_{-1}.

        Algorithm 1 has m_0 = 0. For another rule, `coast` is its m_0.
        """
        first = self.state.count == 0
        gradient = self.gradient
        if coast is None:
            coast = jnp.zeros_like(self.size)
        else:
            # The first gradient is taken at x_0, so m_0 (x_0 - x_{-1}) joins it.
            push = jnp.where(first, coast * formulas.mass(self.size), 0)
            gradient = trees.add_scaled(gradient, -push, self._lead())
        # A `where` would make the new prev_params read y_k at every step. The sums go
        # through the `cond` too, so that XLA has taken them before it overwrites prev.
        prev, squared_lead, lead_slope = jax.lax.cond(
            first,
            _first_step,
            _later_step,
            (self.prev, self.squared_lead, self.lead_slope),
            self.params,
            coast,
        )
        return dataclasses.replace(
            self,
            prev=prev,
            gradient=gradient,
            squared_lead=squared_lead,
            lead_slope=lead_slope,
        )

    @property
    def slope(self) -> Array:
        """⟨g, x_{k+1} - x_k⟩."""
        return self.lead_slope - self.size * self.squared_gradient

    @property
    def squared_step(self) -> Array:
        """‖x_{k+1} - x_k‖²."""
        expanded = self.squared_lead - self.size * (self.lead_slope + self.slope)
        return jnp.maximum(expanded, 0)

    def penalty(self, point: Any) -> Array:
        """(λ/2)‖x‖², the weight decay's part of the loss."""
        decay = jnp.asarray(self.settings.weight_decay, self.size.dtype)
        squared_norm = trees.squared_norm(self.settings.decayed(point))
        return 0.5 * decay * squared_norm.astype(decay.dtype)

    def next_iterate(self) -> Any:
        """x_{k+1} = y_k - s g."""
        return trees.add_scaled(self._wide(self.params), -self.size, self.gradient)

    def finish_nesterov(self, momentum: Array) -> tuple[optax.Updates, Any]:
        """The updates that lead to y_{k+1}, and x_{k+1}."""
        updates = self._updates(momentum, (1 + momentum) * self.size)
        ahead = optax.apply_updates(self.params, updates)
        ahead = jax.tree.map(_as_written, ahead, self.gradient)
        if _dtypes(self.params) == _dtypes(self.prev):
            # y_{k+1} - x_k is (1 + m) steps. If x_{k+1} does not read y_k, XLA can
            # write both donated buffers in place, one after the other.
            span = optax.tree.sub(ahead, self._wide(self.prev))
            return updates, trees.add_scaled(ahead, -momentum / (1 + momentum), span)
        # A wider state keeps the whole velocity, even where y_{k+1} rounds back to y_k.
        step = trees.add_scaled(self._lead(), -self.size, self.gradient)
        return updates, trees.add_scaled(ahead, -momentum, step)

    def finish_heavy_ball(self, momentum: Array) -> tuple[optax.Updates, Any]:
        """The updates that lead to x_{k+1}, and x_k."""
        return self._updates(momentum, self.size), self.params

    def next_state(
        self, prev: Any, initial_energy: Array, energy: Array, momentum: Array
    ) -> LydiaState:
        """The state after this update, with the types of the state before it."""
        return self.state._replace(
            count=optax.safe_increment(self.state.count),
            prev_params=fill(prev, self.state.prev_params),
            E0=initial_energy,
            energy=energy,
            momentum=momentum,
        )

    def _updates(self, momentum: Array, size: Array) -> optax.Updates:
        pushed = trees.scaled(momentum, self._lead())
        updates = trees.add_scaled(pushed, -size, self.gradient)
        return jax.tree.map(jnp.astype, updates, self.update_dtypes)

    def _lead(self) -> Any:
        return optax.tree.sub(self._wide(self.params), self._wide(self.prev))

    def _wide(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf, g: leaf.astype(g.dtype), tree, self.gradient)


def fill(partial: Any, whole: Any) -> Any:
    """`whole`, with the leaves that `partial` has put in its place and dtype."""
    return jax.tree.map(
        lambda new, old: old if new is None else new.astype(jnp.result_type(old)),
        partial,
        whole,
        is_leaf=_is_none,
    )


def _matching(name: str, tree: Any, updates: Any) -> Any:
    """The leaves of `tree` that have a gradient."""
    try:
        tree = jax.tree.map(
            lambda g, leaf: None if g is None else jnp.asarray(leaf),
            updates,
            tree,
            is_leaf=_is_none,
        )
        chex.assert_trees_all_equal_shapes(updates, tree)
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(
            f"The gradients and {name} do not match in tree structure or shape. Pass "
            f"the same tree to init, to jax.grad and to update. {error}"
        ) from None
    return tree


def _with_decay(gradient: Any, join: Any, decay: Array, decayed: Any) -> Any:
    return jax.tree.map(
        lambda y, g: g if y is None else jax.tree.map(join, g, trees.scaled(decay, y)),
        decayed,
        gradient,
        is_leaf=_is_none,
    )


def _is_none(node: Any) -> bool:
    return node is None


def _as_written(leaf: Array, wide: Array) -> Array:
    """Widens `leaf` and keeps its rounding. XLA would drop a cast down and up again."""
    if leaf.dtype == wide.dtype:
        return leaf
    return jax.lax.optimization_barrier(leaf).astype(wide.dtype)


def _dtypes(tree: Any) -> list[jnp.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]


# Branches at module level, so that a loop without jit compiles its `cond` only once.
def _first_step(lead: Any, params: Any, coast: Array) -> Any:
    prev, squared_lead, lead_slope = lead
    return (
        optax.tree.cast_like(params, prev),
        coast**2 * squared_lead,
        coast * lead_slope,
    )


def _later_step(lead: Any, params: Any, coast: Array) -> Any:
    return lead
