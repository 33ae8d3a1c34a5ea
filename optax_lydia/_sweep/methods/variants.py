"""Which runs can share a program: a method on an architecture, with some values fixed."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_lydia._base import meshes
from optax_lydia._sweep.methods import steppers
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.steppers import Build, Run, Stepper, Tuned
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.problem import TracedProblem
from optax_lydia._sweep.settings.space import Settings


class Variant(NamedTuple):
    """A method on one problem's architecture, with some of its arguments fixed."""

    problem: Architecture
    label: str  # of the method
    method: Method
    fixed: dict[str, Any]  # the factory's arguments that cannot be traced
    key: tuple[Any, ...]  # their labels
    traced: tuple[str, ...]  # its other arguments that are varied
    example: Run
    stepper: Stepper
    program: int  # The variants of a family that compute the same share this number.

    @property
    def build(self) -> Build:
        """The method's optimizer, for the values of one run."""
        return lambda size, f_min, traced: self.method.build(
            size, f_min, self.fixed | traced
        )

    def runs(self, settings: Settings) -> Run:
        """The values that the program takes for each setting."""
        return _runs(self.problem, self.method, self.traced, settings)


class Variants:
    """Those of one sweep, numbered as settings first ask for them.

    They must not outlive its call, since the user may edit a function before the next.
    """

    def __init__(self, watch: tuple[str, ...]) -> None:
        self.all: list[Variant] = []
        self._watch = watch
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._programs: dict[tuple[Any, ...], tuple[int, Stepper]] = {}
        self._traced: dict[tuple[Any, ...], tuple[str, ...]] = {}

    @property
    def count_programs(self) -> int:
        """How many they need."""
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
            own = settings.take(places)
            numbers[places] = self._on_architecture(architecture, label, method, own)
        return numbers

    @meshes.unsharded()
    def note_first_loss(self, number: int, losses: np.ndarray) -> None:
        """The tuned stepper divides by the first gap, so it cannot start at the minimum."""
        variant = self.all[number]
        gap = np.fmin.reduce(losses, axis=None) - float(variant.problem.work.f_min)
        is_least = variant.problem.f_min is not None and (
            gap <= np.finfo(variant.problem.dtype).tiny
        )
        if is_least and isinstance(variant.stepper, Tuned):
            self.all[number] = self._with_stepper(variant, None)

    def _on_architecture(
        self, problem: Architecture, label: str, method: Method, settings: Settings
    ) -> np.ndarray:
        """Traces the method, with as few of the grid's arguments fixed as will work."""
        taken = list(filter(method.takes, settings.arguments))
        if method.f_min_as and problem.f_min is None and method.f_min_as not in taken:
            raise ValueError(
                f"The method {label!r} needs the minimum, but f_min of {problem.label!r} "
                "is None. Set f_min to a lower bound, or use lydia_free or lydia_adam."
            )
        key = (problem.family, label)
        numeric = [name for name in taken if settings.arguments[name].is_numeric]
        for traced in [self._traced[key]] if key in self._traced else _subsets(numeric):
            try:
                numbers = self._split(problem, label, method, settings, traced)
            except Exception as error:  # The user's factory can fail in any way.
                failure = error
            else:
                self._traced[key] = traced
                return numbers
        how = " with a traced step size" if method.has_step_size else ""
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
        traced: tuple[str, ...],
    ) -> np.ndarray:
        """One variant for each set of values of the arguments that are not traced."""
        taken = list(filter(method.takes, settings.arguments))
        names = [name for name in taken if name not in traced]
        tuned = None if taken or self._watch or not _is_plain(problem) else method.tuned
        first = _runs(problem, method, traced, settings.take([0]))
        example = jax.tree.map(lambda column: column[0], first)
        numbers, new = np.empty(len(settings), np.int32), dict[Any, Variant]()
        for places in settings.groups(names):
            labels = settings.labels_at(places[0], names)
            key = (problem.label, problem.key, label, labels)
            numbers[places] = self._numbers.get(key, len(self.all) + len(new))
            if key not in self._numbers:
                fixed = settings.values_at(places[0], names)
                unset: Any = None  # `_with_stepper` sets both.
                variant = Variant(
                    problem=problem,
                    label=label,
                    method=method,
                    fixed=fixed,
                    key=labels,
                    traced=traced,
                    example=example,
                    stepper=unset,
                    program=unset,
                )
                new[key] = self._with_stepper(variant, tuned)
        for key, variant in new.items():
            self._numbers[key] = len(self.all)
            self.all.append(variant)
        return numbers

    def _with_stepper(self, variant: Variant, tuned: Tuned | None) -> Variant:
        """The variant with its program. A method is traced once for a family."""
        key = (
            variant.problem.family,
            variant.label,
            variant.key,
            variant.traced,
            tuned,
        )
        if key not in self._programs:
            self._programs[key] = len(self._programs), tuned or self._general(variant)
        program, stepper = self._programs[key]
        return variant._replace(stepper=stepper, program=program)

    def _general(self, variant: Variant) -> Stepper:
        problem, method = variant.problem, variant.method
        stepper = steppers.general(
            variant.build,
            method.gets_value_fn,
            variant.example,
            problem.x,
            problem.context,
            self._watch,
        )
        if method.has_step_size and problem.work.schedule is not None:
            steppers.check_schedule(stepper)
        return stepper


def _runs(
    problem: Architecture, method: Method, traced: Sequence[str], settings: Settings
) -> Run:
    """The kernel's energy needs a step size, so a method without one gets 1."""
    sizes = settings.step_size if method.has_step_size else np.ones(len(settings))
    return Run(
        sizes.astype(problem.dtype),
        {
            name: settings.arguments[name].labels.astype(problem.dtype)
            for name in traced
        },
        problem.hyperparameters(settings),
    )


def _subsets(names: list[str]) -> list[tuple[str, ...]]:
    """All of them, the largest first."""
    counts = range(len(names), -1, -1)
    return [subset for n in counts for subset in itertools.combinations(names, n)]


def _is_plain(problem: Architecture) -> bool:
    work = problem.work
    varies = work.batch_size or work.takes_key or work.schedule
    return not (varies or problem.template.has_state or problem.defaults) and all(
        leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x)
    )
