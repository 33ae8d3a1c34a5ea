"""The fingerprints of formats 1 to 4, in today's terms.

All of them knew a factory by the lowered text of a whole step, and labelled objects by
their position. Versions 1 and 2 did not look at the arrays deep inside a function, at the
settings of random numbers, or at a factory on any problem but the first.

The functions here that are traced must stay as they are, for their text to be the same.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import checks, jaxprs, meshes, tracing, trees
from optax_lydia._base.tracing import Traced
from optax_lydia._optimizers.evaluation import has_own_iterate
from optax_lydia._sweep.methods import wrappers
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem.workload import Context
from optax_lydia._sweep.resume import digests, factories, identity
from optax_lydia._sweep.resume.digests import DigestOf
from optax_lydia._sweep.settings import labels, sampling
from optax_lydia._sweep.settings.sampling import Choice, Distribution
from optax_lydia._sweep.settings.space import Axis, Settings
from optax_lydia.problems import Problem


def has_older_trials(saved: Mapping[str, Any]) -> bool:
    """Whether the sweep began with the trials of `draw`."""
    is_older = _version(saved) < 5 and bool(
        saved.get("the ranges") or saved.get("the trials")
    )
    return is_older or bool(saved.get(identity.OLDER_TRIALS))


def draw(step_sizes: Any, sampled: Mapping[str, Distribution], trials: int) -> Settings:
    """As formats 3 and 4 did: with repeats, and with a list of step sizes in turn."""
    return sampling.as_settings(step_sizes, sampling.sobol(sampled, trials))


@meshes.unsharded()
def upgraded(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The fingerprint with today's parts for all that is the same, and the stale methods."""
    if (version := _version(saved)) >= 5:
        return dict(saved), []
    new = {identity.OPTAX: None, identity.RANDOM: current[identity.RANDOM], **saved}
    new |= {name: current[name] for name in (identity.FORMAT, identity.OLDER_TRIALS)}
    can_compare = not identity.changed_versions(saved, current)
    for parts in _as_then(plan, version, can_compare):
        same = (name for name, value in parts.items() if saved.get(name) == value)
        new |= {name: current[name] for name in same if name in current}
    losses = (problem.first.work.loss.program.jaxpr for problem in plan.problems)
    if version == 2 and any(list(jaxprs.inner_constants(jaxpr)) for jaxpr in losses):
        checks.warn(
            "The release that saved these runs did not record the arrays that a jitted "
            "helper closes over. If you have edited them, start anew with --overwrite."
        )

    stale = []
    for label, method in plan.methods.items():
        if current[revision := factories.revision_part(label)] is not None:
            new[revision] = 2 if version == 4 else 1
        names = [
            factories.method_part(plan, label, i) for i in range(len(plan.problems))
        ]
        if method.name is not None or "sha256" not in str(saved.get(names[0])):
            continue
        if factories.holds_ours(factories.variants_of(plan, label)):
            if new.get(revision) == current[revision]:
                checks.warn(
                    f"The method {label!r} holds an optimizer of ours, so it cannot be "
                    "compared with that of an earlier release. If you have edited it, "
                    "start anew with --overwrite."
                )
        elif can_compare and any(new[n] != current[n] for n in names if n in new):
            if version == 4:
                continue  # It has been edited, and is refused.
            stale.append(label)  # Or the step around it has changed since.
        new |= {name: current[name] for name in names}
    return new, stale


def _version(saved: Mapping[str, Any]) -> int:
    if identity.FORMAT in saved:
        return saved[identity.FORMAT]
    return 3 if identity.RANDOM in saved else 2 if identity.OPTAX in saved else 1


def _as_then(plan: Plan, version: int, can_compare: bool) -> Iterator[dict[str, Any]]:
    """Parts of this sweep's fingerprint as that version may have had them."""
    yield _of_labels(plan)
    if can_compare and version >= 3:
        yield _of_factories(plan, digests.lowered)
    elif can_compare:
        for forget in (False, True):
            digest_of = functools.partial(_shallow_digest, forget_precision=forget)
            yield (_of_version_2 if version == 2 else _of_version_1)(plan, digest_of)


def _of_labels(plan: Plan) -> dict[str, Any]:
    def as_then(name: str, axis: Axis) -> np.ndarray:
        if axis.labels.dtype.kind != "U":
            return axis.labels
        given = plan.distributions.get(name)
        whole = Axis.of(name, given.values) if isinstance(given, Choice) else axis
        places = list(map(whole.labels.tolist().index, axis.labels))
        return np.array(labels.by_position(whole.values))[places]

    grid = [
        [
            name,
            digests.digest(
                a.labels.astype(float) if a.is_numeric else as_then(name, a)
            ),
        ]
        for name, a in plan.space.grid.items()
    ]
    trials = [
        digests.digest(as_then(n, axis)) for n, axis in plan.space.sampled.items()
    ]
    return {"the grid": grid, "the trials": trials or None}


