"""One step of `lydia_auto`, in the order in which it happens.

The symbols are those of `lydia_auto`'s docstring. A tree here is a list of arrays, in
float32 or wider, as `Layout.grouped` gives it. The constants in this folder were chosen on
the tasks of benchmarks/training, unless their comments say otherwise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import safe, trees
from optax_lydia._optimizers import scale_by_lydia, traffic
from optax_lydia._optimizers.auto import landing, precondition, rate
from optax_lydia._optimizers.auto.gradient import Gradient, is_at_rest
from optax_lydia._optimizers.auto.landing import Landing
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.auto.precondition import Preconditioned
from optax_lydia._optimizers.auto.rate import WARM_UP, LeafSums
from optax_lydia._optimizers.state import LydiaAutoState as State

# Raise it whenever the steps change, so that no sweep resumes with runs of two rules.
REVISION = 5


class Inputs(NamedTuple):
    """What a step reads beside the state."""

    grads: Any
    params: Any
    spacings: Array  # for each leaf, the ε of the dtype that the user holds it in
    max_momentum: ArrayLike
    decays: Array | None = None  # for each leaf, λ
    rate: Array | None = None  # the user's r
    value: Array | None = None
    unclipped: Any = None  # the gradients before clipping, if they are others
    total_steps: ArrayLike | None = None


def step(layout: Layout, state: State, inputs: Inputs) -> tuple[Any, State]:
    """Returns the update -r (c b d + λ params), and the next state."""
    y, dtype = inputs.params, state.rate.dtype
    G = inputs.grads if inputs.unclipped is None else inputs.unclipped
    squared_norms, has_moved = _first_sums(layout, G, y, state.average, dtype)
    is_spike, state = _find_spike(squared_norms, state)
    here, behind, slopes = (
        layout.sample(tree, dtype) for tree in (y, state.average, G)
    )
    landed, motion_seen = landing.read(
        state.landing, here, behind, slopes, inputs.spacings, has_moved
    )
    w = optax.tree.cast_like(state.motion.velocity, y)
    # A leaf at rest as a whole may be merely delayed. Under a projection that couples
    # entries, an entry at 0 needs its true step to leave, and the leaf is not rotated.
    can_be_pinned = has_moved & ~landed.is_coupled
    reach = state.step_size * jnp.exp(state.log_gains) / inputs.spacings
    g = Gradient(
        given=inputs.grads,
        weight=(~is_spike).astype(dtype),
        params=y,
        average=state.average,
        velocity=w,
        reach=layout.per_group(jnp.where(can_be_pinned, reach, 0), y),
    )

    state = state._replace(
        factors=precondition.measured_factors(layout, y, state.factors)
    )
    u, learned = precondition.step(layout, g, squared_norms, landed, state)
    cooled = cooling(state.count, inputs.total_steps, dtype)
    sums = _sums(layout, g, inputs.unclipped, u, _decayed_share(inputs, cooled, state))

    if inputs.rate is None:
        state, is_found = rate.next_rate(
            layout.rotate, inputs.value, sums, is_spike, state
        )
        state = _next_gains(sums, squared_norms, landed, is_found, state)
        b = jnp.exp(state.log_gains)
    else:
        state = state._replace(rate=inputs.rate)
        b = jnp.ones_like(state.log_gains)
    # The momentum is that of `scale_by_lydia`, m = 1 - √(e / (D + e)), and has no constant.
    motion = scale_by_lydia.with_next_momentum(
        state.motion, sums.along.sum(), sums.slope.sum(), inputs.max_momentum
    )
    c = annealing(state.count, state.seen, dtype) * cooled

    # Without any momentum, no entry would have the velocity that shows it to be pinned.
    at_rest = jnp.where(jnp.asarray(inputs.max_momentum) == 0, 1, motion.momentum)

    # The velocity reads the old average, and the average reads `params`. So they are written
    # in that order, and both before the update overwrites `params`.
    w, seen = traffic.written_before(
        _next_velocity,
        (w, g._replace(velocity=[]), u, (motion.momentum, at_rest), state.seen),
        state.seen,
    )
    average, (step_sizes, here) = traffic.written_before(
        _next_average, (state.average, y, seen), (state.rate * c * b, here)
    )

    def along_d(u: Preconditioned, w: Any) -> Any:
        d = optax.tree.add(u.value(), w)  # Nesterov's direction
        return layout.scale_leaves(-step_sizes, d)

    change, sent = (
        along_d(u, w),
        layout.sample(along_d(*traffic.unshared((u, w))), dtype),
    )
    if inputs.decays is not None:
        # The weight decay is cooled as c is, so both end together.
        decays = state.rate * cooled * inputs.decays
        change = optax.tree.sub(change, layout.scale_leaves(decays, y))
        sent -= decays[:, None] * here
    return change, state._replace(
        count=optax.safe_increment(state.count),
        seen=optax.safe_increment(state.seen),
        step_size=state.rate * c,
        gain=b.max(),
        average=average,
        motion=motion._replace(
            velocity=optax.tree.cast_like(w, motion.velocity), metric=learned
        ),
        landing=motion_seen._replace(last=here, sent=sent),
    )


def _first_sums(
    layout: Layout, gradient: Any, params: Any, average: Any, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """Returns, for each leaf, the gradient's squared norm and whether any entry has moved."""
    gradient, params, average = jax.lax.stop_gradient((gradient, params, average))
    params, average = traffic.unshared((params, average))
    moved = [
        (~is_at_rest(y, mean)).astype(dtype)
        for y, mean in zip(params, average, strict=True)
    ]
    pairs = [(gradient, gradient), (moved, moved)]
    squared_norms, counts = layout.inner_products(pairs, dtype)
    return squared_norms, counts > 0


