"""Which runs can share a program: a method on an architecture, with some values fixed."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import checks, meshes
from optax_lydia._sweep.methods import optax_loop, specialized, steppers
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.specialized import Specialized
from optax_lydia._sweep.methods.steppers import Run, Stepper
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.problem import TracedProblem
from optax_lydia._sweep.settings.space import Settings, groups

_STEP_SIZE = "step_size"  # The grid cannot have an argument of this name.


class Variant(NamedTuple):
    """A method on one problem's architecture, with some of its arguments fixed."""

    problem: Architecture
    label: str  # of the method
    method: Method
    fixed: dict[str, Any]  # the factory's arguments that cannot be traced
    key: tuple[Any, ...]  # their labels
    traced: tuple[str, ...]  # its other arguments that the grid varies
    specialized: Specialized | None  # None for the Optax loop
    # These two are set once it is traced. The variants of a family share them.
    stepper: Stepper = None  # type: ignore[assignment]
    program: int = -1

    def build(self, step_size: Any, f_min: Any, grid: dict[str, Any]) -> Any:
        """The method's optimizer, for the values of one run."""
        values = {_STEP_SIZE: step_size} | grid | self.fixed
        return self.method.build(values.pop(_STEP_SIZE), f_min, values)

    def runs(self, settings: Settings) -> Run:
        """The values that the program takes for each setting."""
        dtype = self.problem.dtype
        # The records' energy needs a step size, so a method without one gets 1.
        has_sizes = self.method.has_step_size
        sizes = settings.step_size if has_sizes else np.ones(len(settings))
        grid = {n: settings.arguments[n].labels.astype(dtype) for n in self.traced}
        return Run(sizes.astype(dtype), grid, self.problem.hyperparameters(settings))

    @property
    def trusts_f_min(self) -> bool:
        """Whether its runs give up if their loss falls under `f_min`."""
        return self.specialized is not None and self.specialized.trusts_f_min

    @meshes.unsharded()
    def for_any_loss(self) -> "Variant":
        """A variant that `trusts_f_min`, with the slower step that never gives up."""
        assert self.specialized is not None
        kind = dataclasses.replace(self.specialized, trusts_f_min=False)
        stepper = steppers.trace(kind.rule, self.example, self.problem)
        return self._replace(specialized=kind, stepper=stepper)

    @property
    def example(self) -> Run:
        """The values of one run, to trace with."""
        one = self.problem.dtype.type(1)
        return Run(one, dict.fromkeys(self.traced, one), self.problem.defaults)


