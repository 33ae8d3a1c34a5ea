"""NIST's nonlinear regressions (StRD): both starts, and the certified parameters.

The figures are NIST's. The models and the data come from the package sif2jax. Of the 27, it
lacks four, and its Lanczos2 and Roszman1 do not have the certified minimum.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import cutest
from optax_lydia._base import jaxprs

_GAUSS_1 = (
    [97, 0.009, 100, 65, 20, 70, 178, 16.5],
    [94, 0.0105, 99, 63, 25, 71, 180, 20],
)
_GAUSS_2 = (
    [96, 0.009, 103, 106, 18, 72, 151, 18],
    [98, 0.0105, 103, 105, 20, 73, 150, 20],
)
_LANCZOS = [1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]
# ruff: noqa: E501
_TABLE: dict[str, Any] = {
    "BENNETT5LS": ([-2000, 50, 0.8], [-1500, 45, 0.85], [-2523.506, 46.73656, 0.9321848]),
    "BOXBODLS": ([1, 1], [100, 0.75], [213.8094, 0.5472375]),
    "CHWIRUT1LS": ([0.1, 0.01, 0.02], [0.15, 0.008, 0.01], [0.1902782, 6.1314e-3, 0.01053091]),
    "CHWIRUT2LS": ([0.1, 0.01, 0.02], [0.15, 0.008, 0.01], [0.1665767, 5.165329e-3, 0.01215001]),
    "DANIWOODLS": ([1, 5], [0.7, 4], [0.7688623, 3.860406]),
    "GAUSS1LS": (
        *_GAUSS_1,
        [98.77821, 0.01049728, 100.4899, 67.48111, 23.12977, 71.9945, 178.9981, 18.38939],
    ),
    "GAUSS2LS": (
        *_GAUSS_2,
        [99.01833, 0.01099495, 101.8802, 107.031, 23.57858, 72.04559, 153.2701, 19.52597],
    ),
    "GAUSS3LS": (
        [94.9, 0.009, 90.1, 113, 20, 73.8, 140, 20],
        [96, 0.0096, 80, 110, 25, 74, 139, 25],
        [98.94037, 0.01094588, 100.6955, 111.6362, 23.3005, 73.70503, 147.7616, 19.66822],
    ),
    "HAHN1LS": (
        [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6],
        [1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7],
        [1.077635, -0.122693, 4.086375e-3, -1.426266e-6, -5.760994e-3, 2.405374e-4, -1.231445e-7],
    ),
    "KIRBY2LS": (
        [2, -0.1, 0.003, -0.001, 1e-5],
        [1.5, -0.15, 0.0025, -0.0015, 2e-5],
        [1.674506, -0.139274, 2.596118e-3, -1.724181e-3, 2.16648e-5],
    ),
    "LANCZOS1LS": (*_LANCZOS, [0.0951, 1, 0.8607, 3, 1.5576, 5]),
    "MGH09LS": (
        [25, 39, 41.5, 39],
        [0.25, 0.39, 0.415, 0.39],
        [0.1928069, 0.1912823, 0.1230565, 0.1360623],
    ),
    "MGH10LS": ([2, 4e5, 25000], [0.02, 4000, 250], [5.609636e-3, 6181.346, 345.2236]),
    "MGH17LS": (
        [50, 150, -100, 1, 2],
        [0.5, 1.5, -1, 0.01, 0.02],
        [0.3754101, 1.935847, -1.464687, 0.01286753, 0.0221227],
    ),
    "MISRA1ALS": ([500, 1e-4], [250, 5e-4], [238.9421, 5.501564e-4]),
    "MISRA1BLS": ([500, 1e-4], [300, 2e-4], [337.9975, 3.903909e-4]),
    "MISRA1CLS": ([500, 1e-4], [600, 2e-4], [636.4273, 2.081363e-4]),
    "MISRA1DLS": ([500, 1e-4], [450, 3e-4], [437.3697, 3.022732e-4]),
    "NELSONLS": ([2, 1e-4, -0.01], [2.5, 5e-9, -0.05], [2.590684, 5.617772e-9, -0.05770101]),
    "RAT42LS": ([100, 1, 0.1], [75, 2.5, 0.07], [72.46224, 2.618077, 0.0673592]),
    "RAT43LS": ([100, 10, 1, 1], [700, 5, 0.75, 1.3], [699.6415, 5.277125, 0.7596294, 1.279248]),
}  # fmt: skip


def regressions() -> Iterator[tuple[str, Callable[..., Any], list[Any], np.ndarray]]:
    """The name, the residuals, the two starts and the certified parameters."""
    for name, (*starts, certified) in _TABLE.items():
        module = cutest.module({"KIRBY2LS": "kirby"}.get(name, name.lower()))
        yield (
            name.removesuffix("LS"),
            _residuals(getattr(module, name)(), len(certified)),
            [np.array(start, float) for start in starts],
            np.array(certified, float),
        )


def _residuals(problem: Any, size: int) -> Callable[..., Any]:
    """What the objective squares last. `least_squares` needs them."""
    traced = jax.make_jaxpr(lambda x: problem.objective(x, problem.args))(np.ones(size))
    jaxpr, constants = jaxprs.opened(traced)
    square = [e for e in jaxpr.eqns if e.primitive.name == "integer_pow"][-1]
    cut = jaxpr.replace(outvars=square.invars)
    return lambda x: jax.core.eval_jaxpr(cut, (), *constants, x)[0]
