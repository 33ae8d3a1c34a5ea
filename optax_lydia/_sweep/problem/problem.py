"""A user's problem, checked, with the architectures that a sweep has asked of it."""

from collections.abc import Container, Mapping
from typing import Any

from optax_lydia import problems as catalog
from optax_lydia._base import checks, inputs, meshes
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.tracer import Tracer
from optax_lydia._sweep.problem.workload import matmul_precision
from optax_lydia._sweep.settings.space import Settings, Space
from optax_lydia.problems import Problem


class TracedProblem:
    """A user's problem, with the architectures of a space. A study may ask for more."""

    def __init__(
        self,
        label: str,
        problem: Any,
        space: Space,
        batch_size: int | None,
        tracer: Tracer,
        of_methods: Container[str],
    ) -> None:
        """`of_methods` has the grid's arguments that some factory asks for by name."""
        self.label, self.source = label, _checked(label, problem)
        self._static = _static_defaults(label, self.source)
        # The grid's arguments that pick the architecture.
        self.shaping = [name for name in space.arguments if name in self._static]
        others = (of_methods, self._static, self.source.hyperparameters or ())
        if "batch_size" in space.arguments and not any(
            "batch_size" in owner for owner in others
        ):
            if batch_size is not None:
                raise ValueError(
                    "batch_size is given twice. Keep it in grid, or drop it there."
                )
            self.shaping.append("batch_size")
        args = inputs.data(self.source.args)
        self._args = args._replace(arrays=tracer.arrays.shared(args.arrays))
        self._tracer, self._batch_size = tracer, batch_size
        self.architectures: dict[tuple[Any, ...], Architecture] = {}
        settings = space.settings(self.shaping)
        for places in settings.groups(self.shaping):
            self.architecture(settings, places[0])
        # All the grid's arguments that belong to the problem.
        of_problem = {*self.shaping, *self.first.defaults}
        self.varied = tuple(name for name in space.arguments if name in of_problem)

    @property
    def first(self) -> Architecture:
        """The first architecture, for what all of them have in common."""
        return next(iter(self.architectures.values()))

    def architecture(self, settings: Settings, place: int) -> Architecture:
        """The architecture of one of the settings."""
        key = settings.labels_at(place, self.shaping)
        if key not in self.architectures:
            is_noisy = self.source.takes_key or self._sizes(settings, place)[1]
            with matmul_precision(bool(is_noisy)):
                new = self.traced(settings, place, self._tracer)
            first = self.first if self.architectures else new
            if (new.metric_names, new.dtype) != (first.metric_names, first.dtype):
                raise ValueError(
                    f"The static values of {self.label!r} change its metrics' names or its "
                    "precision, so its runs cannot share a result. Sweep them as several "
                    "problems."
                )
            self.architectures[key] = new
        return self.architectures[key]

    # A sweep's runs are never sharded, and its programs must not depend on the devices.
    @meshes.unsharded()
    def traced(self, settings: Settings, place: int, tracer: Tracer) -> Architecture:
        """One setting's architecture, for which this sets no precision."""
        static, batch_size = self._sizes(settings, place)
        found = tracer.trace(self.label, self.source, self._args, static, batch_size)
        return found._replace(key=settings.labels_at(place, self.shaping))

    def _sizes(
        self, settings: Settings, place: int
    ) -> tuple[dict[str, Any], int | None]:
        """One setting's static values and its batch size."""
        static = self._static | settings.values_at(place, self.shaping)
        batch_size = self._batch_size
        if "batch_size" in static and "batch_size" not in self._static:
            batch_size = checks.check_count("batch_size", static.pop("batch_size"))
        _check_static(self.label, static)
        return static, batch_size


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


def _static_defaults(label: str, problem: Problem) -> dict[str, Any]:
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


def _check_static(label: str, values: Mapping[str, Any]) -> None:
    """Refuses values that are not hashable."""
    for name, value in values.items():
        try:
            hash(value)
        except TypeError:
            raise TypeError(
                f"The static value {name!r} of {label!r} must be hashable, but is a "
                f"{type(value).__name__}. Use a tuple for a list, and args for an array."
            ) from None
