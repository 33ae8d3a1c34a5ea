"""Arrays on meshes with explicit axes, where the sharding is part of the type."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WHOLE = contextvars.ContextVar("whole", default=False)


@contextlib.contextmanager
def unsharded() -> Iterator[None]:
    """Says that what is traced inside runs on one device, unless a mesh is set."""
    token = _WHOLE.set(not active())
    try:
        yield
    finally:
        _WHOLE.reset(token)


def most_shards() -> int:
    """Over how many devices an array that is being traced may be spread."""
    return 1 if _WHOLE.get() else jax.device_count()


def active() -> bool:
    """Whether the user has set a mesh, with `jax.set_mesh`."""
    return not jax.sharding.get_abstract_mesh().empty


def is_on_mesh(leaf: Any) -> bool:
    """Whether a mesh is a part of the array's type."""
    return not _sharding(leaf).mesh.empty


def off_mesh(array: jax.Array) -> jax.Array:
    """A copy of the array on the default device."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        data = off_mesh(jax.random.key_data(array))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
    return jax.device_put(jax.device_get(array))


def placed_like(tree: Any, model: Any) -> Any:
    """`tree`, with each leaf sharded as the same leaf of `model` is."""

    def place(leaf: Any, like: Any) -> Any:
        have, want = map(_sharding, (leaf, like))
        if tuple(have.spec) == tuple(want.spec):
            return leaf
        mesh = have.mesh if want.mesh.empty else want.mesh
        return jax.sharding.reshard(leaf, jax.NamedSharding(mesh, want.spec))

    return jax.tree.map(place, tree, model)


def spread_like(array: jax.Array, model: Any) -> jax.Array:
    """`array`, split over the mesh axes that the leaves of `model` are split over.

    It is split along its first axis whose length allows that, or else not at all.
    """
    if not (split := _split_shardings(model)):
        return array
    mesh = split[0].mesh
    used = jax.tree.leaves([tuple(s.spec) for s in split if s.mesh == mesh])
    names = tuple(name for name in mesh.axis_names if name in used)
    parts = math.prod(mesh.shape[name] for name in names)
    for axis, length in enumerate(array.shape):
        if length % parts == 0:
            return _placed(array, mesh, jax.P(*[None] * axis, names))
    return _placed(array, mesh, jax.P())


def whole_beside(array: jax.Array, model: Any) -> jax.Array:
    """`array`, whole on each device of the mesh that `model` is split over."""
    split = _split_shardings(model)
    return _placed(array, split[0].mesh, jax.P()) if split else array


def _split_shardings(tree: Any) -> list[jax.NamedSharding]:
    shardings = [
        _sharding(leaf) if isinstance(leaf, jax.core.Tracer) else leaf.sharding
        for leaf in jax.tree.leaves(tree)
    ]
    return [s for s in shardings if isinstance(s, jax.NamedSharding) and any(s.spec)]


def _placed(array: jax.Array, mesh: Any, spec: jax.P) -> jax.Array:
    place = jax.sharding.reshard if mesh.explicit_axes else jax.device_put
    return place(array, jax.NamedSharding(mesh, spec))


def replicated(leaf: Any) -> Any:
    """`leaf`, whole on each device."""
    have = _sharding(leaf)
    if not any(have.spec):
        return leaf
    return jax.sharding.reshard(leaf, jax.NamedSharding(have.mesh, jax.P()))


def kept_whole(tree: Any) -> Any:
    """`tree`, which the compiler must not shard over the automatic axes of a mesh."""

    def constrain(leaf: jax.Array) -> jax.Array:
        mesh = _sharding(leaf).mesh
        if not mesh.auto_axes:
            return leaf
        return jax.lax.with_sharding_constraint(leaf, jax.NamedSharding(mesh, jax.P()))

    return jax.tree.map(constrain, tree)


def stack_scalars(scalars: Sequence[jax.Array], dtype: jnp.dtype) -> jax.Array:
    """On a new last axis. A sharded `vmap` cannot stack what is mapped with what is not."""
    if scalars and not active():
        return jnp.stack([scalar.astype(dtype) for scalar in scalars], axis=-1)
    stack = jnp.zeros(len(scalars), dtype)
    for i, scalar in enumerate(scalars):
        stack = jnp.where(
            np.arange(len(scalars)) == i, scalar.astype(dtype)[..., None], stack
        )
    return stack


def automatically(fn: Callable[..., Any], *args: Any, like: Any) -> Any:
    """`fn(*args)`, sharded as `like` is. Inside, the compiler decides the sharding.

    Explicit axes refuse an operation whose result could be sharded in several ways.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((args, like)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)
    shardings = jax.tree.map(
        lambda leaf: jax.NamedSharding(mesh, jax.typeof(leaf).sharding.spec), like
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(
            fn, axes=mesh.explicit_axes, out_sharding=shardings
        )(*args)


def _sharding(leaf: Any) -> Any:
    is_type = isinstance(leaf, jax.core.ShapedArray)
    return (leaf if is_type else jax.typeof(leaf)).sharding
