"""What identifies a method: its name, or the lowered module of the user's factory.

The module of a factory that holds an optimizer of ours also changes if a release rearranges
that optimizer. So such a factory counts as edited only if this package is as it was.
Otherwise its runs start again.
"""

import collections
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_lydia._base import meshes, tracing, trees
from optax_lydia._optimizers import rules
from optax_lydia._optimizers.auto import rule
from optax_lydia._optimizers.evaluation import has_own_iterate
from optax_lydia._optimizers.state import LydiaAutoState, LydiaState, find_states
from optax_lydia._sweep.methods import line_search, wrappers
from optax_lydia._sweep.methods.method import Method
from optax_lydia._sweep.methods.steppers import Run
from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.resume.digests import abstract, digest, of_traced

# Of the way in which a line search's evaluations are counted. Version 1 is stored as None.
_LINE_SEARCH_REVISION = 2


def parts(plan: Plan, label: str) -> dict[str, Any]:
    """One method's parts of the fingerprint."""
    method = plan.methods[label]
    variants = [variant for variant in plan.variants.all if variant.label == label]
    found: dict[str, Any] = {revision_part(label): _revision(method, variants)}
    if method.name is not None:
        return found | {f"the method {label!r}": method.name}
    found[_source_part(label)] = _package_source() if _holds_ours(variants) else None
    by_problem = collections.defaultdict[str, list[Variant]](list)
    for variant in variants:
        by_problem[variant.problem.label].append(variant)
    known: dict[tuple[int, ...], Any] = {}
    for i, problem in enumerate(plan.problems):
        alike = by_problem[problem.label]
        if (programs := tuple(variant.program for variant in alike)) not in known:
            known[programs] = digest([_of_optimizer(variant) for variant in alike])
        found[method_part(plan, label, i)] = known[programs]
    return found


def method_part(plan: Plan, label: str, problem: int) -> str:
    """The name of the part for a factory on one problem."""
    where = f" on problem {plan.problems[problem].label!r}" if problem else ""
    return f"the method {label!r}{where}"


def revision_part(label: str) -> str:
    """The name of the part that changes with the steps of our optimizers."""
    return f"the revision of method {label!r}"


def compare(
    plan: Plan, label: str, saved: dict[str, Any], current: Mapping[str, Any]
) -> bool:
    """Whether the method's saved runs must run again. If so, `saved` gets its new parts.

    An edited factory keeps its old parts there, and is refused by the caller.
    """
    revision, source = revision_part(label), _source_part(label)
    modules = [method_part(plan, label, i) for i in range(len(plan.problems))]
    adopted = [name for name in (revision, source) if name in current]
    is_stale = saved.get(revision) != current[revision]
    if current.get(source) and (is_stale or saved.get(source) != current[source]):
        is_stale |= any(saved.get(name) != current[name] for name in modules)
        adopted += modules
    saved.update({name: current[name] for name in adopted})
    return is_stale


def _source_part(label: str) -> str:
    return f"the source of our optimizers in method {label!r}"


@functools.cache
def _package_source() -> str:
    """A digest of this package's code."""
    paths = sorted(Path(__file__).parents[2].rglob("*.py"))
    return digest([np.frombuffer(path.read_bytes(), np.uint8) for path in paths])


def _holds_ours(variants: list[Variant]) -> bool:
    """Whether the state of an optimizer of ours is a part of their states."""

    def is_ours(node: Any) -> bool:
        return type(node).__module__.startswith("optax_lydia.")

    states = [variant.stepper.state_types for variant in variants]
    return any(map(is_ours, jax.tree.leaves(states, is_leaf=is_ours)))


def _revision(method: Method, variants: list[Variant]) -> Any:
    """The revision of each rule of ours whose changes these runs could show."""
    states = [variant.stepper.state_types for variant in variants]
    auto = rule.REVISION if find_states(states, LydiaAutoState) else None
    if method.name is None:  # In a factory, another transformation may follow.
        has_changed = bool(find_states(states, LydiaState))
    else:  # A loss may fall under `f_min`, as that of a minibatch can.
        has_changed = method.f_min_as is not None
    found = {"lydia": rules.REVISION, "lydia_auto": auto} if has_changed else auto
    if line_search.searches(states):
        return {"line search": _LINE_SEARCH_REVISION, "optimizer": found}
    return found


@meshes.unsharded()
def _of_optimizer(variant: Variant) -> list[str | None]:
    """Digests of its `init` and its `update`, and of an iterate that its state defines."""
    stepper, problem = variant.stepper, variant.problem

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
        functions.append(stepper.iterates)
    return list(map(of_traced, functions))


def _quadratic(x: Any) -> Any:
    squares = [jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(trees.widen(x))]
    return sum(square.astype(trees.scalar_dtype(x)) for square in squares) / 2
