"""What the user's function has restored, as leaves by path. It may be dicts and lists."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def marked(field: Any) -> Any:
    """Returns a template's field with -1 in it, which shows if a loader has skipped it.

    The field must be one that no run makes negative.
    """
    return jax.tree.map(lambda a: a if _is_abstract(a) else jnp.full_like(a, -1), field)


class Checkpoint:
    """The stored leaves under one path."""

    def __init__(self, leaves: dict[str, Any], path: tuple[Any, ...] = ()) -> None:
        self._leaves, self._path = leaves, path

    @classmethod
    def of(cls, tree: Any) -> "Checkpoint":
        """Returns the checkpoint of a whole tree."""
        return cls(
            {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
        )

    def at(self, path: tuple[Any, ...]) -> "Checkpoint":
        """Returns the part under a further path."""
        return Checkpoint(self._leaves, (*self._path, *path))

    def get(self, field: str) -> Any:
        """Returns the first leaf under a field, such as "motion/energy", or None."""
        start = f"{_name(self._path)}/{field}/".lstrip("/")
        under = (v for name, v in self._leaves.items() if f"{name}/".startswith(start))
        return next(under, None)

    def has_loaded(self, field: str) -> bool:
        """Returns whether a `marked` field is there, with a value from the checkpoint."""
        leaf = self.get(field)
        return not (leaf is None or _is_abstract(leaf) or jnp.any(leaf < 0))

    def fill(self, template: Any) -> Any:
        """Returns the template with the stored leaves, which must have its shapes."""

        def look_up(path: Any, like: Any) -> Any:
            name = _name((*self._path, *path))
            if name not in self._leaves:
                raise ValueError(
                    f"What restore returned has no {name!r}. It must return the tree that "
                    "it is given, from a checkpoint of the same model and optimizer."
                )
            if (shape := np.shape(self._leaves[name])) != np.shape(like):
                raise ValueError(
                    f"The checkpoint's {name!r} has the shape {shape}, but the fresh state "
                    f"needs {np.shape(like)}. Make the fresh state with the model and the "
                    "dimension_numbers of the checkpoint."
                )
            return self._leaves[name]

        return jax.tree.map_with_path(look_up, template)

    def arrays(self, template: Any) -> Any:
        """Returns `fill(template)`, and refuses leaves that are only shapes."""
        stored = self.fill(template)
        if any(map(_is_abstract, jax.tree.leaves(stored))):
            raise ValueError(
                "restore returned the abstract template, so it has loaded nothing. Check "
                "the checkpoint's path, or start from optimizer.init(params)."
            )
        return stored


def _is_abstract(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")
