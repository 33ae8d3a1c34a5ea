"""The little that the hosts of a `jax.distributed` job tell each other."""

import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


def is_first() -> bool:
    """Whether this is the host that reads and writes the files."""
    return jax.process_index() == 0


def own_share(array: np.ndarray) -> np.ndarray:
    """This host's part of the first axis."""
    return np.split(array, jax.process_count())[jax.process_index()]


def gather(share: jax.Array) -> Any:
    """Every host's share, joined along the first axis, as a NumPy array or as keys."""
    if jnp.issubdtype(share.dtype, jax.dtypes.prng_key):
        data = gather(jax.random.key_data(share))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(share))
    local = np.asarray(share.block_until_ready())
    if jax.process_count() == 1:
        return local
    return np.asarray(multihost_utils.process_allgather(local, tiled=True))


def from_first(array: Any) -> np.ndarray:
    """The first host's array."""
    if jax.process_count() == 1:
        return array
    return np.array(multihost_utils.broadcast_one_to_all(array), array.dtype)


def bytes_from_first(content: bytes) -> bytes:
    """The first host's bytes, of whatever length."""
    if jax.process_count() == 1:
        return content
    # Without x64, JAX has no integer for a length over 2 GiB.
    length = from_first(np.array([len(content)], np.int64).view(np.uint8)).view(
        np.int64
    )
    if not length.item():
        return b""
    buffer = (
        np.frombuffer(content, np.uint8) if is_first() else np.zeros(length, np.uint8)
    )
    return from_first(buffer).tobytes()


def on_first(action: Callable[[], T]) -> T | None:
    """Runs `action` on the first host. If it fails, the others stop rather than wait."""
    result, succeeded = None, np.array(False)
    try:
        if is_first():
            result, succeeded = action(), np.array(True)
    finally:
        succeeded = from_first(succeeded)
    if not succeeded:
        raise ValueError("Process 0 stopped with an error. Its output has the cause.")
    return result


def check_agreement(description: str) -> None:
    """Stops every host if they were not all given the same work."""
    if jax.process_count() == 1:
        return
    digest = np.frombuffer(hashlib.sha256(description.encode()).digest(), np.int32)
    if (gather(jnp.asarray(digest[None])) != digest).any():
        raise ValueError(
            "The processes do not agree on the sweep. Run the same command on hosts with "
            "the same files, packages, devices and memory (or set max_memory)."
        )