class Variants:
    """The variants of one sweep, numbered as settings first ask for them.

    They must not outlive its call, since the user may edit a function before the next.
    """

    def __init__(self, watch: tuple[str, ...]) -> None:
        self.all: list[Variant] = []
        self._watch = watch
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._programs: dict[tuple[Any, ...], tuple[int, Stepper]] = {}
        self._fixed_names: dict[tuple[Any, ...], tuple[str, ...]] = {}

    @property
    def count_programs(self) -> int:
        """How many programs the variants need."""
        return len({variant.program for variant in self.all})

    def __getitem__(self, number: Any) -> Variant:
        return self.all[number]

    # A sweep's runs are never sharded, and its programs must not depend on the devices.
    @meshes.unsharded()
    def assign(
        self, problem: TracedProblem, label: str, method: Method, settings: Settings
    ) -> np.ndarray:
        """The number of each setting's variant. New ones are traced, but not compiled."""
        numbers = np.empty(len(settings), np.int32)
        for places in settings.groups(problem.shaping):
            architecture = problem.architecture(settings, places[0])
            alike = settings.take(places)
            numbers[places] = self._on_architecture(architecture, label, method, alike)
        return numbers

    def note_first_loss(self, number: int, losses: np.ndarray) -> None:
        """A specialized step divides by the first gap, so it cannot start at the minimum."""
        variant = self.all[number]
        if variant.specialized is None or variant.problem.f_min is None:
            return
        gap = np.fmin.reduce(losses, axis=None) - float(variant.problem.work.f_min)
        if gap <= np.finfo(variant.problem.dtype).tiny:
            with meshes.unsharded():
                self.all[number] = self._traced(variant._replace(specialized=None))

    def _on_architecture(
        self, problem: Architecture, label: str, method: Method, settings: Settings
    ) -> np.ndarray:
        """Traces the method, with as few of its arguments fixed as will work."""
        taken = list(filter(method.takes, settings.arguments))
        if method.f_min_as and problem.f_min is None and method.f_min_as not in taken:
            raise ValueError(
                f"The method {label!r} needs the minimum, but f_min of {problem.label!r} "
                "is None. Set f_min to a lower bound, or use lydia_free or lydia_adam."
            )
        known = self._fixed_names.get((problem.family, label))
        choices = _fixed_choices(method, taken, settings) if known is None else [known]
        failure = None
        for names in choices:
            if _STEP_SIZE in names and problem.work.schedule is not None:
                break  # A schedule makes the step size a traced value.
            try:
                numbers = self._split(problem, label, method, settings, taken, names)
            except Exception as error:  # The user's factory can fail in any way.
                failure = error
                continue
            if known is None and _STEP_SIZE in names:
                _warn_of_untraced_step_size(label)
            self._fixed_names[problem.family, label] = names
            return numbers
        is_tracing = isinstance(failure, jax.errors.ConcretizationTypeError)
        has_schedule = method.has_step_size and problem.work.schedule is not None
        how = " with schedule=, which traces its step size" * (
            is_tracing and has_schedule
        )
        raise ValueError(
            f"Cannot run the method {label!r} on {problem.label!r}{how}: "
            f"{type(failure).__name__}: {failure}"
        ) from failure

    def _split(
        self,
        problem: Architecture,
        label: str,
        method: Method,
        settings: Settings,
        taken: Sequence[str],
        fixed_names: Sequence[str],
    ) -> np.ndarray:
        """One variant for each set of values of the arguments that are not traced."""
        names = [name for name in fixed_names if name != _STEP_SIZE]
        columns = [settings.arguments[name].labels for name in names]
        if _STEP_SIZE in fixed_names:
            columns.append(settings.step_size)
        is_plain = specialized.applies(problem) and not (taken or self._watch)
        numbers, new = np.empty(len(settings), np.int32), dict[Any, Variant]()
        for places in groups(len(settings), columns):
            labels = tuple(column[places[0]].item() for column in columns)
            key = (problem.label, problem.key, label, labels)
            numbers[places] = self._numbers.get(key, len(self.all) + len(new))
            if key in self._numbers:
                continue
            fixed = settings.values_at(places[0], names)
            if _STEP_SIZE in fixed_names:
                fixed[_STEP_SIZE] = settings.step_size[places[0]].item()
            variant = Variant(
                problem=problem,
                label=label,
                method=method,
                fixed=fixed,
                key=labels,
                traced=tuple(name for name in taken if name not in names),
                specialized=method.specialized if is_plain else None,
            )
            new[key] = self._traced(variant)
        for key, variant in new.items():
            self._numbers[key] = len(self.all)
            self.all.append(variant)
        return numbers

    def _traced(self, variant: Variant) -> Variant:
        """The variant with its stepper. A method is traced once for a family."""
        family, label = variant.problem.family, variant.label
        key = (family, label, variant.key, tuple(variant.fixed), variant.specialized)
        if key not in self._programs:
            self._programs[key] = len(self._programs), self._stepper(variant)
        program, stepper = self._programs[key]
        return variant._replace(stepper=stepper, program=program)

    def _stepper(self, variant: Variant) -> Stepper:
        problem, method = variant.problem, variant.method
        if variant.specialized is not None:
            rule = variant.specialized.rule
        else:
            rule = optax_loop.rule(
                variant.build,
                method.gets_value_fn,
                self._watch,
                problem.is_deterministic,
            )
        stepper = steppers.trace(rule, variant.example, problem)
        if method.has_step_size and problem.work.schedule is not None:
            optax_loop.check_schedule(stepper)
        return stepper


def _fixed_choices(
    method: Method, taken: list[str], settings: Settings
) -> list[tuple[str, ...]]:
    """The sets of arguments that might have to be fixed, in the order to try them."""
    numeric = [name for name in taken if settings.arguments[name].is_numeric]
    choices = [
        tuple(name for name in taken if name not in traced)
        for count in range(len(numeric), -1, -1)
        for traced in itertools.combinations(numeric, count)
    ]
    if not method.has_step_size:
        return choices
    return choices + [(*names, _STEP_SIZE) for names in choices]


def _warn_of_untraced_step_size(label: str) -> None:
    checks.warn(
        f"The method {label!r} cannot take a traced step size, so each step size is "
        "compiled and run on its own. If it builds a schedule from the step size, it is "
        "faster to pass the plain optimizer, and the schedule with a peak of 1 as schedule=."
    )
