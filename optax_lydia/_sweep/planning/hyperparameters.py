"""The loss's own hyperparameters, as the traced numbers that it gets."""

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
                "sweep several problems."
            )
        own = bool if kinds == {"b"} else int if kinds <= {*"biu"} else dtype
        checks.check_integers(what, values if own is int else ())
        found[name] = np.asarray(default).astype(jax.dtypes.canonicalize_dtype(own))[()]
    return found
