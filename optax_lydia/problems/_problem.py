"""A function to minimize, with its start and its data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax

from optax_lydia._base import trees

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        fn: The loss, `fn(x, *args) -> scalar`.
        x0: The start, as any pytree. Leaves that are not floating point stay as they are.
        f_min: The minimum of `fn` or a lower bound, or None if neither is known.
        name: The label in tables and plots. It defaults to the name of `fn`.
        args: A tuple of data for `fn`. It is traced, so new data of the same shape
            reuses the compiled program.
        smoothness: The Lipschitz constant L of the gradient, if it is known. The
            command line centres its default step sizes on 1/L.
        init: `key -> pytree`, in place of `x0`. Each seed of a sweep has its own start.
        takes_key: The loss is `fn(x, *args, key=key)`, with a fresh key at each step.
        metrics: `params -> {name: scalar}`, which a sweep evaluates at each record.
        has_state: `x0` or `init` gives `(params, state)`, as for BatchNorm. The loss is
            `fn(params, state, *args) -> (loss, new_state)`, and the metrics are
            `metrics(params, state)`. Only a training step changes the state.
        hyperparameters: `{name: default}`, which the loss gets as keywords and a sweep's
            `grid` can vary. They are traced, so a new value compiles nothing.
        static: `{name: default}`, for hashable values that shape the model, such as a
            width. `init`, the loss and the metrics get them as keywords. A sweep's `grid`
            can vary them, and each distinct set compiles once.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_lydia import Problem
        >>> def distance(x, target):
        ...     return jnp.sum((x - target) ** 2)
        >>> Problem(distance, jnp.zeros(3), args=(jnp.ones(3),)).label
        'distance'
    """

    fn: Callable[..., Any] = dataclasses.field(metadata=_STATIC)
    x0: Any = None
    f_min: Any = 0.0
    name: str | None = dataclasses.field(default=None, metadata=_STATIC)
    args: tuple[Any, ...] = ()
    _: dataclasses.KW_ONLY
    smoothness: float | None = dataclasses.field(default=None, metadata=_STATIC)
    init: Callable[[jax.Array], Any] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    takes_key: bool = dataclasses.field(default=False, metadata=_STATIC)
    metrics: Callable[..., Mapping[str, Any]] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    has_state: bool = dataclasses.field(default=False, metadata=_STATIC)
    hyperparameters: Mapping[str, Any] | None = None
    static: Mapping[str, Any] | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.static, Mapping):
            object.__setattr__(self, "static", trees.HashableDict(self.static))

    @property
    def label(self) -> str:
        """`name`, or else the name of `fn`."""
        if self.name is not None:
            return str(self.name)
        name = getattr(self.fn, "__name__", "")
        return name if name.isidentifier() else "problem"
