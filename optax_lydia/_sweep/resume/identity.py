"""What identifies a sweep, so that two are never mixed: all that its user gave.

The text of our kernel is no part of it, or no release could resume the folders of the
last. `factories` has the part of the methods.
"""

from collections.abc import Mapping
from typing import Any

import jax

from optax_lydia._base import checks, jaxprs, platform, tracing
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.tracer import Tracer
from optax_lydia._sweep.resume import factories
from optax_lydia._sweep.resume.digests import (
    abstract,
    digest,
    lowered,
    of_traced,
)
from optax_lydia._sweep.settings import schedules

JAX, OPTAX = "the version of JAX", "the version of Optax"
RANDOM = "the setting of JAX's random numbers"
METHODS = "the list of methods"
# Fingerprints of the formats before 4 lack this part.
FORMAT = "the format of the fingerprint"
# It is true for a sweep that goes on with trials as formats 3 and 4 drew them.
OLDER_TRIALS = "the use of older trials"
# Before version 6 of the folder, only the recorded steps were measured.
FINER_STEPS = "the list of steps at which the gap is measured"
# These parts are digests of lowered programs, whose text changes with the versions.
_CODE = (
    "the function of",
    "the init of",
    "the metrics of",
    "the next state of",
    "the schedule",
    "the method",
)


def fingerprint(plan: Plan) -> dict[str, Any]:
    """The parts, under the names that a refusal uses. What is not used is None."""
    parts = of_settings(plan) | of_problems(plan)
    if not isinstance(plan.options.schedule, str):
        parts["the schedule"] = of_traced(plan.problems[0].first.work.schedule)
    for label in plan.methods:
        parts |= factories.parts(plan, label)
    return parts


def of_settings(plan: Plan) -> dict[str, Any]:
    """The parts for the arguments of `sweep`, and for the software."""
    options = plan.options
    grid = {
        name: axis.labels.astype(float) if axis.is_numeric else axis.labels
        for name, axis in plan.space.grid.items()
    }
    return {
        "the list of problems": [problem.label for problem in plan.problems],
        METHODS: list(plan.methods),
        "the number of steps": options.num_steps,
        "the list of step sizes": digest(plan.space.step_sizes),
        "the list of recorded steps": digest(plan.steps),
        FINER_STEPS: digest(plan.finer_steps) if len(plan.finer_steps) else None,
        "the grid": [[name, digest(labels)] for name, labels in grid.items()],
        "the tolerance": float(options.tol),
        "the batch size": options.batch_size,
        "the list of seeds": None if options.seeds is None else plan.seeds.tolist(),
        "the dtype": [str(problem.first.dtype) for problem in plan.problems],
        "the choice of schedule": schedules.label(options.schedule),
        "--lowest": options.lowest,
        "--highest": options.highest,
        "the ranges": plan.ranges or None,
        "the trials": [digest(a.labels) for a in plan.space.sampled.values()] or None,
        "--prune": bool(options.prune) or None,
        "--early-stopping": bool(options.early_stopping) or None,
        "--watch": list(options.watch) or None,
        FORMAT: 5,
        RANDOM: tracing.random_settings(),
        JAX: platform.versions()["jax"],
        OPTAX: platform.versions()["optax"],
    }


def of_problems(plan: Plan) -> dict[str, Any]:
    """The parts for the problems' data and functions."""
    parts, known = {}, dict[int, dict[str, Any]]()
    # It traces them as they are written, without the precision that the sweep gives them.
    tracer = Tracer(plan.problems[0].first.work.schedule, plan.space.arguments)
    for problem in plan.problems:
        of = f"of problem {problem.label!r}"
        parts[f"the data {of}"] = digest(problem.first.work.data)
        settings = plan.space.settings(problem.shaping)
        for number, places in enumerate(settings.groups(problem.shaping), 1):
            architecture = problem.traced(settings, places[0], tracer)
            if (trace := id(architecture.work.loss)) not in known:
                known[trace] = _of_functions(architecture)
            whose = f"{of}, architecture {number}" if number > 1 else of
            found = _of_values(architecture) | known[trace]
            parts |= {f"{name} {whose}": part for name, part in found.items()}
    return parts


def _of_values(problem: Architecture) -> dict[str, Any]:
    work = problem.work
    defaults = {name: default.item() for name, default in problem.defaults.items()}
    return {
        "the start": None if work.x0 is None else digest(work.x0),
        # A minimum that is computed can differ in its last digits between machines.
        "f_min": None if problem.f_min is None else f"{problem.f_min:.13g}",
        "takes_key": work.takes_key or None,
        "the list of metrics": list(problem.metric_names) or None,
        "the list of hyperparameters": defaults or None,
    }


def _of_functions(problem: Architecture) -> dict[str, Any]:
    work, context = problem.work, problem.context
    arguments = (problem.x, *context.inputs, context.state, context.hyperparameters)
    function = lowered(
        lambda loss, *rest: jax.value_and_grad(lambda *a: loss(*a)[0])(*rest),
        work.loss,
        *abstract(arguments),
        also=work.loss.captured,
    )
    return {
        "the function": function,
        "the next state": of_traced(work.loss if problem.template.has_state else None),
        "the init": of_traced(work.init),
        "the metrics": of_traced(work.metrics),
    }


def warn_of_callbacks(plan: Plan) -> None:
    """A callback's code is Python's, and no part of a lowered module."""
    labels: dict[str, None] = {}
    for variant in {
        variant.program: variant for variant in plan.variants.all[::-1]
    }.values():
        work, stepper = variant.problem.work, variant.stepper
        functions = [work.loss, work.init, work.metrics]
        functions += [stepper.first, stepper.following, stepper.iterates]
        if any(jaxprs.uses(f.program.jaxpr, jaxprs.CALLBACKS) for f in functions if f):
            labels[variant.problem.label] = None
    for label in labels:
        checks.warn(
            f"The runs of {label!r} use a callback, which cannot be compared with that of "
            "the saved runs. If you have edited it, start anew with --overwrite."
        )


def check_same(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuses to mix the runs of two different sweeps, and warns of other versions."""
    upgrades = _changed_versions(saved, current)
    for name, value in current.items():
        opaque = "sha256" in f"{value}{saved.get(name)}"
        if name in (JAX, OPTAX) or (upgrades and is_code(name, saved, current)):
            continue
        if saved.get(name) != value:
            change = "" if opaque else f", from {saved.get(name)} to {value}"
            raise ValueError(
                f"Cannot resume: {name} has changed{change}. Restore it, choose another "
                "--out, or start anew with --overwrite."
            )
    if upgrades:
        changes = (f"{n} has changed from {saved[n]} to {current[n]}" for n in upgrades)
        checks.warn(
            f"Since the saved runs, {' and '.join(changes)}. New runs may round "
            "differently, and an edit to your functions would go unnoticed. For a sweep "
            "from one version, start anew with --overwrite."
        )


def is_code(name: str, saved: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Whether a part is a digest of a function in both."""
    digests = (str(parts.get(name)) for parts in (saved, current))
    return name.startswith(_CODE) and all("sha256" in text for text in digests)


def _changed_versions(
    saved: Mapping[str, Any], current: Mapping[str, Any]
) -> list[str]:
    """The versions that are known to differ."""
    return [
        name for name in (JAX, OPTAX) if saved.get(name) not in (None, current[name])
    ]
