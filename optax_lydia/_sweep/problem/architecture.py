"""One architecture of a problem: the user's functions, traced into a workload."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia._base import checks, inputs, meshes, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._results.runs import LOSSES, RESERVED
from optax_lydia._sweep.problem import batches, point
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
    context: Context  # an example, to trace a step with
    template: Template
    defaults: dict[str, Any]  # of the loss's hyperparameters
    start: Callable[[Any], Any]  # `work.start`, which remembers the last seed's

    def hyperparameters(self, settings: Settings) -> dict[str, np.ndarray]:
        """The loss's values in each setting: those that are varied, or the defaults."""
        varied = {name: axis.labels for name, axis in settings.arguments.items()}
        return {
            name: np.full(len(settings), varied.get(name, default), default.dtype)
            for name, default in self.defaults.items()
        }

    @property
    def dtype(self) -> np.dtype:
        """The precision of the step sizes and of the curves."""
        return trees.scalar_dtype(self.x)

    @property
    def eps(self) -> float:
        """The relative rounding of a recorded loss."""
        dtypes = (self.dtype, self.work.loss.returns[0].dtype)
        return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def trace(
    *,
    label: str,
    key: tuple[Any, ...],
    problem: Problem,
    args: inputs.Parts,
    static: dict[str, Any],
    batch_size: int | None,
    schedule: Traced | None,
    axes: Mapping[str, Axis],
) -> Architecture:
    x0, init, template = _start(label, problem, static)
    x, frozen, state = jax.tree.map(jax.typeof, x0) if init is None else init.types
    dtype = trees.scalar_dtype(x)
    defaults = _defaults(label, problem, axes, dtype)
    data = batch = args.arrays
    if batch_size is not None:
        batches.check_rows(label, data, batch_size)
        data = jax.tree.map(meshes.replicated, data)
        batch = batches.example(data, batch_size)
    noise = jax.eval_shape(jax.random.key, 0) if problem.takes_key else None

    def loss(x: Any, frozen: Any, rows: Any, key: Any, state: Any, own: Any) -> Any:
        keywords = own | ({"key": key} if problem.takes_key else {})
        form = ["params", "state"] if problem.has_state else ["x"]
        form += ["*args", *(f"{name}={name}" for name in keywords)]
        with _evaluating(f"the loss of {label!r} as fn", form, static):
            first = template.arguments(x, frozen, state)
            result = problem.fn(*first, *args.whole(rows), **keywords, **static)
        if problem.has_state and not point.is_pair(result):
            raise TypeError(
                f"The loss of {label!r} must return a pair (loss, new_state), since "
                "has_state=True."
            )
        value, new = result if problem.has_state else (result, None)
        checks.check_loss(f"The loss of {label!r}", value)
        return value, point.next_state(label, new, state)

    def traced_loss(rows: Any) -> Traced:
        return tracing.trace(loss, x, frozen, rows, noise, state, defaults)

    averaged = problem.metrics is not None and bool(batch_size or problem.takes_key)
    f_min = None if problem.f_min is None else float(problem.f_min)
    on_batch = traced_loss(batch)
    names, metrics = _metrics(label, problem, static, template, (x, frozen, state))
    work = Workload(
        x0=x0,
        init=init,
        data=data,
        f_min=dtype.type(f_min or 0),
        loss=on_batch,
        full_loss=traced_loss(data) if batch_size and not averaged else None,
        metrics=metrics,
        schedule=schedule,
        batch_size=batch_size,
        takes_key=bool(problem.takes_key),
        averaged=averaged,
    )
    step: Any = np.int32(0)
    context = Context(
        step=step,
        f_min=work.f_min,
        loss=on_batch,
        schedule=schedule,
        inputs=(frozen, batch, noise),
    )
    context = context.of(state, defaults)
    return Architecture(
        label=label,
        key=key,
        work=work,
        f_min=f_min,
        metric_names=names,
        x=x,
        context=context,
        template=template,
        defaults=defaults,
        start=functools.lru_cache(maxsize=1)(work.start),
    )


def _defaults(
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


def _start(
    label: str, problem: Problem, static: dict[str, Any]
) -> tuple[Any, Traced | None, Template]:
    """x0 or the traced `init`, and what joins a point's parts to the user's tree."""
    init, has_state, templates = problem.init, bool(problem.has_state), []
    if init is None:
        x0, template = point.parts(f"The start x0 of {label!r}", problem.x0, has_state)
        return jax.tree.map(as_array, x0), None, template

    def in_parts(key: Array) -> Any:
        arrays, template = point.parts(
            "The result of init", init(key, **static), has_state
        )
        templates.append(template)
        return arrays

    with _evaluating(f"the start of {label!r} as init", ["key"], static):
        key = jax.eval_shape(jax.random.key, 0)
        traced = tracing.trace(in_parts, key, differentiated=False)
    return None, traced, templates[0]


def _metrics(
    label: str, problem: Problem, static: dict[str, Any], template: Template, types: Any
) -> tuple[tuple[str, ...], Traced | None]:
    """The names in the user's order, and the traced function."""
    measure, names = problem.metrics, list[str]()
    if measure is None:
        return (), None

    def as_list(x: Any, frozen: Any, state: Any) -> list[Array]:
        form = ["params", "state"] if problem.has_state else ["params"]
        with _evaluating(f"the metrics of {label!r} as metrics", form, static):
            values = measure(*template.arguments(x, frozen, state), **static)
        if not isinstance(values, Mapping):
            raise TypeError(
                f"metrics of {label!r} must return a dict, but returns a "
                f"{type(values).__name__}. Name the value, as in {{'accuracy': value}}."
            )
        for name, value in values.items():
            if not isinstance(name, str) or name in (*RESERVED, *LOSSES):
                raise ValueError(
                    f"A metric of {label!r} cannot be called {name!r}. Give it a string "
                    "that the result does not use itself, such as 'held_out_loss'."
                )
            checks.check_scalar(f"The metric {name!r} of {label!r}", value)
        names.extend(values)
        return [jnp.asarray(value, trees.scalar_dtype(x)) for value in values.values()]

    traced = tracing.trace(as_list, *types, differentiated=False)
    return tuple(names), traced


def as_array(leaf: Any) -> Array:
    """Off any mesh but the active one, since the sweep places it on its own devices."""
    array = jnp.asarray(leaf)
    if meshes.active() or not meshes.is_on_mesh(array):
        return array
    return meshes.off_mesh(array)


@contextlib.contextmanager
def _evaluating(what: str, form: list[str], static: dict[str, Any]) -> Iterator[None]:
    """Reports an error in a user's function with the call that raised it."""
    call = ", ".join([*form, *(f"{name}={value!r}" for name, value in static.items())])
    try:
        yield
    except Exception as error:  # The user's function can fail in any way.
        raise ValueError(
            f"Cannot evaluate {what}({call}) under jax.jit: {type(error).__name__}: {error}"
        ) from error
