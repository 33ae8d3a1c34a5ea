"""Finding the families among a sweep's problems."""

import collections
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax

from optax_lydia._base import literals, meshes
from optax_lydia._base.tracing import Traced
from optax_lydia._sweep.problem.architecture import Architecture
from optax_lydia._sweep.problem.arrays import Arrays
from optax_lydia._sweep.problem.family import Family
from optax_lydia._sweep.problem.problem import TracedProblem

# The fields of a workload that hold the problem's functions, and which are differentiated.
_FUNCTIONS = {"loss": True, "full_loss": True, "init": False, "metrics": False}


def form_families(problems: Sequence[TracedProblem], arrays: Arrays) -> None:
    """Makes each of their architectures a member of its family."""
    owners = [problem for problem in problems for _ in problem.architectures]
    found = [
        architecture
        for problem in problems
        for architecture in problem.architectures.values()
    ]
    if len(problems) > 1 and not meshes.active():
        for problem, member in zip(owners, _in_families(found, arrays), strict=True):
            problem.architectures[member.key] = member


def _in_families(
    problems: Sequence[Architecture], arrays: Arrays
) -> list[Architecture]:
    found = list(problems)
    # A stack on the host would lose the sharding that the user has chosen.
    free = [i for i, problem in enumerate(found) if not problem.work.is_on_mesh()]
    for name, differentiated in _FUNCTIONS.items():
        owners = [i for i in free if getattr(found[i].work, name) is not None]
        functions = [getattr(found[i].work, name) for i in owners]
        for i, new in zip(
            owners, literals.unified(functions, differentiated), strict=True
        ):
            work = dataclasses.replace(found[i].work, **{name: arrays.shared(new)})
            found[i] = found[i]._replace(work=work)

    groups = collections.defaultdict[Hashable, list[int]](list)
    for i in free:
        groups[_kind(found[i])].append(i)
    for group in groups.values():
        family = Family(found[group[0]].label, [found[i].work for i in group])
        for member, i in enumerate(group):
            found[i] = found[i]._replace(family=family, member=member)
    return found


def _kind(problem: Architecture) -> Hashable:
    """What the members of a family agree in: all but the values of their arrays."""
    leaves, structure = jax.tree.flatten((problem.work, problem.defaults))
    nodes = jax.tree.leaves(problem.work, is_leaf=_is_traced)
    # The structure holds the programs too, but its hash does not cover them.
    programs = tuple(node.program for node in nodes if _is_traced(node))
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    has_minimum = problem.f_min is not None
    return structure, programs, types, problem.key, problem.metric_names, has_minimum


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)
