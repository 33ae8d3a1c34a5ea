"""The problems and the methods of reference.py, as the command takes them."""

from optax_lydia import Problem
from tests.sweep import reference

exploding, momentum = reference.exploding, reference.momentum
PROBLEM, SECOND, THIRD = (
    Problem(
        reference.loss,
        name=name,
        args=data,
        init=reference.init,
        metrics=reference.metrics,
        static={"columns": 3},
    )
    for name, data in zip(("fit", "second", "third"), reference.FAMILY, strict=True)
)
NAMES = ["PROBLEM", "SECOND", "THIRD"]
