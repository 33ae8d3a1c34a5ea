"""Rough counts of the work in a step. They guide speed, and never memory or results."""

import math
from typing import NamedTuple

import jax

from optax_lydia._base import jaxprs, trees
from optax_lydia._sweep.problem.architecture import Architecture

# How often a step passes over the parameters.
_PASSES = 8


class Traffic(NamedTuple):
    """The bytes that one run's step touches."""

    written: int
    data: int  # read by every run

    @classmethod
    def of(cls, problem: Architecture) -> "Traffic":
        """The traffic of a problem, whose gradient writes about as much as its loss."""
        loss = problem.work.loss
        first = len(loss.captured)
        parameters = slice(first, first + len(jax.tree.leaves(problem.x)))
        forward = jaxprs.written_from(loss.program.jaxpr, parameters)
        held, read = trees.nbytes(problem.x), jaxprs.bytes_read(loss.program.jaxpr)
        return cls(written=max(_PASSES * held + 2 * forward, 1), data=read - held)

    @property
    def total(self) -> int:
        """The data counts less, since a matrix product reads it once for many runs."""
        return self.written + self.data // 4


def multiplications(jaxpr: object) -> int:
    """How many multiplications its matrix products take, with each loop counted once."""
    count = 0
    for equation in jaxprs.equations(jaxpr):
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            count += terms * equation.outvars[0].aval.size
    return count


def operations(jaxpr: object) -> int:
    """How many operations it has, with each loop counted once."""
    return sum(1 for _ in jaxprs.equations(jaxpr))


def reductions(jaxpr: object) -> int:
    """How many sums, maxima and other reductions it has."""
    names = (equation.primitive.name for equation in jaxprs.equations(jaxpr))
    return sum(name.startswith(("reduce", "arg", "cum")) for name in names)
