"""What a result says about the software and the hardware behind it."""

import functools
import importlib.metadata
import platform
import re
import sys
from pathlib import Path

import jax


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that decide a result."""
    found = {"python": platform.python_version()}
    # An editable install keeps the metadata of the day that it was made.
    found["optax-lydia"] = sys.modules["optax_lydia"].__version__
    for package in ("jax", "jaxlib", "optax", "numpy"):
        try:
            found[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            found[package] = "unknown"
    return found


def device() -> str:
    """The number and kind of JAX's devices, such as '1 x cpu'."""
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def processor() -> str:
    """The model of the host's CPU. On Linux, Python's own answer lacks it."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", info.read_text() if info.exists() else "")
    return model[1] if model else platform.processor() or platform.machine()


def is_accelerator() -> bool:
    """Whether JAX computes on a GPU or a TPU, say, and not on the host's CPU."""
    return jax.default_backend() != "cpu"
