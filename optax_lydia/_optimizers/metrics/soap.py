"""SOAP's metric: Adam's, in the eigenbases of each matrix's gradients.

`lydia_soap` rotates whole axes, and often. `lydia_auto` rotates blocks, and seldom.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from optax_lydia._base import branching, checks, meshes, trees
from optax_lydia._optimizers import boundary
from optax_lydia._optimizers.metrics import bases, matrices
from optax_lydia._optimizers.metrics.matrices import Blocks, Group
from optax_lydia._optimizers.metrics.rms import Rms
from optax_lydia._optimizers.state import Frame, SoapState

# The frames of a group's rows and columns, or None for an axis that is not rotated.
Frames = tuple[Frame | None, Frame | None]

_BLOCK, _LONGEST_AXIS = 128, 8192
# Early gradients turn fast, and stale bases and means then cost much of SOAP's gain. So
# the bases are renewed `_RENEWALS` times while the step count doubles, until they are
# `_MOST_GAP` steps apart, and the second moments look back over a `_RECENT`th of the run.
_RENEWALS, _MOST_GAP, _RECENT = 4, 32, 16
_LAST_AGE = 2**16  # From here on the timetable repeats.


class _Timetable(NamedTuple):
    """What is due in one step."""

    rms: Rms  # the mean of the rotated gradients' squares
    solve: Array  # the bases are found anew
    iterate: Array | None  # they take a QR step; None for never
    next_age: Array


def whole_axes(rms: Rms, refresh: Any, max_dim: Any) -> optax.GradientTransformation:
    """The metric of `lydia_soap`. Each leaf is a group, with plain matrices as frames."""
    rms.check()
    if checks.is_concrete(refresh):
        refresh = checks.check_count("refresh", refresh)
    if checks.is_concrete(max_dim):
        max_dim = checks.check_count("max_dim", max_dim)

    def cut(length: int) -> Blocks | None:
        if not checks.is_concrete(max_dim):
            raise TypeError(
                "max_dim decides the shapes of the state, so it cannot be traced. Under "
                'inject_hyperparams, pass static_args=("max_dim",).'
            )
        return Blocks(length, 1) if 1 < length <= max_dim else None

    def groups(tree: Any) -> tuple[Group, ...]:
        return tuple(
            Group((i,), (view,), (cut(view.sizes[1]), cut(view.sizes[2])))
            if view
            else Group((), (), (None, None))
            for i, view in enumerate(matrices.views(tree))
        )

    def timetable(state: SoapState) -> _Timetable:
        due = state.age >= refresh
        age = jnp.where(due, 0, state.age) + 1
        return _Timetable(rms, state.rms.weight == 0, due, age)

    return _metric(rms, groups, timetable, stacked=False)


def in_blocks(rms: Rms, dimension_numbers: Any) -> optax.GradientTransformation:
    """The metric of `lydia_auto`, whose time and memory are linear in the model."""

    def cut(length: int) -> Blocks | None:
        parts = math.ceil(length / _BLOCK)
        return Blocks(length, parts) if 1 < length <= _LONGEST_AXIS else None

    def groups(tree: Any) -> tuple[Group, ...]:
        flat, alike = jax.tree.leaves(tree), dict[Any, Any]()
        for i, view in enumerate(matrices.views(tree, dimension_numbers)):
            if view:
                alike.setdefault((*view.sizes[1:], flat[i].dtype), {})[i] = view
        return tuple(
            Group(tuple(views), tuple(views.values()), (cut(rows), cut(columns)))
            for (rows, columns, _), views in alike.items()
        )

    def timetable(state: SoapState) -> _Timetable:
        k = state.age
        doublings = 31 - jax.lax.clz(jnp.maximum(k // _RENEWALS, 1))
        renew = k % jnp.minimum(1 << doublings, _MOST_GAP) == 0
        so_far = k.astype(state.rms.weight.dtype)
        b2 = jnp.minimum(so_far / (so_far + _RECENT), rms.b2)
        age = jnp.where(k < _LAST_AGE, k, k - _MOST_GAP) + 1
        return _Timetable(rms._replace(b2=b2), renew, None, age)

    return _metric(rms, groups, timetable, stacked=True)


def _metric(
    rms: Rms,
    groups: Callable[[Any], tuple[Group, ...]],
    timetable: Callable[[SoapState], _Timetable],
    stacked: bool,
) -> optax.GradientTransformation:
    """Rotates a gradient, scales it as Adam does, and rotates it back."""

    def init(params: optax.Params) -> SoapState:
        params = trees.widen(params)
        flat = jax.tree.leaves(params)

        def frame(group: Group, cut: Blocks) -> Frame:
            eye = jnp.eye(cut.size, dtype=flat[group.members[0]].dtype)
            eye = jnp.tile(eye, (group.height, cut.number, 1, 1)) if stacked else eye
            return Frame(jnp.zeros_like(eye), eye)

        frames: Any = tuple(
            tuple(cut and frame(group, cut) for cut in group.blocks)
            for group in groups(params)
        )
        frames = boundary.not_parameters(frames, params)
        return SoapState(jnp.zeros((), jnp.int32), rms.init(params), frames)

    def update(grads: Any, state: Any, params: Any = None) -> tuple[Any, SoapState]:
        step = functools.partial(_update, groups(grads))
        return meshes.automatically(
            step, grads, state, rms, timetable(state), like=(grads, state)
        )

    return optax.GradientTransformation(init, update)


# Or a loop without jit would compile the branches at every step.
@functools.partial(jax.jit, static_argnums=0)
def _update(
    groups: tuple[Group, ...], grads: Any, state: SoapState, rms: Rms, due: _Timetable
) -> tuple[Any, SoapState]:
    flat, structure = jax.tree.flatten(grads)
    flat_nu = jax.tree.leaves(state.rms.nu)
    stacks = [group.stack(flat) for group in groups if any(group.blocks)]
    groups = tuple(group for group in groups if any(group.blocks))
    nu = [group.stack(flat_nu) for group in groups]
    frames = list(map(_by_block, groups, filter(any, state.frames)))
    frames = list(map(functools.partial(_learn, rms), groups, stacks, frames))
    for now, how in ((due.solve, bases.eigenvectors), (due.iterate, bases.power_step)):
        if now is not None:
            renew = functools.partial(_renew, how, groups)
            nu, frames = branching.when(now, renew, (nu, frames))

    def beside_others(stacks: list[Array], flat: list[Array]) -> Any:
        taken = {i for group in groups for i in group.members}
        return stacks, {i: leaf for i, leaf in enumerate(flat) if i not in taken}

    def as_tree(stacks: Any, others: dict[int, Array]) -> Any:
        for group, stack in zip(groups, stacks, strict=True):
            others = others | group.unstack(stack)
        return jax.tree.unflatten(structure, [others[i] for i in range(len(flat))])

    rotated = beside_others(list(map(_into_bases, groups, stacks, frames)), flat)
    means = due.rms.learn(rotated, state.rms._replace(nu=beside_others(nu, flat_nu)))
    scaled, others = rms.apply(rotated, means)
    back = map(_out_of_bases, groups, scaled, frames)
    stored = map(
        lambda new, old: new.reshape(old.shape),
        *map(jax.tree.leaves, (frames, state.frames)),
    )
    return as_tree(back, others), SoapState(
        due.next_age,
        means._replace(nu=as_tree(*means.nu)),
        jax.tree.unflatten(jax.tree.structure(state.frames), stored)
        if groups
        else state.frames,
    )


def _by_block(group: Group, frames: Frames) -> Any:
    """Each array as matrix x block x size x size."""
    return tuple(
        cut
        and frame
        and Frame(*(a.reshape(-1, cut.number, cut.size, cut.size) for a in frame))
        for cut, frame in zip(group.blocks, frames, strict=True)
    )


def _learn(mean: Rms, group: Group, g: Array, frames: Frames) -> Any:
    g = jax.lax.stop_gradient(g)
    return tuple(
        cut
        and frame
        and frame._replace(moments=mean.mean(frame.moments, bases.gram(cut.split(a))))
        for cut, frame, a in zip(group.blocks, frames, (g, g.mT), strict=True)
    )


def _renew(how: Any, groups: tuple[Group, ...], carry: Any) -> Any:
    """New bases. The second moments follow by the squared overlaps of old and new."""
    nu, frames = carry
    rotated = [
        bases.without_padding(frame, cut)
        for group, own in zip(groups, frames, strict=True)
        for cut, frame in zip(group.blocks, own, strict=True)
        if cut
    ]
    found = iter(bases.renewed(how, rotated))
    new = [tuple(f and f._replace(basis=next(found)) for f in own) for own in frames]

    def follow(group: Group, nu: Array, news: Frames, olds: Frames) -> Array:
        pairs = zip(news, olds, strict=True)
        overlaps = [a and b and bases.overlaps(a.basis, b.basis) for a, b in pairs]
        return bases.multiply(nu, group.blocks, overlaps)

    return list(map(follow, groups, nu, new, frames)), new


def _into_bases(group: Group, g: Array, frames: Frames) -> Array:
    factors = [frame and bases.adjoint(frame.basis) for frame in frames]
    rotated = bases.multiply(g, group.blocks, factors)
    # The rotation leaves rounding where it should leave zeros, which Adam's scaling
    # would blow up to full steps.
    size = jnp.abs(rotated)
    noise = 8 * float(jnp.finfo(g.dtype).eps) * jnp.max(size, (1, 2), keepdims=True)
    return jnp.where(size < noise, 0, rotated)


def _out_of_bases(group: Group, u: Array, frames: Frames) -> Array:
    return bases.multiply(u, group.blocks, [frame and frame.basis for frame in frames])
