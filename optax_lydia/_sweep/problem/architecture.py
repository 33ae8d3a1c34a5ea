"""One architecture of a problem: its workload, and what a sweep must know of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import checks
from optax_lydia._sweep.problem.family import Family
from optax_lydia._sweep.problem.point import Template
from optax_lydia._sweep.problem.workload import Context, Workload
from optax_lydia._sweep.settings.space import Axis, Settings
from optax_lydia.problems import Problem


class Architecture(NamedTuple):
    """A problem as it was traced for one batch size and one set of static values."""

    label: str
    key: tuple[Any, ...]  # the labels of those values
    work: Workload
    f_min: float | None
    metric_names: tuple[str, ...]
    x: Any  # the types of the leaves that are trained
    dtype: np.dtype  # the precision of the step sizes and of the curves
    inputs: tuple[Any, Any, Any]  # examples of a `Context`'s
    state: Any  # the types of the problem's own
    template: Template
    defaults: dict[str, Any]  # of the loss's hyperparameters
    family: Family
    member: int = 0  # its number there

    @property
    def context(self) -> Context:
        """An example, to trace a step with."""
        step: Any = np.int32(0)
        context = Context(
            step=step,
            f_min=self.work.f_min,
            loss=self.work.loss,
            schedule=self.work.schedule,
            inputs=self.inputs,
        )
        return context.of(self.state, self.defaults)

    def hyperparameters(self, settings: Settings) -> dict[str, np.ndarray]:
        """The loss's values in each setting: those that are varied, or the defaults."""
        varied = {name: axis.labels for name, axis in settings.arguments.items()}
        return {
            name: np.full(len(settings), varied.get(name, default), default.dtype)
            for name, default in self.defaults.items()
        }

    @property
    def is_deterministic(self) -> bool:
        """Whether the loss is the same function in every step."""
        return not (self.work.is_noisy or self.template.has_state)

    @property
    def eps(self) -> float:
        """The relative rounding of a recorded loss."""
        dtypes = (self.dtype, self.work.loss.returns[0].dtype)
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def defaults_of(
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
        kind = bool if kinds == {"b"} else int if kinds <= {*"biu"} else dtype
        checks.check_integers(what, values if kind is int else ())
        found[name] = np.asarray(default).astype(jax.dtypes.canonicalize_dtype(kind))[
            ()
        ]
    return found