def _sums(
    layout: Layout, g: Gradient, unclipped: Any, u: Preconditioned, decayed: Any
) -> LeafSums:
    def free(gradient: Gradient) -> list[Array]:
        return [gradient.free(i) for i in range(len(g.given))]

    g, unclipped, u = traffic.unshared((g, unclipped, u))
    slopes, direction = free(g), u.value()
    G = slopes if unclipped is None else free(g._replace(given=unclipped))
    y = g.params if decayed is None else layout.scale_leaves(1 + decayed, g.params)
    a = optax.tree.sub(optax.tree.cast_like(g.average, y), y)
    pairs = {"along": (slopes, g.velocity), "slope": (slopes, direction)}
    pairs |= {"behind": (G, a), "squared_a": (a, a)}
    if unclipped is not None:
        pairs["unclipped_slope"] = (G, direction)
    by_leaf = layout.inner_products(list(pairs.values()), g.weight.dtype)
    sums = dict(zip(pairs, by_leaf, strict=True))
    return LeafSums(**{"unclipped_slope": sums["slope"], **sums})


def _next_velocity(
    w: list[Array],
    g: Gradient,
    u: Preconditioned,
    momenta: tuple[Array, Array],
    _: Array,
) -> list[Array]:
    """Returns m (w + u), given m and the momentum for entries at rest."""
    g = g._replace(velocity=w)
    steps = optax.tree.add(w, u.value())
    return [g.next_velocity(i, step, *momenta) for i, step in enumerate(steps)]


def _decayed_share(inputs: Inputs, cooled: Array, state: State) -> Array | None:
    """Returns the share by which the weight decay has shrunk each leaf since its average."""
    if inputs.decays is None:
        return None
    lag = 1 + state.seen.astype(cooled.dtype) / (AVERAGE + 1)
    return lag * state.rate * cooled * inputs.decays


# Spike. The square of a huge gradient would overflow the second moments, or stay in them
# and in the energies for thousands of steps.

SPIKE = 1e4  # times the usual norm. Ordinary batches differ by far less.
# The usual norm is a fading maximum, with the memory of the second moments. It at most
# doubles in a step. So no spike lets the next one in, but a lasting rise is soon followed.
NORM_DECAY, NORM_GROWTH = 0.99, 2


def _find_spike(squares: Array, state: State) -> tuple[Array, State]:
    """Returns whether the gradient is a spike, and the state with the next usual norm."""
    norm, usual = jnp.sqrt(squares.sum()), state.usual_norm
    largest = float(jnp.finfo(norm.dtype).max) ** 0.5 / 100  # Its square can be summed.
    limit = jnp.where(usual > 0, jnp.minimum(SPIKE * usual, largest), largest)
    is_spike = norm > limit

    first = jnp.where(is_spike, 0, norm)
    latest = jnp.where(usual > 0, jnp.minimum(norm, NORM_GROWTH * usual), first)
    usual = jnp.fmax(NORM_DECAY * usual, latest)
    return is_spike, state._replace(usual_norm=usual)


