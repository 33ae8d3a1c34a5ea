"""What one call of `sweep` has worked out, so that a study's later waves can reuse it.

A memo must not outlive its call, since the user may edit a function before the next.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Result = TypeVar("_Result")
Memo = dict[Hashable, Any]


def once(memo: Memo, key: Hashable, fn: Callable[..., _Result], *args: Any) -> _Result:
    """`fn(*args)`, or what `fn` gave before under this key."""
    if (fn, key) not in memo:
        memo[fn, key] = fn(*args)
    return memo[fn, key]
