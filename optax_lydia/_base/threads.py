"""Threads in which the caller's JAX contexts hold."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# JAX keeps these contexts for each thread. They bear on compiling a lowered program and on
# calling a compiled one. All tracing stays in the caller's thread, and needs none of this.
_CONTEXTS = (
    "enable_x64",
    "debug_nans",
    "debug_infs",
    "default_device",
    "default_prng_impl",
    "log_compiles",
    "transfer_guard_device_to_device",
    "transfer_guard_device_to_host",
    "transfer_guard_host_to_device",
)


class Pool(ThreadPoolExecutor):
    """Runs each task under the JAX contexts that held where it was submitted."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Starts `fn(*args, **kwargs)`, and returns its future."""
        wanted = _settings()

        def task() -> T:
            with contextlib.ExitStack() as stack:
                for name, value in wanted.items() - _settings().items():
                    stack.enter_context(getattr(jax, name)(value))
                return fn(*args, **kwargs)

        return super().submit(task)

    def for_each(
        self, fn: Callable[[T], None], items: Sequence[T], threads: int
    ) -> None:
        """Calls `fn` on all items, in at most so many threads, of which this is one.

        After an error or Ctrl-C, the threads take no further items.
        """
        waiting = collections.deque(items)

        def work() -> None:
            try:
                for item in _taken_from(waiting):
                    fn(item)
            finally:
                waiting.clear()

        helpers = [self.submit(work) for _ in range(min(threads, len(items)) - 1)]
        try:
            work()
        finally:
            # One that has not begun would only wait for a thread, and find nothing to do.
            begun = [helper for helper in helpers if not helper.cancel()]
            wait(begun)
        for helper in begun:
            helper.result()


def _taken_from(waiting: collections.deque[T]) -> Iterator[T]:
    """Items until there are none. Several threads may take from one queue."""
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()


def _settings() -> dict[str, Any]:
    values = jax.config.values
    return {name: values[f"jax_{name}"] for name in _CONTEXTS}
