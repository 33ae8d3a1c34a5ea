"""What XLA is told about a sweep's programs. Other devices than CPUs get its defaults."""

from collections.abc import Callable
from typing import Any

import jax

from optax_lydia._base import platform, tracing

# Code that LLVM has not optimized compiles about three times as fast, and writes some
# hundred megabytes a second. So up to this many bytes it is done sooner.
_UNOPTIMIZED_BYTES = 2**28


def for_few_calls(fn: Callable[..., Any], bytes_written: int, *args: Any) -> Any:
    """Compiles a program whose calls write so many bytes in all. It takes `args`' leaves."""
    options = {}
    if not platform.is_accelerator() and bytes_written < _UNOPTIMIZED_BYTES:
        options = {"xla_backend_optimization_level": 0} | _older_emitters()
    return tracing.executable(fn, *args, compiler_options=options)


def for_the_steps(
    fn: Callable[..., Any], donated: Any, *args: Any, is_family: bool
) -> Any:
    """Compiles `fn(donated, *args)` to run fast. It takes their leaves."""
    options = {}
    if not platform.is_accelerator():
        # XLA stops at 256-bit vectors by default. CPUs without wider ones ignore this.
        options = {"xla_cpu_prefer_vector_width": 512}
        # With an axis for the problems, the newer emitters compile three times as long,
        # and their code is hardly faster.
        options |= _older_emitters() if is_family else {}
    first = tuple(range(len(jax.tree.leaves(donated))))
    return tracing.executable(
        fn, donated, *args, donate_argnums=first, compiler_options=options
    )


def _older_emitters() -> dict[str, int]:
    """They are quicker to compile with, but later versions lack them."""
    return (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
