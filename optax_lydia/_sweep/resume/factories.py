"""What identifies a method: its name, or what the user's factory computes.

A factory made of other people's optimizers is known by their lowered module. One that
holds an optimizer of ours cannot be, since a release may rearrange that. It is known by
its Python code and by its first steps on a fixed quadratic.
"""

import collections
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia._base import meshes, tracing, trees
from optax_lydia._optimizers import rules
from optax_lydia._optimizers.auto import rule
from optax_lydia._optimizers.evaluation import has_own_iterate
from optax_lydia._optimizers.state import LydiaAutoState, LydiaState, find_states
from optax_lydia._sweep.methods import wrappers
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.steppers import General, Run
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.resume.digests import abstract, digest, of_traced
from optax_lydia._sweep.settings import labels

_PROBE_STEPS, _PROBE_STEP_SIZE = 12, 0.01
# Two probes agree within this share, or within so many roundings of the parameters.
_TOLERANCE, _ROUNDINGS = 1e-4, 16


def parts(plan: Plan, label: str) -> dict[str, Any]:
    """One method's parts of the fingerprint."""
    method = plan.methods[label]
    variants = [variant for variant in plan.variants.all if variant.label == label]
    found: dict[str, Any] = {revision_part(label): _revision(method, variants)}
    if method.name is not None:
        return found | {f"the method {label!r}": method.name}
    by_problem = collections.defaultdict[str, list[Variant]](list)
    for variant in variants:
        by_problem[variant.problem.label].append(variant)
    known: dict[tuple[int, ...], Any] = {}
    for i, problem in enumerate(plan.problems):
        own = by_problem[problem.label]
        if (programs := tuple(variant.program for variant in own)) not in known:
            known[programs] = _of_factory(method, own)
        found[method_part(plan, label, i)] = known[programs]
    return found


def method_part(plan: Plan, label: str, problem: int) -> str:
    """The name of the part for a factory on one problem."""
    where = f" on problem {plan.problems[problem].label!r}" if problem else ""
    return f"the method {label!r}{where}"


def revision_part(label: str) -> str:
    """The name of the part that changes with the steps of our optimizers."""
    return f"the revision of method {label!r}"


def _holds_ours(variants: list[Variant]) -> bool:
    """Whether the state of an optimizer of ours is a part of their states."""

    def is_ours(node: Any) -> bool:
        return type(node).__module__.startswith("optax_lydia.")

    nodes = jax.tree.leaves(_state_types(variants), is_leaf=is_ours)
    return any(map(is_ours, nodes))


def compare(
    plan: Plan, label: str, saved: dict[str, Any], current: Mapping[str, Any]
) -> bool:
    """Whether the method's saved runs must run again. If so, `saved` gets its new parts.

    A factory whose code and steps have both changed was edited, and is left to be
    refused. Where only one has, the cause may be harmless, or lie in this release.
    """
    names = [revision_part(label)]
    is_stale = saved.get(names[0]) != current[names[0]]
    for i in range(len(plan.problems)):
        name = method_part(plan, label, i)
        old, new = saved.get(name), current.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            tolerance = _tolerance(plan.problems[i].first.x)
            same_code = old["code"] == new["code"]
            same_steps = np.allclose(old["steps"], new["steps"], tolerance, 0, True)
            if same_code or same_steps or is_stale:
                names.append(name)
                is_stale |= not (same_code and same_steps)
    saved.update({name: current[name] for name in names})
    return is_stale


def _of_factory(method: Method, variants: list[Variant]) -> Any:
    if not _holds_ours(variants):
        return digest([_of_optimizer(variant) for variant in variants])
    return {
        "code": f"sha256:{labels.digest(method.factory)}",
        "steps": _probe(variants[0]),
    }


def _state_types(variants: list[Variant]) -> list[Any]:
    steppers = (variant.stepper for variant in variants)
    return [stepper.state_types for stepper in steppers if isinstance(stepper, General)]


