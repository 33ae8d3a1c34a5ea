"""A problem's own arguments: traced hyperparameters, static values, the batch size."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia.problems import Problem


def defaults(
    label: str, problem: Problem, varied: Mapping[str, Axis], dtype: Any
) -> dict[str, Any]:
    """Each default, in a dtype that holds the varied values too."""
    given = {} if problem.hyperparameters is None else problem.hyperparameters
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise TypeError(
            f"hyperparameters of {label!r} must be a dict of names and defaults, such as "
            "{'dropout': 0.1}."
        )
    if problem.takes_key and "key" in given:
        raise ValueError(
            f"{label!r} gets its random key as key=. Give the hyperparameter another name."
        )
    found = {}
    for name, default in given.items():
        what = f"The hyperparameter {name!r} of {label!r}"
        checks.check_number(what, default)
        values = [
            np.asarray(default),
            *([varied[name].labels] if name in varied else []),
        ]
        kinds = {array.dtype.kind for array in values}
        if "U" in kinds:
            raise TypeError(
                f"{what} is traced, so grid can only give it numbers. For other choices, "
                "declare it under static."
            )
        own = bool if kinds == {"b"} else int if kinds <= {*"biu"} else dtype
        checks.check_integers(what, values if own is int else ())
        found[name] = np.asarray(default).astype(jax.dtypes.canonicalize_dtype(own))[()]
    return found


def static_defaults(label: str, problem: Problem) -> dict[str, Any]:
    """The problem's `static`, after checking its names."""
    given = {} if problem.static is None else problem.static
    if not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise TypeError(
            f"static of {label!r} must be a dict of names and defaults, such as "
            "{'width': 64}."
        )
    taken = [*(problem.hyperparameters or ()), *(["key"] if problem.takes_key else [])]
    for name in given:
        if name in taken:
            raise ValueError(
                f"The loss of {label!r} gets another keyword {name!r} already. Give the "
                "static value another name."
            )
    return dict(given)


def check_static(label: str, values: Mapping[str, Any]) -> None:
    """Refuses values that are not hashable."""
    for name, value in values.items():
        try:
            hash(value)
        except TypeError:
            raise TypeError(
                f"The static value {name!r} of {label!r} must be hashable, but is a "
                f"{type(value).__name__}. Use a tuple for a list, and args for an array."
            ) from None
