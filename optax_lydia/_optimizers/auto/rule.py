"""One step of `lydia_auto`, on trees that have the same leaves, dtypes and placement."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import trees
from optax_lydia._optimizers import scale_by_lydia as velocity
from optax_lydia._optimizers import traffic
from optax_lydia._optimizers.auto import constants, factors, gains, rate, spikes
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import blocks
from optax_lydia._optimizers.state import LydiaAutoState

# Raise it whenever the steps change, so that no sweep resumes with runs of two rules.
REVISION = 2


class Inputs(NamedTuple):
    """What a step reads beside the state."""

    grads: Any
    params: Any
    max_momentum: ArrayLike
    rate: Array | None = None  # the user's r
    value: Array | None = None
    unclipped: Any = None  # the gradients before clipping, if they are others


# Or a loop without jit would compile the branches at every step.
@functools.partial(jax.jit, static_argnums=0)
def step(layout: Layout, state: Any, inputs: Inputs) -> tuple[Any, LydiaAutoState]:
    """c b d, and the next state, which holds r."""
    raw = inputs.grads if inputs.unclipped is None else inputs.unclipped
    is_spike, usual_norm = spikes.detect(raw, state.usual_norm)
    g = spikes.dropped(is_spike, inputs.grads)

    scales = factors.measured(layout, inputs.params, state.factors)
    u, metric = _preconditioned(layout, g, state.motion.metric)
    u = factors.applied(layout, scales, u)
    w = optax.tree.cast_like(state.motion.velocity, g)

    pairs = {"along": (g, w), "slope": (g, u)}
    if inputs.rate is None:
        pairs["moving"] = (g, gains.moving_part(w, inputs.params, state))
    if inputs.unclipped is not None:
        pairs["unclipped"] = (spikes.dropped(is_spike, raw), u)
    by_leaf = traffic.inner_products_by_leaf(list(pairs.values()), state.rate.dtype)
    sums = dict(zip(pairs, by_leaf, strict=True))

    if inputs.rate is None:
        slopes = sums.get("unclipped", sums["slope"])
        seen = rate.Seen(
            value=inputs.value,
            along=sums["along"],
            slopes=sums["slope"],
            unclipped_slopes=slopes,
            is_spike=is_spike,
        )
        state, is_found = rate.update(state, seen, constants.RATE[layout.rotate])
        state = gains.update(state, sums["moving"], slopes, is_found)
        multipliers = jnp.exp(state.log_gains)
    else:
        state = state._replace(rate=inputs.rate, gain=jnp.ones_like(state.gain))
        multipliers = jnp.ones_like(state.log_gains)
    decay = rate.decay(state.count, state.seen, state.rate.dtype)

    motion = velocity.with_next_momentum(
        state.motion, sums["along"].sum(), sums["slope"].sum(), inputs.max_momentum
    )
    average, (m, multipliers) = traffic.written_before(
        _averaged,
        (state.average, inputs.params, state.seen),
        (motion.momentum, decay * multipliers),
    )
    w = trees.scaled(m, optax.tree.add(w, u))
    return gains.scaled(multipliers, optax.tree.add(u, w)), state._replace(
        count=optax.safe_increment(state.count),
        seen=optax.safe_increment(state.seen),
        step_size=state.rate * decay,
        usual_norm=usual_norm,
        factors=scales,
        average=average,
        motion=motion._replace(
            velocity=optax.tree.cast_like(w, motion.velocity), metric=metric
        ),
    )


def _preconditioned(layout: Layout, g: Any, state: Any) -> tuple[Any, Any]:
    wide = jax.tree.map(lambda a: trees.widen(a) if trees.is_floating(a) else a, state)
    new: Any
    if layout.rotate:
        u, new = blocks.update(layout.cuts, g, wide, constants.RMS)
    else:
        new = constants.RMS.learn(g, wide)
        u = constants.RMS.apply(g, new)
    return u, optax.tree.cast_like(new, state)


def _averaged(average: optax.Params, params: optax.Params, seen: Array) -> optax.Params:
    """A polynomial-decay average, which spans a fixed share of the run."""
    steps = seen.astype(trees.scalar_dtype(average))
    old_weight = traffic.unshared(steps / (steps + constants.AVERAGE))
    # From this side, the first step leaves nothing of the old value.
    new = optax.tree.cast_like(params, average)
    return trees.add_scaled(new, old_weight, optax.tree.sub(average, new))
