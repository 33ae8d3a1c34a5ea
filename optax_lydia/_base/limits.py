"""The cores and the memory that this process may use."""

import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax
import joblib
import psutil

from optax_lydia._base import platform

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For an accelerator that does not say. The smallest cards that JAX runs on have about this.
_ASSUMED_DEVICE_MEMORY = 4 * 2**30


def cores() -> int:
    """The cores in the process's affinity, or fewer under a CPU quota."""
    return joblib.cpu_count()


@functools.cache
def host_memory() -> int:
    """The machine's bytes, or the tightest limit of a container or a job."""
    return min([psutil.virtual_memory().total, *_memory_limits()])


def known_device_memory() -> int | None:
    """The bytes of the first local device, or None if it does not report them."""
    if not platform.is_accelerator():
        return host_memory()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or None


def device_memory() -> int:
    """The bytes to plan with on the first local device."""
    return known_device_memory() or _ASSUMED_DEVICE_MEMORY


def _memory_limits() -> Iterator[int]:
    """The limits of the process's cgroups, which no library reports. "max" means none."""
    for group in _memory_groups():
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if (limit := _text(group / name).strip()).isdigit():
                yield int(limit)


def _memory_groups() -> Iterator[Path]:
    """The folders of this process's cgroups and of their parents, in versions 1 and 2.

    A limit on any parent holds for its children.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            path = PurePosixPath(group.lstrip("/"))
            for root in {_CGROUPS / controllers, _CGROUPS / "memory"}:
                yield from (root / part for part in (path, *path.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