def _revision(method: Method, variants: list[Variant]) -> Any:
    """That of each rule of ours whose changes between releases these runs could show."""
    states = _state_types(variants)
    auto = rule.REVISION if find_states(states, LydiaAutoState) else None
    if method.name is None:  # In a factory, a link may follow.
        has_changed = bool(find_states(states, LydiaState))
    else:  # A loss may fall under `f_min`, as that of a minibatch can.
        has_changed = method.f_min_as is not None
    return {"lydia": rules.REVISION, "lydia_auto": auto} if has_changed else auto


def _tolerance(x: Any) -> float:
    roundings = (
        _ROUNDINGS * float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x)
    )
    return max(_TOLERANCE, *roundings)


@meshes.unsharded()
def _of_optimizer(variant: Variant) -> list[str | None]:
    """Digests of its `init` and its `update`, and of an iterate that its state defines."""
    stepper, problem = variant.stepper, variant.problem
    assert isinstance(stepper, General)

    def init(run: Run, f_min: Any, params: Any) -> Any:
        return variant.build(run.step_size, f_min, run.grid).init(params)

    def update(
        run: Run, f_min: Any, value: Any, grad: Any, params: Any, state: Any
    ) -> Any:
        optimizer = variant.build(run.step_size, f_min, run.grid)
        offered = {"value": value, "grad": grad, "value_fn": _quadratic}
        return wrappers.update(optimizer, _quadratic, offered, grad, state, params)

    trace = functools.partial(tracing.trace, differentiated=False)
    common, held = (variant.example, problem.work.f_min), abstract(stepper.first.types)
    value = jax.ShapeDtypeStruct((), problem.dtype)
    functions = [
        trace(init, *common, held[0]),
        trace(update, *common, value, abstract(problem.x), *held),
    ]
    if any(map(has_own_iterate, jax.tree.leaves(held, is_leaf=has_own_iterate))):
        functions.append(stepper.iterate)
    return list(map(of_traced, functions))


@meshes.unsharded()
def _probe(variant: Variant) -> list[float]:
    """How far the method has moved after each of some steps on a fixed quadratic."""
    problem = variant.problem

    def distances(run: Run, x0: Any) -> Any:
        optimizer = variant.build(run.step_size, problem.dtype.type(0), run.grid)
        params = wrappers.first_params(optimizer, x0)
        first = jax.tree.map(trees.strong, (params, optimizer.init(params)))

        def step(carry: Any, _: None) -> tuple[Any, Any]:
            params, state = carry
            value, grad = trees.value_and_gradient(_quadratic, wrappers.probe(params))
            offered = {"value": value, "grad": grad, "value_fn": _quadratic}
            updates, state = wrappers.update(
                optimizer, _quadratic, offered, grad, state, params
            )
            params = optax.apply_updates(params, updates)
            moved = optax.tree.sub(wrappers.iterate(state, params), x0)
            return wrappers.cast_like((params, state), carry), trees.squared_norm(moved)

        return jax.lax.scan(step, first, length=_PROBE_STEPS)[1]

    run = variant.example._replace(step_size=problem.dtype.type(_PROBE_STEP_SIZE))
    random = np.random.RandomState(0)  # NumPy promises these numbers for good.
    x0 = jax.tree.map(
        lambda leaf: np.asarray(random.normal(size=leaf.shape), leaf.dtype), problem.x
    )
    traced = tracing.trace(distances, run, x0, differentiated=False)
    program = xla_options.for_few_calls(_call, traced.bytes_written, traced, run, x0)
    return np.asarray(program(*jax.tree.leaves((traced, run, x0))), float).tolist()


def _call(fn: Any, *arguments: Any) -> Any:
    return fn(*arguments)


def _quadratic(x: Any) -> Any:
    squares = [jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(trees.widen(x))]
    return sum(square.astype(trees.scalar_dtype(x)) for square in squares) / 2
