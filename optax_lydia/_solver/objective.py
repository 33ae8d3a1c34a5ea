"""What the solver minimizes, as functions of its one vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import branching
from optax_lydia._base.separable import Separable, clip
from optax_lydia._solver.vectors import Flattening

# Where the gradient is NaN it is read at these offsets from x in turn, in units of ε.
_OFFSETS = (0, 4, -4)


class Point(NamedTuple):
    """A point where the smooth part has been evaluated."""

    x: Array
    value: Array
    gradient: Array
    calls: Array  # of the user's function, to get these

    @property
    def is_finite(self) -> Array:
        """Whether the point lies inside the function's domain."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Objective(NamedTuple):
    """The user's loss, with an open term, an opaque `prox` or neither. It is a pytree.

    An open term is a `Separable` of vectors, whose value and active set are known.
    """

    flattening: Flattening
    loss: Callable[[Any], Array]
    term: Separable | None
    prox: Callable[[Any, Array], Any] | None

    def smooth(self, x: Array) -> Array:
        """The loss, without any term that a proximal operator stands for."""
        return self.loss(self.flattening.tree(x)).astype(x.dtype)

    def evaluate(self, x: Array) -> Point:
        """The loss and its gradient. A NaN in the gradient is read just beside x.

        That mends 0/0, as `xlogy` has it on a bound, and `norm` at 0.
        """
        eps = jnp.finfo(x.dtype).eps

        def is_wanted(point: Point) -> Array:
            broken = jnp.isfinite(point.value) & jnp.isnan(point.gradient).any()
            return broken & (point.calls < len(_OFFSETS))

        # One loop for x and both of its sides, so that the loss is compiled once.
        def look(old: Point) -> Point:
            first, missing = old.calls == 0, jnp.isnan(old.gradient)
            side = jnp.array(_OFFSETS, x.dtype).at[old.calls].get(mode="clip")
            near = jnp.where(missing, x + side * eps * jnp.maximum(jnp.abs(x), eps), x)
            value, gradient = jax.value_and_grad(self.smooth)(near)
            usable = missing & is_wanted(old) & (first | jnp.isfinite(value))
            return Point(
                x=x,
                value=jnp.where(first, value, old.value),
                gradient=jnp.where(usable, gradient, old.gradient),
                calls=old.calls + is_wanted(old).astype(jnp.int32),
            )

        unknown = Point(
            x=x,
            value=jnp.zeros((), x.dtype),
            gradient=jnp.full_like(x, jnp.nan),
            calls=jnp.int32(0),
        )
        return jax.lax.while_loop(
            lambda p: branching.anywhere(is_wanted(p)), look, unknown
        )

    def project(self, x: Array, size: Array) -> Array:
        """The proximal operator of whichever term there is."""
        if self.prox is not None:
            return self.flattening.vector(self.prox(self.flattening.tree(x), size))
        return x if self.term is None else self.term(x, size)

    def penalty(self, x: Array) -> Array:
        """The open term's value at a feasible point."""
        total, term = jnp.zeros_like(x), self.term or Separable()
        if term.l1 is not None:
            total += term.l1 * jnp.abs(x)
        if term.l2 is not None:
            total += term.l2 / 2 * x * x
        return jnp.sum(total)

    def merit(self, point: Point) -> Array:
        """The loss, plus the open term."""
        return point.value + self.penalty(point.x)

    def slope(self, point: Point, size: Array) -> tuple[Array, Array]:
        """`steepest`, or under a `prox` the gradient mapping at this step size."""
        if self.prox is None:
            return self.steepest(point.x, point.gradient)
        # In this form, a gradient too small to move x is not lost.
        moved = point.x - size * point.gradient
        pull = (moved - self.project(moved, size)) / size
        return point.gradient + pull, jnp.ones_like(point.x, bool)

    def change(self, old: Point, new: Point, free: Array, size: Array) -> Array:
        """Of the slope of the free entries, as if the open term had no kinks."""
        if self.prox is not None:
            return self.slope(new, size)[0] - self.slope(old, size)[0]
        y = new.gradient - old.gradient
        if self.term is not None and self.term.l2 is not None:
            y += self.term.l2 * (new.x - old.x)
        return jnp.where(free, y, 0)

    def steepest(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The shortest subgradient under the open term, and which entries are free."""
        free, term = jnp.ones_like(x, bool), self.term or Separable()
        if term.l2 is not None:
            gradient += term.l2 * x
        if term.l1 is not None:
            free = (x != 0) | ~(jnp.abs(gradient) < term.l1)
            gradient += term.l1 * jnp.where(x == 0, -jnp.sign(gradient), jnp.sign(x))
        if term.lower is not None:
            held_down, held_up = gradient > 0, gradient < 0
            free = ~(((x <= term.lower) & held_down) | ((x >= term.upper) & held_up))
        return jnp.where(free, gradient, 0), free

    def on_face(self, trial: Array, x: Array, steepest: Array) -> Array:
        """`trial`, clipped to the box or to the orthant where the term is smooth."""
        term = self.term or Separable()
        if term.l1 is not None:
            side = jnp.where(x == 0, -jnp.sign(steepest), jnp.sign(x))
            trial = jnp.where((side * trial <= 0) & (term.l1 > 0), 0, trial)
        return self.in_box(trial)

    def in_box(self, x: Array) -> Array:
        """x, clipped to the open term's bounds."""
        term = self.term or Separable()
        return x if term.lower is None else clip(x, term.lower, term.upper)
