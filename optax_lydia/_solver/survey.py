"""How much a step could still lower the loss, measured around one point.

A small gradient proves nothing, since the loss may be flatter still. So this measures the
curvature along directions that are conjugate to each other, from differences of gradients.
Their gains, slope² / (2 curvature), add up to that of Newton's step. Up to `_FEW` entries
get a direction each. More get those of conjugate gradients, at most `_MOST`.

Each probe is as short as rounding allows. Where it shows no curvature, it is cleared of
what the earlier directions explain, and made longer. Along a truly redundant direction it
never finds a slope either. Along one that is only nearly so, it does.

Every test compares two losses, so none depends on the units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching
from optax_lydia._base.precision import product
from optax_lydia._solver import curvature
from optax_lydia._solver.objective import Objective, Point
from optax_lydia._solver.space import dot, norm, scatter

_FEW, _MOST, _TRIES = 128, 32, 24
_NUDGES, _NUDGE = 2, 4  # in units of the dtype's epsilon


class Survey(NamedTuple):
    """What was found."""

    gain: Array  # of the best step
    is_near: Array  # that is too small a share of the loss to matter
    is_exact: Array  # it is also no more than rounding
    is_blurred: Array  # the dtype cannot show the curvature along a slope that matters
    lowest: Point  # among the point and its probes
    memory: curvature.Memory  # with which L-BFGS takes Newton's step
    calls: Array


class _Site(NamedTuple):
    """The point, and what rounding does there."""

    point: Point
    merit: Array
    slope: Array
    free: Array
    size: Array  # the step size of an opaque prox
    shakes: Array  # nudge x entry: how each changed the slope
    noise: Array  # their largest bend ⟨s, y⟩
    matters: Array  # the least fall of the loss that counts


class _Walk(NamedTuple):
    """The directions so far, scaled to a bend of 1, and the probe that is next."""

    steps: Array
    changes: Array
    rows: Array  # for each entry, at most the root of its own curvature
    direction: Array  # its number
    probe: Array
    tries: Array
    bracket: Array  # the factors on `probe` that were too short and too long
    gains: Array  # all, what rounding does not explain, and that without a curvature
    lowest: Point
    calls: Array


def directions(x: Array) -> int:
    """The most that a survey takes."""
    return x.size if x.size <= _FEW else min(_MOST, curvature.pairs(x))


def take(
    objective: Objective,
    point: Point,
    scales: Array,
    first: Point,
    turn: Array,
    wanted: Array,
) -> Survey:
    """`scales` guesses the root of the inverse curvature. The run began at `first`."""
    x, count = point.x, directions(point.x)
    eps, margin, is_whole = _eps(x), _margin(x), count == x.size
    site = _site(objective, point, scales, turn)
    scales, level = jnp.broadcast_to(scales, x.shape), jnp.abs(site.merit)
    # Both are bounds for a convex loss that is not negative.
    hints = jnp.fmax(
        jnp.max(jnp.abs(site.shakes), axis=0) * _inverse(jnp.sqrt(site.noise)),
        jnp.abs(site.slope) * _inverse(jnp.sqrt(2 * level)),
    )

    def rest(walk: _Walk) -> tuple[Array, Array]:
        """The slope that the directions leave, and the scales to judge it in."""
        left = site.slope - product(product(walk.steps, site.slope), walk.changes)
        most = _inverse(jnp.fmax(walk.rows, hints))
        return left, jnp.where(
            most > 0, jnp.clip(scales, most / x.size**0.5, most), scales
        )

    def aimed(walk: _Walk) -> _Walk:
        """With the first probe of its next direction."""
        if is_whole:
            along = jnp.where(jnp.arange(x.size) == walk.direction, scales, 0)
        else:
            left, known = rest(walk)
            along = known * (known * left / norm(known * left))
        along *= 4 * jnp.sqrt(_needed(site, margin * eps * jnp.sqrt(level)))
        along *= jnp.fmax(1, 2 * margin * eps / jnp.nanmax(jnp.abs(along / x)))
        along = jnp.where(site.free, along, 0)
        along -= product(product(walk.changes, along), walk.steps)
        # Where the model has died there is no slope, and life lies towards the start.
        uphill = dot(site.slope, along)
        uphill = jnp.where(
            uphill == 0, dot(jnp.sign(x - first.x), jnp.sign(along)), uphill
        )
        along = jnp.where(uphill > 0, -along, along)
        is_blocked = jnp.all(objective.in_box(x + along) == x)
        return walk._replace(
            probe=jnp.where(is_blocked, -along, along),
            tries=jnp.int32(0),
            bracket=jnp.array([0, jnp.inf], x.dtype),
        )

    def unspent(walk: _Walk) -> Array:
        return norm(jnp.multiply(*rest(walk))) ** 2 * (not is_whole)

    def goes_on(walk: _Walk) -> Array:
        is_void = (site.merit == 0) & jnp.all(site.slope == 0)
        return (
            wanted
            & (walk.direction < count)
            & ~is_void
            & ((unspent(walk) > 0) | is_whole)
        )

    def iterate(walk: _Walk) -> _Walk:
        new, is_done = _probed(objective, site, walk)
        new = optax.tree.where(
            is_done, aimed(new._replace(direction=new.direction + 1)), new
        )
        return optax.tree.where(goes_on(walk), new, walk)

    blank, none = jnp.zeros((count, x.size), x.dtype), jnp.int32(0)
    walk = _Walk(
        blank, blank, 0 * x, none, x, none, x, jnp.zeros(3, x.dtype), point, none
    )
    walk = jax.lax.while_loop(
        lambda walk: branching.anywhere(goes_on(walk)), iterate, aimed(walk)
    )

    gain, excess, unseen = walk.gains
    gain += unspent(walk) / 2
    fall = site.merit - objective.merit(walk.lowest)
    # Rounding excuses a slope, unless terms cancel so badly that it hides the fit itself.
    uncancelled = norm(product(walk.changes, x))
    bearable = jnp.maximum(
        jnp.maximum(3e-3 * level, (16 * eps * uncancelled) ** 2),
        eps * (objective.merit(first) - site.merit),
    )

    def is_within(share: float) -> Array:
        excused = (excess <= share * level) & (gain <= bearable)
        return (fall <= 0) & ((gain <= share * level) | excused)

    moved = jnp.abs(walk.lowest.x - x) * _inverse(jnp.sqrt(fall))
    known = _inverse(walk.rows) if is_whole else rest(walk)[1]
    known = jnp.where(known > 0, known, jnp.maximum(scales, moved))
    memory = curvature.holding(walk.steps, walk.changes, known)
    calls = jnp.where(wanted, walk.calls + _NUDGES, 0)
    return Survey(
        jnp.maximum(gain, fall),
        is_within(eps**0.5),
        is_within(eps),
        unseen > eps**0.5 * level,
        walk.lowest,
        memory,
        calls,
    )


def _site(objective: Objective, point: Point, scales: Array, turn: Array) -> _Site:
    x, eps, merit = point.x, _eps(point.x), objective.merit(point)
    size = jnp.max(scales) ** 2
    slope, free = objective.slope(point, size)

    def nudge(index: Array) -> tuple[Array, Array, Array]:
        shift = jnp.where(
            free, _NUDGE * eps * x * scatter(turn * _NUDGES + index, x), 0
        )
        near = objective.evaluate(objective.in_box(x + shift), mend=False)
        y = objective.change(point, near, free, size)
        found = y, jnp.abs(dot(near.x - x, y)), jnp.abs(objective.merit(near) - merit)
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), found)

    shakes, bends, rises = jax.lax.map(nudge, jnp.arange(_NUDGES, dtype=turn.dtype))
    matters = eps**0.5 * jnp.abs(merit) + 4 * jnp.max(rises + bends)
    return _Site(point, merit, slope, free, size, shakes, jnp.max(bends), matters)


def _probed(objective: Objective, site: _Site, walk: _Walk) -> tuple[_Walk, Array]:
    """Takes one probe, and says whether its direction is done."""
    x, eps, margin = site.point.x, _eps(site.point.x), _margin(site.point.x)
    there = objective.evaluate(objective.in_box(x + walk.probe), mend=False)
    s, y = there.x - x, objective.change(site.point, there, site.free, site.size)
    leak = product(walk.steps, y)
    s, y = s - product(leak, walk.steps), y - product(leak, walk.changes)
    bend, leak = dot(s, y), dot(leak, leak)
    length = jnp.fmax(norm(s * walk.rows), jnp.sqrt(jnp.abs(bend)))
    needed = _needed(site, length)
    is_sound = there.is_finite & jnp.isfinite(bend + leak + needed)

    # Beyond a hill the gradient can be what it was, but the loss is not.
    rise = objective.merit(there) - site.merit - jnp.abs(dot(site.slope, walk.probe))
    most = margin * (needed + leak) + jnp.abs(bend) + site.matters
    has_leapt = ~is_sound | ((rise > most) & (objective.prox is None))
    is_long = has_leapt | (bend > margin * needed)
    is_clean = leak <= margin * jnp.maximum(needed, bend)
    is_last = walk.tries + 1 >= _TRIES
    is_resolved = is_sound & (bend >= needed) & ((is_clean & ~is_long) | is_last)
    # Much farther, the gradient's rounding would pass for a slope that matters.
    farthest = (
        2 * (jnp.sqrt(jnp.abs(site.merit)) / margin**2 + jnp.sqrt(site.noise)) / eps
    )
    is_lower = objective.merit(there) < objective.merit(walk.lowest) - site.matters
    is_lower &= is_sound & (objective.prox is None)
    is_flat = ~is_long & is_clean & (length >= farthest)
    is_done = is_resolved | is_flat | is_last | jnp.all(walk.probe == 0)

    # A direction without curvature counts as having the most that could have gone unseen.
    root = jax.lax.rsqrt(jnp.maximum(bend, needed))
    slope = jnp.abs(dot(site.slope, s * root))
    shaken = 4 * jnp.max(jnp.abs(product(site.shakes, s * root)))
    is_blind = ~is_sound & (dot(site.slope, walk.probe) != 0)
    slopes = jnp.stack(
        [slope, jnp.maximum(slope - shaken, 0), jnp.where(is_resolved, 0, slope)]
    )
    gains = jnp.where(is_sound, slopes**2 / 2, jnp.where(is_blind, jnp.inf, 0))

    is_short = ~is_long & is_clean
    low, high = jnp.where(jnp.stack([is_short, is_long]), 1, walk.bracket)
    wish = jnp.where(bend > 0, jnp.sqrt(4 * needed / bend), jnp.inf)
    factor = jnp.select(
        [has_leapt, is_long, is_short],
        [
            1 / margin,
            wish,
            jnp.minimum(jnp.minimum(wish, margin / 4), 2 * farthest / length),
        ],
        1,
    )
    factor = jnp.where((low < factor) & (factor < high), factor, jnp.sqrt(low * high))
    is_useful = is_sound & jnp.any(s != 0)
    s, y, probe = s * root, y * root, factor * jnp.where(is_useful, s, walk.probe)
    s, y = jnp.where(is_resolved, s, 0), jnp.where(is_resolved, y, 0)
    return _Walk(
        walk.steps.at[walk.direction].set(s),
        walk.changes.at[walk.direction].set(y),
        jnp.hypot(walk.rows, y),
        walk.direction,
        probe,
        walk.tries + 1,
        jnp.stack([low, high]) / factor,
        walk.gains + jnp.where(is_done, gains, 0),
        optax.tree.where(is_lower, there, walk.lowest),
        walk.calls + there.calls,
    ), is_done


def _needed(site: _Site, length: Array) -> Array:
    """The least bend that stands out of the rounding of the gradient and of x."""
    margin, limits = _margin(length), jnp.finfo(length.dtype)
    of_gradient = _eps(length) * jnp.sqrt(jnp.abs(site.merit)) * length
    return margin * of_gradient + margin**2 * (site.noise / 16 + float(limits.tiny))


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def _margin(like: Array) -> float:
    """By how much a measurement must exceed its rounding: 54, or 8,192 in float64."""
    return _eps(like) ** -0.25


def _inverse(a: Array) -> Array:
    return jnp.where(a > 0, 1 / a, 0)
