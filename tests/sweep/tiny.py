"""The problem and the methods of reference.py, as the command takes them."""

from optax_lydia import Problem
from tests.sweep import reference

exploding, momentum = reference.exploding, reference.momentum
PROBLEM = Problem(
    reference.loss,
    name="fit",
    args=reference.TRAIN,
    init=reference.init,
    metrics=reference.metrics,
    static={"columns": 3},
)
