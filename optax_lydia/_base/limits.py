"""The cores and the memory that this process may use."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

from optax_lydia._base import platform

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For an accelerator that does not say. The smallest cards that JAX runs on have about this.
_ASSUMED_DEVICE_MEMORY = 4 * 2**30


def cores() -> int:
    """The cores in the process's affinity, or fewer under a CPU quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    count = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(numbers := _positive(group, *names)) == 2:
                count = min(count, math.ceil(numbers[0] / numbers[1]))
    return count


@functools.cache
def host_memory() -> int:
    """The machine's bytes, or the tightest limit of a container or a job."""
    limits = [_physical_memory()]
    for group in _groups("memory"):
        limits += _positive(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min(limits)


def known_device_memory() -> int | None:
    """The bytes of the first local device, if it says. CPU devices draw on the host's."""
    if not platform.is_accelerator():
        return host_memory()
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or None


def device_memory() -> int:
    """The bytes to plan with on the first local device."""
    return known_device_memory() or _ASSUMED_DEVICE_MEMORY


def memory_per_device() -> int:
    """The bytes that each local device has while all of them work."""
    sharing = 1 if platform.is_accelerator() else jax.local_device_count()
    return device_memory() // sharing


def _physical_memory() -> int:
    if sys.platform != "win32":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    kilobytes = ctypes.c_ulonglong()
    ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
    return 1024 * kilobytes.value


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroups and of their parents, in versions 1 and 2.

    A limit on any parent holds for its children.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, own = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = PurePosixPath(own.lstrip("/"))
            for root in {_CGROUPS / controllers, _CGROUPS / controller}:
                yield from (root / part for part in (path, *path.parents))


def _positive(group: Path, *names: str) -> list[int]:
    """The numbers in some files. No limit is written as "max" or as -1."""
    words = " ".join(_text(group / name) for name in names).split()
    return [int(word) for word in words if word.isdigit() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
