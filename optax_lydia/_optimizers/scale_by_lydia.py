"""LYDIA's momentum alone, as part of a chain. It holds a velocity and no position."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import meshes, trees
from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import boundary, formulas, rules, settings, shards, traffic
from optax_lydia._optimizers.metrics.preconditioner import Preconditioner
from optax_lydia._optimizers.state import ScaleByLydiaState

_PLAIN = Preconditioner(optax.identity(), lambda g, state: g)


def scale_by_lydia(
    preconditioner: optax.GradientTransformation | None = None,
    *,
    max_momentum: ArrayLike = 1.0,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""LYDIA's momentum alone, to replace `optax.trace` or Adam's momentum in a chain.

    It needs neither `params` nor the learning rate, so any transformation may follow it,
    such as a schedule or a factor for each leaf. With u = P g, the velocity w, and
    K = ⟨w, P⁻¹ w⟩:

    .. math::

        \text{fall} &= ⟨g, w⟩ + ⟨g, u⟩ \\
        K &← \max(K + ⟨g, w⟩ + \text{fall}, 0) \\
        e &= (K + ⟨g, u⟩) / 2 \\
        D &← D + \max(\text{fall}, 0) \\
        m &= \min(1 - \sqrt{e / (D + e)}, \text{max_momentum}) \text{, or 0 if fall < 0} \\
        w &← m (w + u) \\
        K &← m^2 K \\
        \text{output} &= u + w

    That is the rule of `lydia_free` with the step size divided out. It is not in the
    paper, and its rate is measured, not proved. `eval_params` returns `params`.

    Args:
        preconditioner: P, as for `lydia_preconditioned`. The default is none.
        max_momentum: A cap on m, in [0, 1]. A game, such as a GAN, needs about 0.5.
        state_dtype: The dtype of the velocity, and of the tree that the preconditioner's
            `init` receives. By default it is that of the parameters.

    Returns:
        An Optax transformation. Its state shows the latest m as `momentum`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import scale_by_lydia
        >>> optimizer = optax.chain(scale_by_lydia(), optax.scale_by_learning_rate(0.1))
        >>> x = jnp.array(0.0)
        >>> state = optimizer.init(x)
        >>> for _ in range(30):
        ...     change, state = optimizer.update(jnp.sinh(x - 2.0), state)
        ...     x += change
        >>> print(f"{x:.3f}")
        2.000
    """
    P = _PLAIN if preconditioner is None else Preconditioner.of_user(preconditioner)
    check_number("max_momentum", max_momentum, least=0, most=1)
    settings.check_dtype(state_dtype)

    def init(params: optax.Params) -> ScaleByLydiaState:
        state = at_rest(params, state_dtype)
        return state._replace(metric=P.init(settings.trained(params, state_dtype)))

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ScaleByLydiaState]:
        g = boundary.differentiable(updates)
        seen = None if params is None else boundary.matching("params", params, g)
        direction, state = _update(P, max_momentum, g, state, seen, extra_args)
        direction = optax.tree.cast_like(direction, g)
        like = updates if params is None else params
        return boundary.with_zeros_for_integers(direction, updates, like), state

    return shards.transformation(init, update)


def at_rest(params: optax.Params, state_dtype: DTypeLike | None) -> ScaleByLydiaState:
    """Returns the first state, as yet without that of a preconditioner."""
    start = settings.trained(params, state_dtype)
    dtype = settings.scalar_dtype(params, start)
    scalars = (jnp.zeros((), dtype) for _ in range(4))
    return ScaleByLydiaState(optax.tree.zeros_like(start), optax.EmptyState(), *scalars)


def with_next_momentum(
    state: ScaleByLydiaState, along: Array, slope: Array, max_momentum: ArrayLike
) -> ScaleByLydiaState:
    """Returns the state with its next scalars, from `along` = ⟨g, w⟩ and `slope` = ⟨g, u⟩."""
    # The lead is -s w, and time is in units in which s = 1.
    one = jnp.ones_like(state.energy)
    sums = formulas.sums_ahead(formulas.Lead(state.squared_lead, -along, slope), one)
    initial, energy, momentum = rules.free(state, sums, one)
    momentum = jnp.minimum(momentum, jnp.asarray(max_momentum, one.dtype))
    return state._replace(
        squared_lead=formulas.squared_lead(momentum, sums),
        E0=initial,
        energy=energy,
        momentum=momentum,
    )


def _update(
    P: Preconditioner,
    max_momentum: ArrayLike,
    grads: Any,
    state: ScaleByLydiaState,
    params: Any,
    extra_args: dict[str, Any],
) -> tuple[Any, ScaleByLydiaState]:
    """Returns the output in float32 or wider, and the next state."""
    stored = state.velocity
    w = meshes.placed_like(boundary.matching("state.velocity", stored, grads), grads)
    wide = jax.tree.map(lambda g, w: trees.promote(g, w, jnp.float32), grads, w)

    def widened(tree: Any) -> Any:
        return jax.tree.map(jnp.astype, tree, wide)

    u, learned = P.update(widened(grads), state.metric, params, stored, **extra_args)

    def recomputed(other: Any) -> tuple[Any, Any, Any]:
        """Returns g, u and `other`, so that XLA stores no u that is cheap to compute again."""
        if P.reapply is None:
            g, other = traffic.unshared((grads, other))
            return widened(g), widened(u), other
        g, metric, other = traffic.unshared((grads, learned, other))
        return widened(g), widened(P.again(widened(g), metric, stored)), other

    g, u_again, w_again = recomputed(w)
    pairs = [(g, widened(w_again)), (g, u_again)]
    along, slope = map(jnp.sum, traffic.inner_products(pairs, state.energy.dtype))
    state = with_next_momentum(state, along, slope, max_momentum)
    _, u_again, momentum = recomputed(state.momentum)
    w = traffic.unshared(trees.scaled(momentum, optax.tree.add(widened(w), u_again)))
    velocity = meshes.placed_like(boundary.fill(w, stored), stored)
    state = state._replace(velocity=velocity, metric=learned)
    return optax.tree.add(widened(u), w), state