# Gain. A leaf's b grows while its steps fall short, for a start that is far off. It never
# falls under 1: the step that is best for the next loss is shorter than that for the last.

# The change of log b after a short step, and after any other. So b grows only if over 65%
# of the steps fall short. With a lower share, noise alone would raise it.
GAIN_UP, GAIN_DOWN = 0.035, -0.065
MOST_LOG_GAIN = 14  # That is a million.
# A step is short only while ⟨g, u⟩ is over this share of its peak. On separable data the
# gradient fades but never turns, and the gains would grow without end.
STILL_STEEP = 0.05
# The peak fades as 1/k², since a slope may also fall for a scale that the model learns. As
# 1/k it left such a model's intercept short, and as 1/k⁴ it cost separable data 15%.
PEAK_FADE = 2
# A gradient that lags, as after `optax.ema`, makes a leaf swing slowly, and ⟨g, w⟩ stays
# positive for most of a swing. But once it has overshot, the gradient points away from its
# average. This is the cosine that counts as pointing away. At 0 noise ends gains that are
# needed, and at 0.1 they run away under a lag.
OVERSHOT = 0.02


def _next_gains(
    sums: LeafSums,
    squared_norms: Array,
    landed: Landing,
    rate_is_found: Array,
    state: State,
) -> State:
    """Returns the state with the next gains.

    The gains grow only once the rate is found, or both would make up for the same
    shortfall.
    """
    slope, k = sums.unclipped_slope, state.seen.astype(state.peaks.dtype)
    peaks = state.peaks * (k / (k + 1)) ** PEAK_FADE
    peaks = jnp.where(jnp.isfinite(slope), jnp.maximum(peaks, slope), peaks)
    is_steep = slope >= STILL_STEEP * peaks
    # A leaf that a later transformation holds back or delays falls short of where it was sent,
    # however long the step. Then its real step must have been short too.
    has_followed = landed.has_arrived | landed.is_downhill
    noise = OVERSHOT * safe.sqrt(squared_norms) * safe.sqrt(sums.squared_a)
    is_short = (sums.along > 0) & is_steep & has_followed & (sums.behind >= -noise)
    change = jnp.where(is_short & rate_is_found, GAIN_UP, GAIN_DOWN)
    # A batch without a gradient for the leaf, as for rare tokens, says nothing of its steps.
    change = jnp.where(slope == 0, 0, change)
    log_gains = jnp.clip(state.log_gains + change, 0, MOST_LOG_GAIN)
    return state._replace(log_gains=log_gains, peaks=peaks)


# Average. With the falling factor c, it does the work of a schedule that falls to 0.

AVERAGE = 13  # It spans about the last 1/13 of the run.


def annealing(count: Array, seen: Array, dtype: jnp.dtype) -> Array:
    """Returns c: a warm-up over the steps seen, times a slow decay with no last step."""
    warm_up = jnp.minimum((seen.astype(dtype) + 1) / WARM_UP, 1)
    return warm_up / jnp.cbrt(4 * jnp.maximum(count.astype(dtype) + 1, WARM_UP))


def cooling(count: Array, total_steps: ArrayLike | None, dtype: jnp.dtype) -> Array:
    """Returns 1, and with `total_steps` a linear fall to 0 over the second half of the run.

    The last 30% and the last 60% did as well, within 1%.
    """
    if total_steps is None:
        return jnp.ones((), dtype)
    end = jnp.asarray(total_steps, dtype)
    return jnp.clip(2 * (end - count.astype(dtype)) / end, 0, 1)


def _next_average(average: Any, params: Any, seen: Array) -> Any:
    """Returns the next polynomial-decay average of Shamir and Zhang."""
    steps = seen.astype(trees.scalar_dtype(average))
    old_weight = traffic.unshared(steps / (steps + AVERAGE))
    # From this side, the first step leaves nothing of the old value.
    new = optax.tree.cast_like(params, average)
    return trees.add_scaled(new, old_weight, optax.tree.sub(average, new))
