"""Which runs go on after a rung: the better half, by the ranking of a finished sweep."""

from collections.abc import Callable

import numpy as np

from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs

# From one method's result at a rung, and the flattened settings that are still active and
# finite with all their seeds, to those that go on.
Pruner = Callable[[Runs, np.ndarray], np.ndarray]


def better_half(so_far: Runs, active: np.ndarray) -> np.ndarray:
    """The sweep's own pruner."""
    order = ranking.order(so_far, 0, 0)
    order = order[active[order]]
    going = np.zeros_like(active)
    going[order[: (len(order) + 1) // 2]] = True
    return going
