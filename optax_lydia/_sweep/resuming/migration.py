"""Resuming a sweep of an earlier format, whose digests were others.

Version 1 stored no loss. Version 2 did not look at the arrays deep inside a function, at
the settings of random numbers, or at a factory on any problem but the first. Up to version 3,
`lydia_auto` had another rule.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import checks, jaxprs, trees
from optax_lydia._optimizers.state import LydiaAutoState, find_states
from optax_lydia._sweep.kernel.steppers import General
from optax_lydia._sweep.planning.methods import Method
from optax_lydia._sweep.planning.plan import Plan
from optax_lydia._sweep.resuming import fingerprint
from optax_lydia._sweep.resuming.partial_folder import Piece
from optax_lydia.problems import Problem


def of_fingerprint(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The fingerprint in today's terms, and the methods whose runs cannot be kept.

    A factory that no longer gives the same program may have been edited. Or it may use
    an optimizer of ours, or be given `f_min`, whose program a release has changed.
    """
    if fingerprint.FORMAT in saved:
        return dict(saved), []
    unknown = {
        name: value
        for name, value in current.items()
        if name in (fingerprint.RANDOM, fingerprint.FORMAT)
        or name.startswith("the method")
    }
    migrated = {fingerprint.OPTAX: None, **unknown, **saved}
    stale = _using_lydia_auto(plan)
    if fingerprint.changed_versions(saved, current):
        return migrated, stale
    if fingerprint.RANDOM in saved:
        stale += _changed_factories(plan, current, migrated)
    elif fingerprint.OPTAX in saved:
        stale += _from_version_2(saved, plan, current, migrated)
    else:
        stale += _from_version_1(saved, plan, current, migrated)
    return migrated, list(dict.fromkeys(stale))


def _using_lydia_auto(plan: Plan) -> list[str]:
    """The methods that are `lydia_auto`, or hold it in a chain or a wrapper."""
    return [
        label
        for label, variants in zip(plan.methods, plan.variants[0], strict=True)
        if isinstance(stepper := variants[0].stepper, General)
        and find_states(stepper.state_types, LydiaAutoState)
    ]


def _changed_factories(
    plan: Plan, current: Mapping[str, Any], migrated: Any
) -> list[str]:
    """The factories whose digests differ. `migrated` gets today's."""
    stale = []
    for label, method in plan.methods.items():
        names = [name for name in current if name.startswith(f"the method {label!r}")]
        for name in names:
            is_factory = method.name is None and "sha256" in migrated[name]
            if is_factory and migrated[name] != current[name]:
                migrated[name] = current[name]
                stale.append(label)
    return stale


def _from_version_2(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any], migrated: Any
) -> list[str]:
    for forget in (False, True):
        digest = functools.partial(_as_before, forget_precision=forget)
        for name, value in fingerprint.fingerprint(plan, digest).items():
            if saved.get(name) == value:
                migrated[name] = current[name]
    losses = (problem.work.loss.program.jaxpr for problem in plan.problems)
    if any(list(jaxprs.inner_constants(jaxpr)) for jaxpr in losses):
        checks.warn(
            "The release that saved these runs did not record the arrays that a jitted "
            "helper closes over. If you have edited them, start anew with --overwrite."
        )
    return _changed_factories(plan, current, migrated)


def _as_before(fn: Any, *args: Any, also: Any = (), forget_precision: bool) -> str:
    """`fingerprint.lowered` of versions 1 and 2. Their own problems stated no precision."""
    traced = jax.jit(fn).trace(*args)
    text = traced.lower().as_text()
    text = text.replace("HIGHEST", "DEFAULT") if forget_precision else text
    return fingerprint.of_module(text, [traced.jaxpr.consts, also])


def _from_version_1(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any], migrated: Any
) -> list[str]:
    stale = []
    problems = [
        Problem(p.source.fn, p.work.x0[0], p.f_min, p.label, p.work.data)
        for p in plan.problems
        if p.work.x0 is not None
    ]
    for problem in problems:
        name = f"the function of problem {problem.label!r}"
        gradient = jax.value_and_grad(problem.fn)
        if saved.get(name) in _digests(gradient, problem.x0, *problem.args):
            migrated[name] = current[name]
    for label, method in plan.methods.items():
        name = f"the method {label!r}"
        if method.name is None and name in saved and problems:
            migrated[name] = current[name]
            if saved[name] not in _of_method(plan, method, problems[0]):
                stale.append(label)
    return stale


def of_piece(piece: Piece, f_min: Any) -> Piece:
    """A piece with its loss. Blocks that reach a gap of 0 are left out, to be run again.

    Such a gap was cut off at `f_min`, and hides whether the loss fell under it.
    """
    if piece.curves.shape[1] > 2:
        return piece
    gap = piece.curves[:, :1]
    whole = piece._replace(curves=np.concatenate([piece.curves, gap + f_min], axis=1))
    known = (gap != 0).all(axis=(1, 2, 3))
    return Piece(*(field[known] for field in whole))


def _of_method(plan: Plan, method: Method, problem: Problem) -> list[str]:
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

    return _digests(one_step, problem, trees.scalar_dtype(problem.x0).type(1))


def _digests(fn: Any, *args: Any) -> list[str]:
    try:
        return [_as_before(fn, *args, forget_precision=f) for f in (False, True)]
    except Exception:  # Version 1 could not have run this, so it is another sweep.
        return []
