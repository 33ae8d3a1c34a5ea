"""One step of `lydia_auto`, in the order in which it happens.

The symbols are those of `lydia_auto`'s docstring. A tree here is a list of arrays, in
float32 or wider, as `Layout.grouped` gives it. The constants were chosen on the tasks of
benchmarks/training, unless their comments say otherwise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from optax_lydia._base import branching, safe, trees
from optax_lydia._optimizers import scale_by_lydia, traffic
from optax_lydia._optimizers.auto.layout import Layout
from optax_lydia._optimizers.metrics import blocks
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.settings import Settings
from optax_lydia._optimizers.state import LydiaAutoState as State
from optax_lydia._optimizers.state import ScaleByLydiaState

# Raise it whenever the steps change, so that no sweep resumes with runs of two rules.
REVISION = 3


class Inputs(NamedTuple):
    """What a step reads beside the state."""

    grads: Any
    params: Any
    spacings: Array  # for each leaf, the ε of the dtype that the user holds it in
    max_momentum: ArrayLike
    rate: Array | None = None  # the user's r
    value: Array | None = None
    unclipped: Any = None  # the gradients before clipping, if they are others
    total_steps: ArrayLike | None = None


class LeafSums(NamedTuple):
    """Sums with one entry for each leaf. The last three are not taken if the rate is given.

    G is the gradient from before the chain's earlier links if it is known, and else g.
    a = average - params points to where the parameters have come from.
    """

    squared_gradient: Array  # ‖G‖²
    along: Array  # ⟨g, w⟩
    slope: Array  # ⟨g, u⟩
    unclipped_slope: Array  # ⟨G, u⟩
    behind: Any = None  # ⟨G, a⟩
    squared_a: Any = None  # ‖a‖²
    magnitude: Any = None  # Σ |G params|


def step(layout: Layout, state: State, inputs: Inputs) -> tuple[Any, State]:
    """c b d, which `update` completes, and the next state."""
    squared_gradient = _squared_norms(layout, inputs, state.rate.dtype)
    inputs, is_spike, state = _drop_spike(squared_gradient, inputs, state)
    u, state = _precondition(layout, inputs, state)
    w = optax.tree.cast_like(state.motion.velocity, u)
    sums = LeafSums(squared_gradient, **_sums(layout, inputs, u, w, state))

    if inputs.rate is None:
        state, rate_is_found = _next_rate(layout, inputs.value, sums, is_spike, state)
        state = _next_gains(sums, inputs.spacings, rate_is_found, state)
        b = jnp.exp(state.log_gains)
    else:
        state = state._replace(rate=inputs.rate)
        b = jnp.ones_like(state.log_gains)

    motion = _next_momentum(sums, inputs.max_momentum, state)
    c = annealing(state.count, state.seen, state.rate.dtype)
    c *= cooling(state.count, inputs.total_steps, c.dtype)
    # The average reads `params`, so it is written before the update overwrites them.
    # The velocity is too, so that the update reads the new one and needs no copy.
    (average, w_next), cb = traffic.written_before(
        _next_average_and_velocity,
        ((state.average, w), inputs.params, u, motion.momentum, state.seen),
        c * b,
    )
    d = optax.tree.add(u, w_next)  # Nesterov's direction
    return layout.scale_leaves(cb, d), state._replace(
        count=optax.safe_increment(state.count),
        seen=optax.safe_increment(state.seen),
        step_size=state.rate * c,
        gain=b.max(),
        average=average,
        motion=motion._replace(velocity=optax.tree.cast_like(w_next, motion.velocity)),
    )


# Spike. The square of a huge gradient would overflow the second moments, or stay in them
# and in the energies for thousands of steps.

SPIKE = 1e4  # times the usual norm. Ordinary batches differ by far less.
# The usual norm is a fading maximum, with the memory of the second moments. It at most
# doubles in a step. So no spike lets the next one in, but a lasting rise is soon followed.
NORM_DECAY, NORM_GROWTH = 0.99, 2


def _squared_norms(layout: Layout, inputs: Inputs, dtype: jnp.dtype) -> Array:
    raw = inputs.grads if inputs.unclipped is None else inputs.unclipped
    return layout.inner_products([jax.lax.stop_gradient((raw, raw))], dtype)[0]


def _drop_spike(
    squares: Array, inputs: Inputs, state: State
) -> tuple[Inputs, Array, State]:
    """Zeros in the place of a spike. A NaN or an infinity still shows, as with Adam."""
    norm, usual = jnp.sqrt(squares.sum()), state.usual_norm
    largest = float(jnp.finfo(norm.dtype).max) ** 0.5 / 100  # Its square can be summed.
    limit = jnp.where(usual > 0, jnp.minimum(SPIKE * usual, largest), largest)
    is_spike = norm > limit

    first = jnp.where(is_spike, 0, norm)
    latest = jnp.where(usual > 0, jnp.minimum(norm, NORM_GROWTH * usual), first)
    usual = jnp.fmax(NORM_DECAY * usual, latest)
    grads, unclipped = trees.scaled(~is_spike, (inputs.grads, inputs.unclipped))
    inputs = inputs._replace(grads=grads, unclipped=unclipped)
    return inputs, is_spike, state._replace(usual_norm=usual)


# Precondition. u is Adam's or SOAP's step, times a factor for each matrix.

RMS = Rms(b2=0.99, eps=1e-8)  # as in `lydia_adam`
MATRIX = 8  # A matrix's factor is this many times the RMS that it started with.
# A start counts as at least this share of 1/√inputs, the usual RMS, or it would learn slowly.
SMALLEST_START = 0.1
# Blocks are whitened one by one, and with n of them on the shorter side their steps can
# add up to √n times the spectral norm. Beyond one block's width the factor falls by that.
FULL_WIDTH = 128


def _precondition(layout: Layout, inputs: Inputs, state: State) -> tuple[Any, State]:
    stored = state.motion.metric
    wide = jax.tree.map(lambda a: trees.widen(a) if trees.is_floating(a) else a, stored)
    factors = _factors(layout, inputs.params, state.factors)
    learned: Any
    if layout.rotate:
        u, learned = blocks.update(layout.group_partitions, inputs.grads, wide, RMS)
        u = layout.scale_matrices(factors, u)
    else:
        learned = RMS.learn(inputs.grads, wide)
        # The factors go in before the division, or XLA would write u twice.
        u = RMS.apply(layout.scale_matrices(factors, inputs.grads), learned)
    motion = state.motion._replace(metric=optax.tree.cast_like(learned, stored))
    return u, state._replace(factors=factors, motion=motion)


def _factors(layout: Layout, params: Any, factors: Array) -> Array:
    """`factors`, in which each 0 is replaced by what the parameters give.

    That happens at the first update, since `init` may see only their shapes, or the
    weights from before a checkpoint was loaded.
    """
    if not layout.matrices:
        return factors
    usual = jnp.array(
        [layout.inputs(m) ** -0.5 for m in layout.matrices], factors.dtype
    )
    widths = jnp.array([min(m.sizes[1:]) for m in layout.matrices], factors.dtype)

    def measure(factors: Array) -> Array:
        rms = safe.sqrt(layout.mean_squares(params).astype(factors.dtype))
        # A matrix that starts at 0, as in LoRA, counts as one of the usual size.
        size = jnp.where(rms > 0, jnp.maximum(rms, SMALLEST_START * usual), usual)
        narrowing = jnp.sqrt(FULL_WIDTH / jnp.maximum(widths, FULL_WIDTH))
        return jnp.where(factors == 0, MATRIX * narrowing * size, factors)

    return branching.when(jnp.any(factors == 0), measure, factors)


# Sums. They are all that the rate, the gains and the momentum read of the arrays.


def _sums(
    layout: Layout, inputs: Inputs, u: Any, w: Any, state: State
) -> dict[str, Array]:
    g, y = inputs.grads, inputs.params
    pairs = {"along": (g, w), "slope": (g, u)}
    G = g if inputs.unclipped is None else inputs.unclipped
    if inputs.unclipped is not None:
        pairs["unclipped_slope"] = (G, u)
    if inputs.rate is None:
        a = optax.tree.sub(optax.tree.cast_like(state.average, y), y)
        pairs |= {"behind": (G, a), "squared_a": (a, a)}
        pairs["magnitude"] = jax.tree.map(jnp.abs, (G, y))
    by_leaf = layout.inner_products(list(pairs.values()), state.rate.dtype)
    sums = dict(zip(pairs, by_leaf, strict=True))
    return {"unclipped_slope": sums["slope"], **sums}


# Rate. r is Polyak's step size: a share of the loss that is left, over mean ⟨g, u⟩. If
# `value` does not tell what is left, the decrease F of the loss so far stands in for it,
# which needs neither the zero nor the unit of the loss. No fixed rate suits both a wide
# network and a pretrained one. The best for each task ended up to a tenth lower.


class Polyak(NamedTuple):
    """The shares of |value| and of F that a step aims at, and the ceiling of r."""

    of_value: float
    of_decrease: float
    ceiling: float  # Or r could run away, since too long a step flattens the gradient.


# By `rotate`. Without it the entries of a step act together, so ⟨g, u⟩ is larger, and a
# transformer runs away at a lower rate.
POLYAK = {True: Polyak(0.7, 2.0, 0.01), False: Polyak(1.4, 4.0, 0.005)}
WARM_UP = 20  # steps, which is also the span of the means
FIRST_RATE = 5e-5  # The floor of the rate from F, low enough for a pretrained model.
LATE_START = 40  # The rate leaves that floor within so many steps, but for a saddle.
CLIMBING = 1.01  # A rate that grows by more than this in a step is still being found.
# Under this share of the peak of ⟨g, u⟩, a loss of 0 may be the minimum.
FAR_FROM_MINIMUM = 1e-3


def _next_rate(
    layout: Layout, value: Array | None, sums: LeafSums, is_spike: Array, state: State
) -> tuple[State, Array]:
    """The state with the next r, and whether r is past its first climb."""
    polyak, slope = POLYAK[layout.rotate], jnp.abs(sums.unclipped_slope.sum())
    mean_slope = _recent_mean(state.mean_slope, slope, state.seen, is_spike)
    state = _next_decrease(sums, state)._replace(mean_slope=mean_slope)

    def rate_for(decrease: Array) -> Array:
        rate = safe.ratio(decrease, mean_slope, otherwise=0.0)
        return jnp.where(decrease > polyak.ceiling * mean_slope, polyak.ceiling, rate)

    from_decrease = jnp.maximum(
        rate_for(polyak.of_decrease * state.most_shed), FIRST_RATE
    )
    has_started = (from_decrease > FIRST_RATE) | (state.seen >= LATE_START)
    is_found = has_started & (from_decrease <= CLIMBING * state.rate)
    if value is None:
        return state._replace(rate=from_decrease), is_found

    mean_value = _recent_mean(state.mean_value, jnp.abs(value), state.seen, is_spike)
    from_value = rate_for(polyak.of_value * mean_value)
    is_far = slope > FAR_FROM_MINIMUM * state.peaks.sum()
    is_signed = state.value_is_signed | ((value <= 0) & is_far)
    uses_decrease = (is_signed | (mean_value == 0)) & (from_decrease > from_value)
    rate = jnp.where(uses_decrease, from_decrease, from_value)
    state = state._replace(rate=rate, mean_value=mean_value, value_is_signed=is_signed)
    return state, is_found | ~uses_decrease


def _next_decrease(sums: LeafSums, state: State) -> State:
    """F, stored as `shed`, grows by the gradient along the last step, about -r c b w."""
    unclipping = safe.ratio(sums.unclipped_slope.sum(), sums.slope.sum(), otherwise=1.0)
    last = state.step_size * jnp.sum(jnp.exp(state.log_gains) * sums.along) * unclipping
    decrease = safe.at_least_zero(state.shed + jnp.where(jnp.isfinite(last), last, 0))
    return state._replace(
        shed=decrease, most_shed=jnp.maximum(state.most_shed, decrease)
    )


def _recent_mean(mean: Array, new: Array, seen: Array, is_spike: Array) -> Array:
    weight = jnp.maximum(1 / (seen.astype(mean.dtype) + 1), 1 / WARM_UP)
    return mean + weight * (jnp.where(jnp.isfinite(new) & ~is_spike, new, mean) - mean)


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
# Parameters that lag behind their steps, as before `optax.ema`, swing slowly, and ⟨g, w⟩
# stays positive for most of a swing. But once they have overshot, the gradient points away
# from where they were. This is the cosine that counts as pointing away. At 0 noise ends
# gains that are needed, and at 0.1 they run away under a lag.
OVERSHOT = 0.02
# A leaf that a later link freezes or projects falls short in every step, however long. A
# free one is several steps from its average, so this share of one step tells them apart.
# A tenth cost a recommender, whose gradients are sparse, 1%, and a half 11%.
FOLLOWED = 0.03


def _next_gains(
    sums: LeafSums, spacings: Array, rate_is_found: Array, state: State
) -> State:
    """They wait for the rate, or both would make up for the same shortfall."""
    slope, k = sums.unclipped_slope, state.seen.astype(state.peaks.dtype)
    peaks = state.peaks * (k / (k + 1)) ** PEAK_FADE
    peaks = jnp.where(jnp.isfinite(slope), jnp.maximum(peaks, slope), peaks)
    is_steep = slope >= STILL_STEEP * peaks
    is_short = (sums.along > 0) & is_steep & _has_advanced(sums, spacings, state)
    change = jnp.where(is_short & rate_is_found, GAIN_UP, GAIN_DOWN)
    log_gains = jnp.clip(state.log_gains + change, 0, MOST_LOG_GAIN)
    return state._replace(log_gains=log_gains, peaks=peaks)


def _has_advanced(sums: LeafSums, spacings: Array, state: State) -> Array:
    """Whether a leaf has really moved downhill, by a share of its last step."""
    last_step = state.step_size * jnp.exp(state.log_gains) * sums.along
    noise = OVERSHOT * safe.sqrt(sums.squared_gradient) * safe.sqrt(sums.squared_a)
    # A step that rounding may have swallowed need not have moved the leaf.
    is_resolved = last_step > spacings * sums.magnitude
    return sums.behind >= jnp.where(is_resolved, FOLLOWED * last_step, 0) - noise


# Momentum. It is that of `scale_by_lydia`, m = 1 - √(e / (D + e)), and has no constant.


def _next_momentum(
    sums: LeafSums, max_momentum: ArrayLike, state: State
) -> ScaleByLydiaState:
    along, slope = sums.along.sum(), sums.slope.sum()
    return scale_by_lydia.with_next_momentum(state.motion, along, slope, max_momentum)


def _next_velocity(w: Any, u: Any, m: Array) -> Any:
    """m (w + u)."""
    return trees.scaled(m, optax.tree.add(w, u))


# Average. With the falling factor c, it does the work of a schedule that falls to 0.

AVERAGE = 13  # It spans about the last 1/13 of the run.


def annealing(count: Array, seen: Array, dtype: jnp.dtype) -> Array:
    """c: a warm-up over the steps seen, and a slow fall that needs no last step."""
    warm_up = jnp.minimum((seen.astype(dtype) + 1) / WARM_UP, 1)
    return warm_up / jnp.cbrt(4 * jnp.maximum(count.astype(dtype) + 1, WARM_UP))


def cooling(count: Array, total_steps: ArrayLike | None, dtype: jnp.dtype) -> Array:
    """1, and with `total_steps` a linear fall to 0 over the second half of the run.

    The last 30% and the last 60% did as well, within 1%.
    """
    if total_steps is None:
        return jnp.ones((), dtype)
    end = jnp.asarray(total_steps, dtype)
    return jnp.clip(2 * (end - count.astype(dtype)) / end, 0, 1)


def _next_average(average: Any, params: Any, seen: Array) -> Any:
    """The polynomial-decay average of Shamir and Zhang."""
    steps = seen.astype(trees.scalar_dtype(average))
    old_weight = traffic.unshared(steps / (steps + AVERAGE))
    # From this side, the first step leaves nothing of the old value.
    new = optax.tree.cast_like(params, average)
    return trees.add_scaled(new, old_weight, optax.tree.sub(average, new))


def _next_average_and_velocity(
    old: tuple[Any, Any], params: Any, u: Any, m: Array, seen: Array
) -> tuple[Any, Any]:
    """Both in one function, for `traffic.written_before`."""
    average, w = old
    return _next_average(average, params, seen), _next_velocity(w, u, m)


# Update.


def update(
    direction: Any, params: Any, settings: Settings, rate: Array, cooled: Array
) -> Any:
    """-r (c b d + λ params). The weight decay is cooled as c is, so both end together."""
    return trees.scaled(-rate, settings.plus_decay(direction, params, cooled))
