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
from optax_lydia._optimizers.state import has_own_iterate
from optax_lydia._sweep.kernel.steppers import General
from optax_lydia._sweep.planning import schedules
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.planning.traced_problem import TracedProblem

JAX, OPTAX = "the version of JAX", "the version of Optax"
RANDOM = "the setting of JAX's random numbers"
METHODS = "the list of methods"
# Fingerprints of the formats before 4 lack this part.
FORMAT = "the format of the fingerprint"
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
    digest_of = digest_of or lowered
    code = functools.partial(_of_code, digest_of)
    options = plan.options
    grid = {
        name: axis.labels.astype(float) if axis.is_numeric else axis.labels
        for name, axis in plan.space.grid.items()
    }
    parts: dict[str, Any] = {
        "the list of problems": [problem.label for problem in plan.problems],
        METHODS: list(plan.methods),
        "the number of steps": options.num_steps,
        "the list of step sizes": digest(plan.space.step_sizes),
        "the list of recorded steps": digest(plan.steps),
        "the grid": [[name, digest(labels)] for name, labels in grid.items()],
        "the tolerance": float(options.tol),
        "the batch size": options.batch_size,
        "the list of seeds": None if plan.seeds is None else plan.seeds.tolist(),
        "the dtype": [str(problem.dtype) for problem in plan.problems],
        "the choice of schedule": schedules.label(options.schedule),
        "the schedule": code(plan.problems[0].work.schedule),
        "--lowest": options.lowest,
        "--highest": options.highest,
        "the ranges": plan.ranges or None,
        "the trials": [digest(a.labels) for a in plan.space.sampled.values()] or None,
        "--prune": bool(options.prune) or None,
        "--early-stopping": bool(options.early_stopping) or None,
        "--watch": list(options.watch) or None,
        FORMAT: 4,
        RANDOM: tracing.random_settings(),
        JAX: platform.versions()["jax"],
        OPTAX: platform.versions()["optax"],
    }
    for first, *others in plan.architectures:
        of = f"of problem {first.label!r}"
        parts[f"the data {of}"] = digest(first.work.data)
        parts |= _of_architecture(first, of, digest_of)
        for number, problem in enumerate(others, 2):
            parts |= _of_architecture(
                problem, f"{of}, architecture {number}", digest_of
            )
    for j, (label, method) in enumerate(plan.methods.items()):
        if method.name is not None:
            parts[f"the method {label!r}"] = method.name
            continue
        for i, problem in enumerate(plan.problems):
            where = f" on problem {problem.label!r}" if i else ""
            programs = [code(function) for function in _functions(plan, i, j)]
            parts[f"the method {label!r}{where}"] = digest(programs)
    return parts


def _of_architecture(
    problem: TracedProblem, of: str, digest_of: Callable[..., str]
) -> dict[str, Any]:
    work, context = problem.work, problem.context
    arguments = (problem.x, *context.inputs, context.state, context.hyperparameters)
    function = digest_of(
        lambda loss, *rest: jax.value_and_grad(lambda *a: loss(*a)[0])(*rest),
        work.loss,
        *_abstract(arguments),
        also=work.loss.captured,
    )
    defaults = {name: default.item() for name, default in problem.defaults.items()}
    next_state = work.loss if problem.template.has_state else None
    return {
        f"the start {of}": None if work.x0 is None else digest(work.x0),
        # A minimum that is computed can differ in its last digits between machines.
        f"f_min {of}": None if problem.f_min is None else f"{problem.f_min:.13g}",
        f"takes_key {of}": work.takes_key or None,
        f"the list of metrics {of}": list(problem.metric_names) or None,
        f"the list of hyperparameters {of}": defaults or None,
        f"the function {of}": function,
        f"the next state {of}": _of_code(digest_of, next_state),
        f"the init {of}": _of_code(digest_of, work.init),
        f"the metrics {of}": _of_code(digest_of, work.metrics),
    }


def warn_of_callbacks(plan: Plan) -> None:
    """A callback's code is Python's, and no part of a lowered module."""
    for i, problem in enumerate(plan.problems):
        functions = [
            fn for j in range(len(plan.methods)) for fn in _functions(plan, i, j)
        ]
        for work in (architecture.work for architecture in plan.architectures[i]):
            functions += filter(None, (work.loss, work.init, work.metrics))
        if any(jaxprs.uses(fn.program.jaxpr, jaxprs.CALLBACKS) for fn in functions):
            checks.warn(
                f"The runs of {problem.label!r} use a callback, which cannot be compared "
                "with that of the saved runs. If you have edited it, start anew with "
                "--overwrite."
            )


def _functions(plan: Plan, problem: int, method: int) -> Iterator[Traced]:
    """The parts of a method that its user may have written."""
    for variant in plan.variants[problem][method]:
        if isinstance(stepper := variant.stepper, General):
            yield from (stepper.first, stepper.following)
            nodes = jax.tree.leaves(stepper.state_types, is_leaf=has_own_iterate)
            if any(map(has_own_iterate, nodes)):
                yield stepper.iterate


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
    inputs = jaxprs.argument_types(fn.program.jaxpr)[len(fn.captured) :]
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
