"""Resuming a sweep of format version 1, which had other digests and stored no loss."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import trees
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
    migrated, stale = {fingerprint.OPTAX: None, **saved}, list[str]()
    # Version 1 did not record Optax's version.
    if fingerprint.OPTAX in saved or fingerprint.changed_versions(saved, current):
        return migrated, stale
    problems = [
        Problem(p.source.fn, p.work.x0[0], p.f_min, p.label, p.work.data)
        for p in plan.problems
        if p.work.x0 is not None
    ]
    for problem in problems:
        name = f"the function of problem {problem.label!r}"
        gradient = jax.value_and_grad(problem.fn)
        if saved.get(name) == _digest(gradient, problem.x0, *problem.args):
            migrated[name] = current[name]
    for label, method in plan.methods.items():
        name = f"the method {label!r}"
        if method.name is None and name in saved and problems:
            migrated[name] = current[name]
            if saved[name] != _of_method(plan, method, problems[0]):
                stale.append(label)
    return migrated, stale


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


def _of_method(plan: Plan, method: Method, problem: Problem) -> str | None:
    # The name and the order of the operations are part of the digest.
    def one_step(problem: Problem, size: jax.Array) -> Any:
        def loss(x: Any) -> jax.Array:
            return problem.fn(x, *problem.args)

        grid = {name: size for name in plan.grid if method.takes(name)}
        optimizer, x0 = method.build(size, size, grid), problem.x0
        state = optimizer.init(x0)
        value, grad = trees.value_and_gradient(loss, x0)
        updates, state = optimizer.update(
            grad, state, x0, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x0, updates), state, x0

    return _digest(one_step, problem, trees.scalar_dtype(problem.x0).type(1))


def _digest(fn: Any, *args: Any) -> str | None:
    try:
        return fingerprint.lowered(fn, *args)
    except Exception:  # Version 1 could not have run this, so it is another sweep.
        return None
