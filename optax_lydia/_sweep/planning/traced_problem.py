"""Checking a user's problem, and tracing it into a workload."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from optax_lydia import problems as catalog
from optax_lydia._base import checks, inputs, meshes, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._results.runs import LOSSES, RESERVED
from optax_lydia._sweep.kernel import batches
from optax_lydia._sweep.kernel.workload import Moment, Workload
from optax_lydia._sweep.planning import hyperparameters, start
from optax_lydia._sweep.planning.axes import Axis
from optax_lydia._sweep.planning.start import Frame
from optax_lydia.problems import Problem


class TracedProblem(NamedTuple):
    """A problem that has been traced. Nothing has been compiled yet."""

    label: str
    source: Problem
    work: Workload
    f_min: float | None
    metric_names: tuple[str, ...]
    x: Any  # the types of the leaves that are trained
    moment: Moment  # an example, to trace a step with
    frame: Frame
    defaults: dict[str, Any]  # of the loss's hyperparameters

    @property
    def curve_names(self) -> tuple[str, ...]:
        """What a record holds, in order."""
        return ("gap", "energy", "loss", *self.metric_names)

    def hyperparameters(
        self, varied: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The values for the loss: those that are varied, and else the defaults."""
        return {
            name: np.asarray(varied.get(name, default), default.dtype)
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


def prepare(
    label: str,
    problem: Any,
    batch_size: int | None,
    schedule: Traced | None,
    varied: Mapping[str, Axis],
) -> TracedProblem:
    """Traces the problem's functions as they are now."""
    problem = _checked(label, problem)
    x0, init, frame = _start(label, problem)
    x, riders, state = jax.tree.map(jax.typeof, x0) if init is None else init.types
    defaults = hyperparameters.defaults(label, problem, varied, trees.scalar_dtype(x))
    args = inputs.data(problem.args)
    data = jax.tree.map(_as_array, args.arrays)
    batch = data
    if batch_size is not None:
        batches.check_rows(label, data, batch_size)
        data = jax.tree.map(meshes.replicated, data)
        batch = batches.example(data, batch_size)
    key = jax.eval_shape(jax.random.key, 0) if problem.takes_key else None

    def loss(x: Any, riders: Any, rows: Any, key: Any, state: Any, own: Any) -> Any:
        keywords = own | ({"key": key} if problem.takes_key else {})
        form = ["params", "state"] if problem.has_state else ["x"]
        form += ["*args", *(f"{name}={name}" for name in keywords)]
        with _blaming(f"the loss of {label!r} as fn({', '.join(form)})"):
            first = frame.arguments(x, riders, state)
            result = problem.fn(*first, *args.whole(rows), **keywords)
        if problem.has_state and not start.is_pair(result):
            raise TypeError(
                f"The loss of {label!r} must return a pair (loss, new_state), since "
                "has_state=True."
            )
        value, new = result if problem.has_state else (result, None)
        checks.check_loss(f"The loss of {label!r}", value)
        return value, start.next_state(label, new, state)

    def traced_loss(rows: Any) -> Traced:
        return tracing.trace(loss, x, riders, rows, key, state, defaults)

    averaged = problem.metrics is not None and bool(batch_size or problem.takes_key)
    f_min = None if problem.f_min is None else float(problem.f_min)
    on_batch = traced_loss(batch)
    names, metrics = _metrics(label, problem, frame, x, riders, state)
    work = Workload(
        x0=x0,
        init=init,
        data=data,
        f_min=trees.scalar_dtype(x).type(f_min or 0),
        loss=on_batch,
        full_loss=traced_loss(data) if batch_size and not averaged else None,
        metrics=metrics,
        schedule=schedule,
        batch_size=batch_size,
        takes_key=bool(problem.takes_key),
        averaged=averaged,
    )
    step: Any = np.int32(0)
    moment = Moment(step, work.f_min, on_batch, schedule, (riders, batch, key))
    moment = moment.of(state, defaults)
    return TracedProblem(label, problem, work, f_min, names, x, moment, frame, defaults)


def _checked(label: str, problem: Any) -> Problem:
    if isinstance(problem, str):
        problem = catalog.get(problem)
    if not isinstance(problem, Problem):
        raise TypeError(
            f"A problem must be a Problem or a built-in name, but {label!r} is a "
            f"{type(problem).__name__}. Wrap a function as Problem(fn, x0)."
        )
    if (problem.x0 is None) == (problem.init is None):
        found = "neither x0 nor init" if problem.init is None else "both x0 and init"
        raise ValueError(
            f"The problem {label!r} has {found}. Give x0 for one start, or init for a "
            "start for each seed."
        )
    for name, form in (
        ("init", "key -> params"),
        ("metrics", "params -> {name: scalar}"),
    ):
        if (given := getattr(problem, name)) is not None and not callable(given):
            raise TypeError(
                f"{name} of {label!r} must be a function {form}, but is a "
                f"{type(given).__name__}."
            )
    if problem.f_min is not None:
        checks.check_number(f"f_min of {label!r}", problem.f_min)
    return problem


def _start(label: str, problem: Problem) -> tuple[Any, Traced | None, Frame]:
    """x0 or the traced `init`, and what joins a point's parts to the user's tree."""
    init, has_state, frames = problem.init, bool(problem.has_state), []
    if init is None:
        x0, frame = start.parts(f"The start x0 of {label!r}", problem.x0, has_state)
        return jax.tree.map(_as_array, x0), None, frame

    def in_parts(key: Array) -> Any:
        arrays, frame = start.parts("The result of init", init(key), has_state)
        frames.append(frame)
        return arrays

    with _blaming(f"the start of {label!r} as init(key)"):
        key = jax.eval_shape(jax.random.key, 0)
        traced = tracing.trace(in_parts, key, differentiated=False)
    return None, traced, frames[0]


def _metrics(
    label: str, problem: Problem, frame: Frame, x: Any, riders: Any, state: Any
) -> tuple[tuple[str, ...], Traced | None]:
    """The names in the user's order, and the traced function."""
    measure, names = problem.metrics, list[str]()
    if measure is None:
        return (), None

    def as_list(x: Any, riders: Any, state: Any) -> list[Array]:
        form = "params, state" if problem.has_state else "params"
        with _blaming(f"the metrics of {label!r} as metrics({form})"):
            values = measure(*frame.arguments(x, riders, state))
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

    traced = tracing.trace(as_list, x, riders, state, differentiated=False)
    return tuple(names), traced


def _as_array(leaf: Any) -> Array:
    """Off any mesh but the active one, since the sweep places it on its own devices."""
    array = jnp.asarray(leaf)
    if meshes.active() or not meshes.is_on_mesh(array):
        return array
    return meshes.off_mesh(array)


@contextlib.contextmanager
def _blaming(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The user's function can fail in any way.
        raise ValueError(
            f"Cannot evaluate {what} under jax.jit: {type(error).__name__}: {error}"
        ) from error
