"""The values of a choice, as an Optuna storage can hold them."""

from typing import Any

import numpy as np


def of_values(values: np.ndarray, texts: Any) -> list[Any]:
    """Numbers and text as they are, and for any other value its text."""
    return [
        value if isinstance(value, bool | int | float | str | None) else str(text)
        for value, text in zip(values, texts, strict=True)
    ]


class Label(str):
    """A category that also equals the value that it stands for."""

    value: Any

    @classmethod
    def of(cls, category: Any, value: Any) -> Any:
        """A label for a category that is text, and any other category as it is."""
        if not isinstance(category, str):
            return category
        label = cls(category)
        label.value = value
        return label

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return str(self) == str(other)
        value, other = _as_stored(self.value), _as_stored(other)
        return type(value) is type(other) and value == other

    def __hash__(self) -> int:
        return hash(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # A copy of the study must not need this class.


def _as_stored(value: Any) -> Any:
    """A storage turns tuples into lists."""
    return list(map(_as_stored, value)) if isinstance(value, tuple | list) else value