def _of_factories(plan: Plan, digest_of: DigestOf) -> dict[str, Any]:
    """Those of versions 2 to 4, for the factories that hold no optimizer of ours."""
    parts = {}
    for label, method in plan.methods.items():
        variants = factories.variants_of(plan, label)
        if method.name is not None or factories.holds_ours(variants):
            continue
        in_order = sorted(variants, key=functools.partial(_first_places, plan))
        for i in range(len(plan.problems)):
            programs = [
                digests.of_traced(function, digest_of)
                for problem in identity.as_written(plan, i)
                for variant in in_order
                if (variant.problem.label, variant.problem.key)
                == (problem.label, problem.key)
                for function in _whole_step(variant, problem.context)
            ]
            parts[factories.method_part(plan, label, i)] = digests.digest(programs)
    return parts


def _first_places(plan: Plan, variant: Variant) -> list[int]:
    pairs = zip(variant.fixed, variant.key, strict=True)
    return [
        plan.space.arguments[name].labels.tolist().index(label) for name, label in pairs
    ]


def _whole_step(variant: Variant, example: Context) -> Iterator[Traced]:
    def init(run: Any, x0: Any, f_min: Any, schedule: Traced | None) -> Any:
        optimizer = variant.build(run.step_size, f_min, run.grid)
        params = wrappers.first_params(optimizer, x0)
        return jax.tree.map(trees.strong, (params, optimizer.init(params)))

    def cast(new: Any, old: Any) -> Any:
        return (
            jnp.asarray(new, old.dtype) if trees.is_floating(old) else trees.strong(new)
        )

    def step(run: Any, carry: Any, context: Context) -> tuple[Any, Any]:
        size = context.scheduled(run.step_size, context.step)
        optimizer, (params, state) = variant.build(size, context.f_min, run.grid), carry
        if context.schedule is not None and wrappers.has_hyperparams(state):
            state = wrappers.with_hyperparams_of(optimizer.init(params), state)
        (value, new), grad = trees.value_and_gradient(
            context.evaluate, wrappers.probe(params), has_aux=True
        )
        offered = {"value": value, "grad": grad, "value_fn": context.value}
        updates, state = wrappers.update(
            optimizer, context.value, offered, grad, state, params
        )
        following = (optax.apply_updates(params, updates), state)
        return jax.tree.map(cast, following, carry), (value, new)

    trace = functools.partial(tracing.trace, differentiated=False)
    first = trace(
        init, variant.example, variant.problem.x, example.f_min, example.schedule
    )
    yield first
    yield trace(step, variant.example, first.types, example)
    if any(map(has_own_iterate, jax.tree.leaves(first.types, is_leaf=has_own_iterate))):
        yield trace(lambda params, state: wrappers.iterate(state, params), *first.types)


def _of_version_2(plan: Plan, digest_of: DigestOf) -> dict[str, Any]:
    schedule = digests.of_traced(plan.problems[0].first.work.schedule, digest_of)
    parts = identity.of_problems(plan, digest_of) | _of_factories(plan, digest_of)
    return parts | {"the schedule": schedule}


def _of_version_1(plan: Plan, digest_of: DigestOf) -> dict[str, Any]:
    def digest(fn: Any, *args: Any) -> str:
        try:
            return digest_of(fn, *args)
        except Exception:  # Version 1 could not have run this, so it is another sweep.
            return "none"

    parts, firsts = {}, [(p.source.fn, p.first) for p in plan.problems]
    problems = [
        Problem(fn, p.work.x0[0], p.f_min, p.label, p.work.data)
        for fn, p in firsts
        if p.work.x0 is not None
    ]
    for problem in problems:
        name, gradient = (
            f"the function of problem {problem.label!r}",
            jax.value_and_grad(problem.fn),
        )
        parts[name] = digest(gradient, problem.x0, *problem.args)
    for label, method in plan.methods.items():
        if method.name is None and problems:
            size = trees.scalar_dtype(problems[0].x0).type(1)
            parts[f"the method {label!r}"] = digest(
                _first_step(plan, method), problems[0], size
            )
    return parts


def _first_step(plan: Plan, method: Method) -> Any:
    # The name and the order of the operations are part of the digest.
    def one_step(problem: Problem, size: jax.Array) -> Any:
        def loss(x: Any) -> jax.Array:
            return problem.fn(x, *problem.args)

        grid = {name: size for name in plan.space.grid if method.takes(name)}
        optimizer, x0 = method.build(size, size, grid), problem.x0
        state = optimizer.init(x0)
        value, grad = trees.value_and_gradient(loss, x0)
        updates, state = optimizer.update(
            grad, state, x0, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x0, updates), state, x0

    return one_step


def _shallow_digest(fn: Any, *args: Any, also: Any = (), forget_precision: bool) -> str:
    """`digests.lowered` of versions 1 and 2. Their own problems stated no precision."""
    traced = jax.jit(fn).trace(*args)
    text = traced.lower().as_text()
    text = text.replace("HIGHEST", "DEFAULT") if forget_precision else text
    return digests.of_module(text, [traced.jaxpr.consts, also])
