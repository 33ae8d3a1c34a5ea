"""Everything that decides a sweep's result, so that two sweeps are never mixed."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import checks, jaxprs, platform, tracing
from optax_lydia._base.tracing import Traced
from optax_lydia._sweep.kernel.steppers import General
from optax_lydia._sweep.planning.plan import Plan

JAX, OPTAX = "the version of JAX", "the version of Optax"
RANDOM = "the setting of JAX's random numbers"
# These parts are digests of lowered programs, whose text changes with the versions.
_CODE = (
    "the function of",
    "the init of",
    "the metrics of",
    "the next state of",
    "the schedule",
    "the method",
)


def fingerprint(
    plan: Plan, digest_of: Callable[..., str] | None = None
) -> dict[str, Any]:
    """The parts, under the names that a refusal uses. What is not used is None.

    `digest_of` takes the place of `lowered`, for an earlier format.
    """
    code = functools.partial(_of_code, digest_of or lowered)
    settings = plan.settings
    grid = {
        name: axis.labels.astype(float) if axis.is_numeric else axis.labels
        for name, axis in plan.space.grid.items()
    }
    parts: dict[str, Any] = {
        "the list of problems": [problem.label for problem in plan.problems],
        "the list of methods": list(plan.methods),
        "the number of steps": settings["num_steps"],
        "the list of step sizes": digest(plan.space.step_sizes),
        "the list of recorded steps": digest(plan.steps),
        "the grid": [[name, digest(labels)] for name, labels in grid.items()],
        "the tolerance": settings["tol"],
        "the batch size": settings["batch_size"],
        "the list of seeds": None if plan.seeds is None else plan.seeds.tolist(),
        "the dtype": [str(problem.dtype) for problem in plan.problems],
        "the choice of schedule": settings["schedule"],
        "the schedule": code(plan.problems[0].work.schedule),
        "--lowest": settings["lowest"],
        "--highest": settings["highest"],
        "the ranges": settings["ranges"] or None,
        "the trials": [digest(a.labels) for a in plan.space.sampled.values()] or None,
        "--prune": settings["prune"] or None,
        "--early-stopping": settings["early_stopping"] or None,
        RANDOM: tracing.random_settings(),
        JAX: platform.versions()["jax"],
        OPTAX: platform.versions()["optax"],
    }
    for problem in plan.problems:
        work, of = problem.work, f"of problem {problem.label!r}"
        parts[f"the start {of}"] = None if work.x0 is None else digest(work.x0)
        parts[f"the data {of}"] = digest(work.data)
        # A minimum that is computed can differ in its last digits between machines.
        parts[f"f_min {of}"] = (
            None if problem.f_min is None else f"{problem.f_min:.13g}"
        )
        parts[f"takes_key {of}"] = work.takes_key or None
        parts[f"the list of metrics {of}"] = list(problem.metric_names) or None
        parts[f"the list of hyperparameters {of}"] = {
            name: default.item() for name, default in problem.defaults.items()
        } or None
        moment = problem.moment
        arguments = (problem.x, *moment.inputs, moment.state, moment.hyperparameters)
        parts[f"the function {of}"] = (digest_of or lowered)(
            lambda loss, *rest: jax.value_and_grad(lambda *a: loss(*a)[0])(*rest),
            *(work.loss, *_abstract(arguments)),
            also=work.loss.captured,
        )
        parts[f"the next state {of}"] = code(
            work.loss if problem.frame.has_state else None
        )
        parts[f"the init {of}"] = code(work.init)
        parts[f"the metrics {of}"] = code(work.metrics)
    for j, (label, method) in enumerate(plan.methods.items()):
        for i, problem in enumerate(plan.problems[: 1 if method.name else None]):
            name = f"the method {label!r}" + f" on problem {problem.label!r}" * (i > 0)
            parts[name] = method.name or digest(list(map(code, _steps(plan, i, j))))
    return parts


def warn_of_callbacks(plan: Plan) -> None:
    """A callback's code is Python's, and no part of a lowered module."""
    for i, problem in enumerate(plan.problems):
        work = problem.work
        steps = (fn for j in range(len(plan.methods)) for fn in _steps(plan, i, j))
        functions = filter(None, (work.loss, work.init, work.metrics, *steps))
        if any(jaxprs.uses(fn.program.jaxpr, jaxprs.CALLBACKS) for fn in functions):
            checks.warn(
                f"The runs of {problem.label!r} use a callback, which cannot be compared "
                "with that of the saved runs. If you have edited it, start anew with "
                "--overwrite."
            )


def _steps(plan: Plan, problem: int, method: int) -> Iterator[Traced]:
    for variant in plan.variants[problem][method]:
        if isinstance(variant.stepper, General):
            yield from (variant.stepper.first, variant.stepper.following)


def check_same(saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuses to mix the runs of two different sweeps, and warns of other versions."""
    upgrades = changed_versions(saved, current)
    for name, value in current.items():
        opaque = "sha256" in f"{value}{saved.get(name)}"
        is_code = name.startswith(_CODE) and None not in (value, saved.get(name))
        if name in (JAX, OPTAX) or (upgrades and opaque and is_code):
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


def changed_versions(saved: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """The versions that are known to differ."""
    return [
        name for name in (JAX, OPTAX) if saved.get(name) not in (None, current[name])
    ]


def lowered(fn: Callable[..., Any], *args: Any, also: Any = ()) -> str:
    """A digest of a function's lowered module, and of the arrays that it holds.

    The module's text may have left those out, at any depth.
    """
    traced = jax.jit(fn).trace(*args)
    inner = list(jaxprs.inner_constants(traced.jaxpr))
    return of_module(traced.lower().as_text(), [traced.jaxpr.consts, also, inner])


def of_module(text: str, arrays: Any) -> str:
    """A digest of both."""
    return digest([np.frombuffer(text.encode(), np.uint8), arrays])


def digest(tree: Any) -> str:
    """A short text that stands for some arrays."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_jax = isinstance(leaf, jax.Array)
        array = np.asarray(optax.tree.unwrap_random_key_data(leaf) if is_jax else leaf)
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return f"sha256:{found.hexdigest()[:32]}"


def _of_code(digest_of: Callable[..., str], fn: Traced | None) -> str | None:
    if fn is None:
        return None
    inputs = [atom.aval for atom in fn.program.jaxpr.invars[len(fn.captured) :]]
    return digest_of(
        lambda fn, *inputs: jax.tree.leaves(fn(*inputs)),
        *(fn, *_abstract(inputs)),
        also=fn.captured,
    )


def _abstract(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape, leaf.dtype, weak_type=getattr(leaf, "weak_type", False)
        ),
        tree,
    )
