"""What the arguments of a sweep require of each other."""

import jax
import numpy as np

from optax_lydia._base import checks
from optax_lydia._results.runs import RESERVED
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.problem import batches
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.problem import TracedProblem
from optax_lydia._sweep.settings.options import Options
from optax_lydia._sweep.settings.space import Axis, Settings, Space

# A gradient costs about this many evaluations of the loss.
_GRADIENT_COST = 3
# From two dozen programs on, compiling takes about a minute even for a small network.
_MANY_PROGRAMS = 24


def check(
    options: Options,
    space: Space,
    methods: dict[str, Method],
    problems: list[TracedProblem],
) -> None:
    """All that can be checked before the methods are traced."""
    _check_step_sizes(space.step_sizes, problems)
    if options.schedule is not None and not any(
        m.has_step_size for m in methods.values()
    ):
        raise ValueError(
            "A schedule multiplies the step size, but no method has one. Drop the "
            "schedule, or give step_sizes."
        )
    _check_grid(space.arguments, methods, problems)
    _check_factories(methods, space.step_sizes, space.arguments)
    _check_ranking(options, problems)
    if options.seeds is not None:
        _check_randomness(problems)


def check_values(
    settings: Settings, methods: dict[str, Method], problems: list[TracedProblem]
) -> None:
    """The part of `check` that a later trial can fail."""
    _check_step_sizes(settings.step_size, problems)
    _check_factories(methods, settings.step_size, settings.arguments)


def _check_step_sizes(sizes: np.ndarray, problems: list[TracedProblem]) -> None:
    if np.isnan(sizes).all():
        return
    if sizes.min() <= 0:
        raise ValueError(
            f"Step sizes must be positive, but step_sizes has {sizes.min():g}. Remove it."
        )
    for limits in (np.finfo(problem.first.dtype) for problem in problems):
        if sizes.min() < float(limits.tiny) or sizes.max() > float(limits.max):
            raise ValueError(
                f"Step sizes must lie between {limits.tiny:.1e} and {limits.max:.1e} in "
                f"{limits.dtype}. Narrow step_sizes."
            )


def _check_grid(
    grid: dict[str, Axis], methods: dict[str, Method], problems: list[TracedProblem]
) -> None:
    metrics = (name for problem in problems for name in problem.first.metric_names)
    taken = {*RESERVED, *metrics}
    for name in grid:
        if name in taken:
            raise ValueError(
                f"The grid cannot vary {name!r}, because the result uses that name. "
                "Wrap the factory in a function that calls the argument something else."
            )
        losses = [problem.label for problem in problems if name in problem.varied]
        factories = [label for label, method in methods.items() if method.names(name)]
        if losses and factories:
            raise ValueError(
                f"The grid varies {name!r}, which both the loss of {losses[0]!r} and the "
                f"method {factories[0]!r} take. Give the loss's argument another name."
            )
        if not (losses or any(method.takes(name) for method in methods.values())):
            raise ValueError(
                f"The grid varies {name!r}, but none of the methods "
                f"({', '.join(methods)}) has such an argument after the step size, and no "
                "problem has it among its hyperparameters or static values. Check its "
                "spelling, or add a method that takes it."
            )


def _check_factories(
    methods: dict[str, Method], sizes: np.ndarray, grid: dict[str, Axis]
) -> None:
    """Builds with the extreme values, since a factory cannot check traced ones."""
    for label, method in methods.items():
        for pick in (np.argmin, np.argmax) if grid else (np.argmin,):
            values = {
                name: axis.values[pick(axis.labels)]
                for name, axis in grid.items()
                if method.takes(name)
            }
            try:
                method.build(float(sizes[pick(sizes)]), 0.0, values)
            except Exception as error:  # The user's factory can fail in any way.
                how = "" if method.has_step_size else " without a step size"
                hint = ". If it needs one, give step_sizes." if how else ""
                raise ValueError(
                    f"Cannot build the method {label!r}{how}: {type(error).__name__}: "
                    f"{error}{hint}"
                ) from error


def _check_ranking(options: Options, problems: list[TracedProblem]) -> None:
    name, sign = options.ranked_by
    argument = "lowest" if sign > 0 else "highest"
    for problem in problems:
        of_loss = [key for key in problem.varied if key in problem.first.defaults]
        if of_loss and name == "loss":
            raise ValueError(
                f"The grid varies {of_loss[0]!r}, so the losses of {problem.label!r} cannot be "
                "compared. Give the problem metrics, and rank by one with lowest or highest."
            )
        if name not in (known := [*problem.first.metric_names, "loss"]):
            error = checks.unknown_name("metric", name, known)
            raise ValueError(f"{argument} does not fit {problem.label!r}. {error}")


def _check_randomness(problems: list[TracedProblem]) -> None:
    works = (problem.first.work for problem in problems)
    if not any(work.batch_size or work.takes_key or work.init for work in works):
        raise ValueError(
            "Nothing here depends on a seed. Set a batch_size, give the problem init or "
            "takes_key, or drop seeds."
        )


def check_watch(watch: tuple[str, ...], variants: list[Variant]) -> None:
    """Each name must be in some method's state, and be no metric's."""
    steppers = [variant.stepper for variant in variants]
    for i, name in enumerate(watch):
        if any(name in variant.problem.metric_names for variant in variants):
            raise ValueError(
                f"watch has {name!r}, which is a metric already. Rename the metric."
            )
        if all(stepper.watched.types[i] is None for stepper in steppers):
            known = {
                jax.tree_util.keystr(path[-1:], simple=True): None
                for stepper in steppers
                for path, leaf in jax.tree.leaves_with_path(stepper.state_types)
                if leaf.shape == ()
            }
            error = checks.unknown_name("scalar", name, known)
            raise ValueError(f"No method's state has what watch names. {error}")


def warn_of_programs(count: float) -> None:
    """Warns if these are many."""
    if count >= _MANY_PROGRAMS:
        checks.warn(
            f"This search compiles up to {count:,} programs, which take seconds each: one "
            "for each method and each set of static values, batch size and arguments that "
            "cannot be traced. For fewer, sample those from a short Choice."
        )


def warn_of_costly_records(problem: Architecture, records: int, num_steps: int) -> None:
    """Warns if the losses on all rows take longer than the training."""
    work = problem.work
    if work.batch_size is None or work.averaged:
        return
    rows = batches.count_rows(work.data)
    training = _GRADIENT_COST * num_steps * work.batch_size
    if records > 2 and records * rows > training:
        checks.warn(
            f"The {records} records of {problem.label!r}, each on all {rows:,} rows, cost "
            f"about {records * rows / training:.1f} times as much as its training. Lower "
            "record, or give the problem metrics, so that its loss comes from the "
            "minibatches."
        )
