"""LYDIA with nothing to tune: the run sets its own momentum and its own rate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from optax_lydia._base import meshes, trees
from optax_lydia._base.checks import check_scalar
from optax_lydia._optimizers import boundary, settings, traffic
from optax_lydia._optimizers.auto.relative import relative
from optax_lydia._optimizers.metrics import soap
from optax_lydia._optimizers.metrics.metric import Metric
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.momentum import formulas
from optax_lydia._optimizers.momentum.velocity import Velocity
from optax_lydia._optimizers.settings import Mask, Settings
from optax_lydia._optimizers.state import AutoState

_RMS = Rms(b2=0.99, eps=1e-8)
# The share of Polyak's step and its ceiling, by `rotate`. Without it the entries of a step
# act together, so ⟨g, u⟩ is larger, and a transformer runs away at a lower rate.
_POLYAK = {True: (0.7, 0.01), False: (1.4, 0.005)}


def lydia_auto(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    rotate: bool = True,
    weight_decay: ArrayLike = 0.0,
    mask: Mask = None,
    max_momentum: ArrayLike = 1.0,
    dimension_numbers: Any = None,
    state_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for networks that needs no rate, no schedule and no momentum.

    Call `update(grads, state, params, value=loss)`, and evaluate and keep
    `eval_params(state, params)`. At step k, with the preconditioned gradient u and the
    output d of `scale_by_lydia`::

        r = min(0.01, 0.7 mean |value| / mean ⟨g, u⟩)
        c = (4 max(k + 1, 20))^(-1/3) min((k + 1) / 20, 1)
        update = -r (c d + λ params)
        average ← average + 13 / (k + 13) (params - average)

    r is Polyak's step size, under a ceiling. It takes the loss to be measured from about
    0, as a cross-entropy or a squared error is. If clipping comes earlier in the chain,
    also pass the unclipped gradient as `grad=`. The average follows `params` as `update`
    is shown them, so anything may freeze, project or edit them afterwards. This rule is
    not in the paper, and its rate is measured, not proved.

    Args:
        learning_rate: A number or a schedule in r's place. Then `value` is not needed.
        rotate: Take the RMS of the gradients in SOAP's eigenbases, in blocks of at most
            128. Without it a step is cheaper and gains far less, and r has 1.4 and
            0.005 as its constants.
        weight_decay: λ, decoupled.
        mask: The leaves to decay, as for `lydia`.
        max_momentum: A cap on the momentum, in [0, 1]. A GAN needs about 0.5.
        dimension_numbers: Which axes of a leaf are a matrix's inputs and outputs, as
            `muon_weight_dimension_numbers` of `optax.contrib.muon` has it: a prefix tree
            of `MuonDimensionNumbers`, or a function of the parameters that returns one.
            Other axes count separate matrices, and None marks a leaf that is no matrix.
            By default each leaf is a matrix of (all the rest) × (last axis).
        state_dtype: The dtype of the velocity, and without `rotate` of the second
            moments. The default follows the parameters. The average is float32 or wider.

    Returns:
        An Optax transformation. Its state shows r as `rate`, and m as `momentum`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_lydia import eval_params, lydia_auto
        >>> optimizer = lydia_auto()
        >>> @jax.jit
        ... def step(w, state):
        ...     value, grads = jax.value_and_grad(lambda w: jnp.sum((w - 2) ** 2))(w)
        ...     updates, state = optimizer.update(grads, state, w, value=value)
        ...     return optax.apply_updates(w, updates), state
        >>> w = jnp.eye(2)
        >>> state = optimizer.init(w)
        >>> for _ in range(300):
        ...     w, state = step(w, state)
        >>> print(eval_params(state, w).round(1))
        [[2. 2.]
         [2. 2.]]

    References:
        Polyak, Introduction to Optimization, 1987, for the step size.

        Vyas et al., SOAP: Improving and Stabilizing Shampoo using Adam,
        https://arxiv.org/abs/2409.11321

        Shamir and Zhang, Stochastic Gradient Descent for Non-smooth Optimization,
        https://arxiv.org/abs/1212.1824, for the polynomial-decay average.
    """
    given = Settings(
        0.0 if learning_rate is None else learning_rate, weight_decay, mask
    )
    given.check()
    if not isinstance(rotate, bool | np.bool_):
        raise TypeError(f"rotate must be True or False, but is {rotate!r}.")
    metric = Metric(_RMS.transformation(), _RMS.apply)
    if rotate:
        metric = Metric(soap.in_blocks(_RMS, dimension_numbers))
    rule = Velocity(relative(metric, dimension_numbers), max_momentum, state_dtype)
    rule.check()

    def init(params: optax.Params) -> AutoState:
        start, _ = trees.split(settings.copy(params, None), trees.is_floating)
        motion = rule.init(params)
        count, seen = (jnp.zeros((), jnp.int32) for _ in range(2))
        rate, value, slope = (jnp.zeros_like(motion.energy) for _ in range(3))
        return AutoState(count, seen, rate, value, slope, trees.widen(start), motion)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        grad: optax.Updates | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AutoState]:
        del extra_args
        g, y = boundary.with_params(updates, params)
        is_needed = learning_rate is None and grad is not None and grad is not updates
        raw = (
            meshes.placed_like(boundary.part("grad", grad, g), y) if is_needed else None
        )
        direction, motion, slope = rule.update(g, state.motion, y, raw, {})
        if learning_rate is None:
            state = _with_own_rate(state, value, slope, bool(rotate))
        else:
            state = state._replace(rate=given.step_size(state.count, slope.dtype))
        share = formulas.fading(state.count.astype(slope.dtype), state.seen)
        shown = _beside(state.average, params)
        average, (rate, share) = traffic.written_before(
            _averaged, (state.average, shown, state.seen), (state.rate, share)
        )
        step = given.plus_decay(trees.scaled(share, direction), y)
        step = boundary.narrowed(trees.scaled(-rate, step), g, y)
        return boundary.with_zeros_for_integers(step, updates, params), state._replace(
            count=optax.safe_increment(state.count),
            seen=optax.safe_increment(state.seen),
            average=average,
            motion=motion,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _with_own_rate(
    state: AutoState, value: Any, slope: Array, rotate: bool
) -> AutoState:
    if value is None:
        raise TypeError(
            "lydia_auto needs the loss: call update(grads, state, params, value=loss). "
            "If your trainer cannot pass it, give lydia_auto a learning_rate."
        )
    check_scalar("value", value)
    weight = formulas.recent_weight(state.seen.astype(slope.dtype))
    old = jnp.stack([state.mean_value, state.mean_slope])
    new = jnp.abs(jnp.stack([jnp.asarray(value, slope.dtype), slope]))
    # Only their ratio counts, so both skip a step in which one is not finite.
    means = old + weight * (jnp.where(jnp.isfinite(new).all(), new, old) - old)
    rate = formulas.polyak_rate(means[0], means[1], *_POLYAK[rotate])
    return state._replace(rate=rate, mean_value=means[0], mean_slope=means[1])


def _beside(average: optax.Params, params: optax.Params) -> optax.Params:
    """All leaves of `params` that are averaged, also those without a gradient now."""

    def placed(old: Any, new: Any) -> Any:
        if old is None or new is None:
            return old
        return meshes.placed_like(jnp.asarray(new), old)

    return jax.tree.map(placed, average, params, is_leaf=boundary.is_none)


def _averaged(average: optax.Params, params: optax.Params, seen: Array) -> optax.Params:
    weight = formulas.average_weight(seen.astype(trees.scalar_dtype(average)))
    # From this side, a weight of 1 leaves nothing of the old value.
    new = optax.tree.cast_like(params, average)
    return trees.add_scaled(
        new, traffic.afresh(1 - weight), optax.tree.sub(average, new)
    )
