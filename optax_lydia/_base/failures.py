"""Telling the errors in which a device refuses work from all others.

Only their text tells. A function's first call raises `JaxRuntimeError`, and a later one
`ValueError` with the same status.
"""

import contextlib
import re
from collections.abc import Iterator

# The drivers' own words come under the status INTERNAL, as CUDA_ERROR_OUT_OF_MEMORY does.
_OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out.of.memory", re.IGNORECASE)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the device or the host has refused an allocation."""
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | ValueError)
        and _OUT_OF_MEMORY.search(str(error)) is not None
    )


def is_unsupported(error: BaseException) -> bool:
    """Whether the device, or JAX for that device, lacks an operation."""
    return isinstance(error, NotImplementedError) or (
        isinstance(error, RuntimeError | ValueError) and "UNIMPLEMENTED" in str(error)
    )


def first_line(error: BaseException) -> str:
    """Of its message, which XLA may follow with pages of its program."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


@contextlib.contextmanager
def out_of_memory_advice(remedy: str) -> Iterator[None]:
    """Turns running out of memory into a `MemoryError` that says what to do."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(f"Out of memory. {remedy} ({first_line(error)})") from error
