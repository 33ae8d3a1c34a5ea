"""Tracing a problem's functions into an architecture."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from optax_lydia._base import checks, inputs, integers, meshes, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._results.runs import LOSSES, RESERVED
from optax_lydia._sweep.problem import batches, point, recipe
from optax_lydia._sweep.problem.architecture import Architecture, defaults_of
from optax_lydia._sweep.problem.arrays import Arrays
from optax_lydia._sweep.problem.family import Family
from optax_lydia._sweep.problem.point import Template
from optax_lydia._sweep.problem.workload import Workload
from optax_lydia._sweep.settings.space import Axis
from optax_lydia.problems import Problem


class Tracer:
    """Problems with the same function objects, on the same types, share one trace.

    It must not outlive its sweep, since the user may edit a function before the next.
    """

    def __init__(self, schedule: Traced | None, axes: Mapping[str, Axis]) -> None:
        self.schedule, self.axes, self.arrays = schedule, axes, Arrays()
        self._known: dict[Hashable, Architecture] = {}

    def trace(
        self,
        label: str,
        problem: Problem,
        args: inputs.Parts,
        static: dict[str, Any],
        batch_size: int | None,
    ) -> Architecture:
        """The architecture as a family of one, as yet without its `key`."""
        x0, template = None, None
        if problem.init is None:
            name, has_state = f"The start x0 of {label!r}", bool(problem.has_state)
            x0, template = point.parts(name, problem.x0, has_state)
            x0 = self.arrays.shared(point.where_given(x0, problem.x0))
        if batch_size is not None:
            batches.check_rows(label, args.arrays, batch_size)
            args = args._replace(arrays=jax.tree.map(meshes.replicated, args.arrays))
        how = recipe.of(
            problem,
            traced=(x0, args.arrays, defaults_of(label, problem, self.axes, float)),
            fixed=(template, args.rest, static, batch_size),
        )
        if how not in self._known:
            start = x0, template
            self._known[how] = self._anew(
                label, problem, start, args, static, batch_size
            )

        known = self._known[how]
        f_min = None if problem.f_min is None else float(problem.f_min)
        floor = self.arrays.shared(known.dtype.type(f_min or 0))
        work = dataclasses.replace(known.work, x0=x0, data=args.arrays, f_min=floor)
        return known._replace(
            label=label,
            work=work,
            f_min=f_min,
            defaults=defaults_of(label, problem, self.axes, known.dtype),
            family=Family(label, [work]),
        )

    def _anew(
        self,
        label: str,
        problem: Problem,
        start: tuple[Any, Template | None],
        args: inputs.Parts,
        static: dict[str, Any],
        batch_size: int | None,
    ) -> Architecture:
        (x0, template), init = start, None
        if template is None:
            init, template = _init(label, problem, static)
        x, frozen, state = jax.tree.map(jax.typeof, x0) if init is None else init.types
        dtype = trees.scalar_dtype(x)
        defaults = defaults_of(label, problem, self.axes, dtype)
        batch = batches.example(args.arrays, batch_size) if batch_size else args.arrays
        noise = _key_type() if problem.takes_key else None
        loss = _loss(label, problem, template, args, static)

        def traced_loss(rows: Any) -> Traced:
            traced = tracing.trace(loss, x, frozen, rows, noise, state, defaults)
            return self.arrays.shared(traced)

        averaged = problem.metrics is not None and bool(batch_size or problem.takes_key)
        on_batch = traced_loss(batch)
        names, metrics = _metrics(label, problem, static, template, (x, frozen, state))
        work = Workload(
            x0=x0,
            init=self.arrays.shared(init),
            data=args.arrays,
            f_min=dtype.type(0),
            loss=on_batch,
            full_loss=traced_loss(args.arrays) if batch_size and not averaged else None,
            metrics=self.arrays.shared(metrics),
            schedule=self.schedule,
            batch_size=batch_size,
            takes_key=bool(problem.takes_key),
            averaged=averaged,
        )
        return Architecture(
            label=label,
            key=(),
            work=work,
            f_min=None,
            metric_names=names,
            x=x,
            dtype=dtype,
            inputs=(frozen, batch, noise),
            state=state,
            template=template,
            defaults=defaults,
            family=Family(label, [work]),
        )


def _loss(
    label: str,
    problem: Problem,
    template: Template,
    args: inputs.Parts,
    static: dict[str, Any],
) -> Any:
    """The user's loss as `Workload.loss` is called."""

    def loss(
        x: Any, frozen: Any, rows: Any, key: Any, state: Any, hyperparameters: Any
    ) -> Any:
        keywords = hyperparameters | ({"key": key} if problem.takes_key else {})
        form = ["params", "state"] if problem.has_state else ["x"]
        form += ["*args", *(f"{name}={name}" for name in keywords)]
        params, *others = template.arguments(x, frozen, state)

        def of_params(params: Any) -> Any:
            return problem.fn(params, *others, *args.whole(rows), **keywords, **static)

        integers.check_start(f"The start of {label!r}", of_params, params)
        with _evaluating(f"the loss of {label!r} as fn", form, static):
            result = of_params(params)
        if problem.has_state and not point.is_pair(result):
            raise TypeError(
                f"The loss of {label!r} must return a pair (loss, new_state), since "
                "has_state=True."
            )
        value, new = result if problem.has_state else (result, None)
        checks.check_loss(f"The loss of {label!r}", value)
        return value, point.next_state(label, new, state)

    return loss


def _init(
    label: str, problem: Problem, static: dict[str, Any]
) -> tuple[Traced, Template]:
    """The traced `init`, and what joins a point's parts to the user's tree."""
    init, has_state, templates = problem.init, bool(problem.has_state), []
    assert init is not None

    def in_parts(key: Array) -> Any:
        arrays, template = point.parts(
            "The result of init", init(key, **static), has_state
        )
        templates.append(template)
        return arrays

    with _evaluating(f"the start of {label!r} as init", ["key"], static):
        key = _key_type()
        traced = tracing.trace(in_parts, key, differentiated=False)
    return traced, templates[0]


def _key_type() -> Any:
    """Under a new function each time, since JAX's cache ignores the default generator."""
    return jax.eval_shape(lambda: jax.random.key(0))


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
