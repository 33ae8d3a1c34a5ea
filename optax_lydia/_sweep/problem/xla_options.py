"""What XLA is told about a sweep's programs. Other devices than CPUs get its defaults.

None of it is a stable API, and all of it is only for speed. So a program that XLA does not
accept with these options is compiled without them.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from optax_lydia._base import failures, platform, tracing
from optax_lydia._base.tracing import Traced

T = TypeVar("T")

# Code that LLVM has not optimized compiles about three times as fast, and writes some
# hundred megabytes a second. So up to this many bytes it is done sooner.
_UNOPTIMIZED_BYTES = 2**28
# The jitted functions that XLA has refused, so that a later sweep does not try them again.
_refused = weakref.WeakSet[Any]()


class Compilation:
    """A program that is lowered at once, and compiled in the pool if there is one.

    It takes the leaves of the arguments that it was lowered for.
    """

    def __init__(
        self, preferred: Any, plain: Any, args: Any, pool: Executor | None = None
    ) -> None:
        """Both are jitted functions. `plain` computes the same without any option."""
        self._plain, self._leaves = plain, jax.tree.leaves(args)
        self._jitted = plain if preferred in _refused else preferred
        lowered = self._jitted.lower(*self._leaves)
        self.out_info = lowered.out_info
        self._wait = pool.submit(lowered.compile).result if pool else lowered.compile

    def result(self) -> Any:
        """The compiled program."""
        try:
            return self._wait()
        except jax.errors.JaxRuntimeError as error:
            if self._jitted is self._plain or failures.is_out_of_memory(error):
                raise
        _refused.add(self._jitted)
        return self._plain.lower(*self._leaves).compile()


def for_few_calls(
    fn: Callable[..., Any], bytes_written: int, *args: Any, pool: Executor | None = None
) -> Compilation:
    """Compiles quickly a program whose calls write so many bytes in all."""
    preferred = plain = tracing.jitted(fn, *args)
    if not platform.is_accelerator() and bytes_written < _UNOPTIMIZED_BYTES:
        options: Any = {"xla_backend_optimization_level": 0}
        if jax.__version_info__ < (0, 11):  # Later versions lack the older emitters.
            options["xla_cpu_use_fusion_emitters"] = False
        preferred = tracing.jitted(fn, *args, compiler_options=options)
    return Compilation(preferred, plain, args, pool)


def for_the_steps(has_one_kernel: bool, is_serial: bool) -> dict[str, Any]:
    """The options of the program that takes the steps.

    With `is_serial`, XLA does not split an elementwise operation over its own threads.
    """
    if platform.is_accelerator():
        return {}
    # XLA stops at 256-bit vectors by default. CPUs without wider ones ignore this.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if is_serial:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if has_one_kernel:
        # Such a kernel cannot call the library that XLA uses for products and sums.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
        # It uses the older emitters anyway, and those compile the records much sooner.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def needs_one_kernel() -> bool:
    """Whether XLA must be asked for `as_one_kernel`. Later versions decide that well."""
    return jax.__version_info__ < (0, 11)


def as_one_kernel(fn: Callable[[T], T], argument: T) -> T:
    """`fn(argument)`, which XLA compiles for a CPU as one kernel, loops included.

    Otherwise its runtime launches each fused operation in each iteration.
    """
    traced = tracing.trace(fn, argument, differentiated=False)
    inputs = traced, argument
    # XLA aborts the process if it can remove all uses of an input of such a kernel. It
    # always can for an empty array. Each other input is kept in use by returning it.
    if not all(jnp.size(leaf) for leaf in jax.tree.leaves(inputs)):
        return traced(argument)

    def kernel(traced: Traced, argument: T) -> Any:
        return jax.lax.optimization_barrier((traced(argument), traced, argument))

    results = jax.jit(kernel)(*inputs)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(results)[0]
