"""LYDIA's momentum alone, as a link of a chain. It holds a velocity, and no position."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import meshes, trees
from optax_lydia._base.checks import check_number
from optax_lydia._optimizers import boundary, settings, traffic
from optax_lydia._optimizers.metrics.metric import Metric
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.momentum.lydia_free import free_scalars
from optax_lydia._optimizers.state import ScaleByLydiaState

_PLAIN = Metric(optax.identity(), lambda g, state: g)


def scale_by_lydia(
    preconditioner: optax.GradientTransformation | None = None,
    *,
    max_momentum: ArrayLike = 1.0,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Momentum from the run's own energy, in the place of `optax.trace` or of Adam's.

    It needs neither `params` nor the rate, so anything may follow it in a chain. With
    u = P g, the velocity w, and its squared norm K under P⁻¹::

        fall = ⟨g, w⟩ + ⟨g, u⟩              K ← max(K + ⟨g, w⟩ + fall, 0)
        e = (K + ⟨g, u⟩) / 2                D ← D + max(fall, 0)
        m = min(1 - √(e / (D + e)), max_momentum), or 0 if fall < 0
        w ← m (w + u)       K ← m² K        the output is u + w

    That is the rule of `lydia_free` with the step size divided out. It is not in the
    paper, and its rate is measured, not proved. `eval_params` returns `params`.

    Args:
        preconditioner: P, as for `lydia_preconditioned`. The default is none.
        max_momentum: A cap on m, in [0, 1]. A game, such as a GAN, needs about 0.5.
        state_dtype: The dtype of the velocity, which the preconditioner's `init` gets
            too. The default follows the parameters.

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
    metric = _PLAIN if preconditioner is None else Metric.of_user(preconditioner)
    rule = Velocity(metric, max_momentum, state_dtype)
    rule.check()

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ScaleByLydiaState]:
        g = boundary.differentiable(updates)
        seen = None if params is None else boundary.matching("params", params, g)
        direction, state, _ = rule.update(g, state, seen, None, extra_args)
        direction = optax.tree.cast_like(direction, g)
        like = updates if params is None else params
        return boundary.with_zeros_for_integers(direction, updates, like), state

    return optax.GradientTransformationExtraArgs(rule.init, update)


class Velocity(NamedTuple):
    """`scale_by_lydia`, with what `lydia_auto` needs of its insides."""

    metric: Metric
    max_momentum: ArrayLike
    state_dtype: DTypeLike | None

    def check(self) -> None:
        """Refuses the concrete values that cannot work."""
        check_number("max_momentum", self.max_momentum, least=0, most=1)
        settings.check_dtype(self.state_dtype)

    def init(self, params: optax.Params) -> ScaleByLydiaState:
        """At rest."""
        start, _ = trees.split(
            settings.copy(params, self.state_dtype), trees.is_floating
        )
        dtype = settings.scalar_dtype(params, start)
        return ScaleByLydiaState(
            optax.tree.zeros_like(start),
            self.metric.init(start),
            *(jnp.zeros((), dtype) for _ in range(4)),
        )

    def update(
        self,
        grads: Any,
        state: ScaleByLydiaState,
        params: Any,
        raw: Any,
        extra_args: dict[str, Any],
    ) -> tuple[Any, ScaleByLydiaState, Array]:
        """The output in float32 or wider, the next state, and ⟨raw, u⟩, or else ⟨g, u⟩."""
        stored, dtype = state.velocity, state.energy.dtype
        w = boundary.matching("state.velocity", stored, grads)
        w = meshes.placed_like(w, grads)
        wide = jax.tree.map(lambda g, w: trees.promote(g, w, jnp.float32), grads, w)

        def widened(tree: Any) -> Any:
            return jax.tree.map(jnp.astype, tree, wide)

        u, metric = self.metric.update(
            widened(grads), state.metric, params, stored, **extra_args
        )

        def afresh(*more: Any) -> tuple[Any, ...]:
            """g, u and `more`, so that XLA stores no u that is cheap to compute again."""
            reapplies = self.metric.reapply is not None
            g, own, *rest = traffic.afresh(
                (grads, metric if reapplies else None, *more)
            )
            again = self.metric.again(widened(g), own, stored) if reapplies else u
            return g, widened(again), *rest

        g, u_again, w_again = afresh(w)
        pairs = [(g, w_again), (g, u_again)] + [(raw, u_again)] * (raw is not None)
        pairs = [(widened(a), widened(b)) for a, b in pairs]
        along, *slopes = traffic.inner_products(pairs, dtype)

        # The lead is -s w, and time is in units in which s = 1.
        one = jnp.ones((), dtype)
        sums = formulas.sums_ahead(state.squared_lead, -along, slopes[0], one)
        total, left, momentum = free_scalars(state, sums, one)
        momentum = jnp.minimum(momentum, jnp.asarray(self.max_momentum, dtype))
        _, u_again, m = afresh(momentum)
        w = traffic.afresh(trees.scaled(m, optax.tree.add(widened(w), u_again)))
        new = ScaleByLydiaState(
            meshes.placed_like(boundary.fill(w, stored), stored),
            metric,
            formulas.squared_lead(momentum, sums),
            total,
            left,
            momentum,
        )
        return optax.tree.add(widened(u), w), new, slopes[-1]
