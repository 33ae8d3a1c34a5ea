"""The built-in problems by name."""

import dataclasses
import functools

import jax
import numpy as np

from optax_lydia._base.checks import unknown_name
from optax_lydia.problems import _classic, _data, _paper, _synthetic
from optax_lydia.problems._problem import Problem

# A builder's name is its problem's name, and its docstring the line in `list`.
BUILDERS = {
    builder.__name__: builder
    for builder in (
        _paper.flat,
        _paper.non_kl,
        _paper.uneven,
        _paper.contmin,
        _paper.quartic,
        _synthetic.quadratic,
        _synthetic.ill_conditioned,
        _synthetic.worst_case,
        _synthetic.log_sum_exp,
        _data.diabetes_least_squares,
        _data.breast_cancer_least_squares,
        _data.breast_cancer_logistic,
        _data.digits_softmax,
        _data.wine_softmax,
        _classic.rosenbrock,
        _classic.beale,
        _classic.himmelblau,
        _classic.powell,
        _classic.wood,
    )
}


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(BUILDERS)


def get(name: str) -> Problem:
    """A built-in problem, with its minimum and its smoothness.

    Its arrays are float64 NumPy arrays, which JAX rounds to float32 unless
    `jax_enable_x64` is on.

    Examples:
        >>> from optax_lydia import problems
        >>> problem = problems.get("quartic")
        >>> float(problem.fn(problem.x0)), problem.f_min
        (1.1, 0.0)
    """
    if name not in BUILDERS:
        raise unknown_name("problem", name, BUILDERS)
    # Copies, so that a caller who edits the data does not edit the cache.
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, _build(name)
    )


@functools.cache
def _build(name: str) -> Problem:
    return dataclasses.replace(BUILDERS[name](), name=name)
