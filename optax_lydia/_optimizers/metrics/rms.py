"""Adam's preconditioner: one over the root of the running mean of g².

It equals `optax.scale_by_rms(b2, eps, eps_in_sqrt=False, bias_correction=True)`. Ours
can be applied again without learning, and has a finite derivative at a zero gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import safe, trees
from optax_lydia._base.checks import check_number, is_concrete
from optax_lydia._optimizers.state import RmsState


class Rms(NamedTuple):
    """The settings of the preconditioner."""

    b2: ArrayLike
    eps: ArrayLike

    def check(self) -> None:
        """Refuses the concrete values that cannot work."""
        check_number("b2", self.b2, least=0)
        check_number("eps", self.eps, least=0)
        if is_concrete(self.b2) and np.asarray(self.b2) >= 1:
            raise ValueError(
                f"b2 must be under 1, but is {self.b2}. Try 0.99. If inject_hyperparams "
                "has rounded it to the weights' dtype, set hyperparam_dtype=jnp.float32."
            )

    def init(self, params: optax.Params) -> RmsState:
        """Returns a state of zeros. Squares of float16 are kept in bfloat16, for its range."""

        def zeros(leaf: Array) -> Array:
            dtype = jnp.finfo(leaf.dtype).dtype
            return jnp.zeros_like(leaf, jnp.bfloat16 if dtype == jnp.float16 else dtype)

        weight = jnp.zeros((), trees.scalar_dtype(params))
        return RmsState(weight, jax.tree.map(zeros, params))

    @property
    def _rate(self) -> ArrayLike:
        """1 - b2, but never 0, with which a mean would learn nothing.

        `inject_hyperparams` casts b2 to the parameters' dtype, and in bfloat16 0.999 is 1.
        """
        if is_concrete(self.b2):
            return 1 - self.b2
        rate = 1.0 - jnp.asarray(self.b2)
        return jnp.maximum(rate, float(jnp.finfo(rate.dtype).epsneg))

    def mean(self, old: Array, new: ArrayLike) -> Array:
        """Returns the running mean after one more value."""
        rate = jnp.asarray(self._rate, old.dtype)
        return old + rate * (jnp.asarray(new, old.dtype) - old)

    def learn(self, grads: optax.Updates, state: RmsState) -> RmsState:
        """Takes one more gradient into the mean."""
        nu = jax.tree.map(
            lambda v, g: self.mean(v, jnp.real(jnp.conj(g) * g)), state.nu, grads
        )
        return RmsState(self.mean(state.weight, 1), nu)

    def apply(self, grads: optax.Updates, state: RmsState) -> optax.Updates:
        """Returns g / (√(nu / weight) + eps), with one root and one division for each entry."""
        root = jnp.sqrt(state.weight)
        eps = jnp.asarray(self.eps, root.dtype) * root
        return jax.tree.map(lambda g, nu: _scale(g, nu, root, eps), grads, state.nu)

    def transformation(self) -> optax.GradientTransformation:
        """Returns `learn` followed by `apply`, as an Optax transformation."""

        def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, RmsState]:
            state = self.learn(grads, state)
            return self.apply(grads, state), state

        return optax.GradientTransformation(self.init, update)


@jax.jit  # Leaves of one shape are traced and lowered once.
def _scale(g: Array, nu: Array, root: Array, eps: Array) -> Array:
    limits = jnp.finfo(g.dtype)
    # Under this, a gradient's square underflows. It also guards against 0 / 0.
    floor = jnp.maximum(eps.astype(limits.dtype), float(limits.tiny) ** 0.5)
    size = safe.sqrt(nu.astype(limits.dtype)) + floor
    # XLA stores a quotient that several sums read, but not a product.
    return root.astype(g.dtype) * safe.divide(g, size.astype(g.dtype))
