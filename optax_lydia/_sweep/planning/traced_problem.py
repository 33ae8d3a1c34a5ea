"""Checking a user's problem, and tracing it into a workload."""

import contextlib
import functools
from collections.abc import Callable, Container, Iterator, Mapping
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
from optax_lydia._sweep.kernel.workload import Context, Workload
from optax_lydia._sweep.planning import hyperparameters, start
from optax_lydia._sweep.planning.memo import Memo, once
from optax_lydia._sweep.planning.space import SearchSpace
from optax_lydia._sweep.planning.start import Template
from optax_lydia.problems import Problem


class TracedProblem(NamedTuple):
    """One architecture of a problem: it is traced for one batch size and static values."""

    label: str
    source: Problem
    work: Workload
    f_min: float | None
    metric_names: tuple[str, ...]
    x: Any  # the types of the leaves that are trained
    context: Context  # an example, to trace a step with
    template: Template
    defaults: dict[str, Any]  # of the loss's hyperparameters
    varied: tuple[str, ...]  # the grid's arguments that belong to the problem
    combination: dict[str, int]  # of those that pick the architecture, in the space
    start: Callable[[Any], Any]  # `work.start`, which remembers the last seed's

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


def architectures(
    label: str,
    problem: Any,
    space: SearchSpace,
    batch_size: int | None,
    schedule: Traced | None,
    of_methods: Container[str],
    memo: Memo,
) -> list[TracedProblem]:
    """Traces the problem's functions as they are now, once for each architecture.

    `of_methods` has the grid's arguments that some factory asks for by name.
    """
    problem = _checked(label, problem)
    defaults = hyperparameters.static_defaults(label, problem)
    names = [name for name in space.arguments if name in defaults]
    others = (of_methods, defaults, problem.hyperparameters or ())
    varies_batches = "batch_size" in space.arguments and not any(
        "batch_size" in owner for owner in others
    )
    if varies_batches:
        if batch_size is not None:
            raise ValueError(
                "batch_size is given twice. Keep it in grid, or drop it there."
            )
        names.append("batch_size")
    args = once(memo, label, _data, problem)
    found = []
    for combination in space.combinations(names):
        static = defaults | space.values(combination)
        if varies_batches:
            batch_size = checks.check_count("batch_size", static.pop("batch_size"))
        hyperparameters.check_static(label, static)
        arguments = (args, static, batch_size, schedule, space, combination)
        key = (label, space.key(combination))
        traced = once(memo, key, _trace, label, problem, *arguments)
        found.append(traced._replace(combination=combination))
    first = found[0]
    if any(
        (p.metric_names, p.dtype) != (first.metric_names, first.dtype) for p in found
    ):
        raise ValueError(
            f"The static values of {label!r} change its metrics' names or its precision, "
            "so its runs cannot share a result. Sweep them as several problems."
        )
    return found


def _data(problem: Problem) -> inputs.Parts:
    args = inputs.data(problem.args)
    return args._replace(arrays=jax.tree.map(_as_array, args.arrays))


def _trace(
    label: str,
    problem: Problem,
    args: inputs.Parts,
    static: dict[str, Any],
    batch_size: int | None,
    schedule: Traced | None,
    space: SearchSpace,
    combination: dict[str, int],
) -> TracedProblem:
    x0, init, template = _start(label, problem, static)
    x, frozen, state = jax.tree.map(jax.typeof, x0) if init is None else init.types
    dtype = trees.scalar_dtype(x)
    defaults = hyperparameters.defaults(label, problem, space.arguments, dtype)
    data = batch = args.arrays
    if batch_size is not None:
        batches.check_rows(label, data, batch_size)
        data = jax.tree.map(meshes.replicated, data)
        batch = batches.example(data, batch_size)
    key = jax.eval_shape(jax.random.key, 0) if problem.takes_key else None

    def loss(x: Any, frozen: Any, rows: Any, key: Any, state: Any, own: Any) -> Any:
        keywords = own | ({"key": key} if problem.takes_key else {})
        form = ["params", "state"] if problem.has_state else ["x"]
        form += ["*args", *(f"{name}={name}" for name in keywords)]
        with _evaluating(f"the loss of {label!r} as fn", form, static):
            first = template.arguments(x, frozen, state)
            result = problem.fn(*first, *args.whole(rows), **keywords, **static)
        if problem.has_state and not start.is_pair(result):
            raise TypeError(
                f"The loss of {label!r} must return a pair (loss, new_state), since "
                "has_state=True."
            )
        value, new = result if problem.has_state else (result, None)
        checks.check_loss(f"The loss of {label!r}", value)
        return value, start.next_state(label, new, state)

    def traced_loss(rows: Any) -> Traced:
        return tracing.trace(loss, x, frozen, rows, key, state, defaults)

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
        inputs=(frozen, batch, key),
    )
    context = context.of(state, defaults)
    return TracedProblem(
        label=label,
        source=problem,
        work=work,
        f_min=f_min,
        metric_names=names,
        x=x,
        context=context,
        template=template,
        defaults=defaults,
        varied=tuple(n for n in space.arguments if n in defaults or n in combination),
        combination=combination,
        start=functools.lru_cache(maxsize=1)(work.start),
    )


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


def _start(
    label: str, problem: Problem, static: dict[str, Any]
) -> tuple[Any, Traced | None, Template]:
    """x0 or the traced `init`, and what joins a point's parts to the user's tree."""
    init, has_state, templates = problem.init, bool(problem.has_state), []
    if init is None:
        x0, template = start.parts(f"The start x0 of {label!r}", problem.x0, has_state)
        return jax.tree.map(_as_array, x0), None, template

    def in_parts(key: Array) -> Any:
        arrays, template = start.parts(
            "The result of init", init(key, **static), has_state
        )
        templates.append(template)
        return arrays

    with _evaluating(f"the start of {label!r} as init", ["key"], static):
        key = jax.eval_shape(jax.random.key, 0)
        traced = tracing.trace(in_parts, key, differentiated=False)
    return None, traced, templates[0]


def _metrics(
    label: str, problem: Problem, static: dict[str, Any], template: Template, point: Any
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

    traced = tracing.trace(as_list, *point, differentiated=False)
    return tuple(names), traced


def _as_array(leaf: Any) -> Array:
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
