"""Which runs go on after a rung: the better half, by the ranking of a finished sweep."""

import dataclasses

import numpy as np

from optax_lydia._results import ranking
from optax_lydia._sweep.running import assembly
from optax_lydia._sweep.running.one_method import Pair


def survivors(
    pair: Pair, curves: np.ndarray, step: int, living: np.ndarray
) -> np.ndarray:
    """From the pair's curves, as curve x step size x grid x seed x record.

    Settings of which a seed is no longer finite have died, and are not counted.
    """
    plan, i = pair.plan, pair.problem
    so_far = dataclasses.replace(
        plan,
        problems=[plan.problems[i]],
        methods=dict([list(plan.methods.items())[pair.method]]),
        first_loss=[plan.first_loss[i]],
        space=plan.own_space(i, pair.method),
        steps=plan.steps[plan.steps <= step],
        settings=plan.settings | {"num_steps": step, "prune": False},
    )
    curves = curves[..., np.isin(plan.measured_steps, so_far.measured_steps)]
    living = living & np.isfinite(curves[2, ..., -1]).all(axis=-1).ravel()
    ranked = ranking.order(assembly.result(so_far, curves[:, None, None]), 0, 0)
    # What could not win now may yet recover, so it comes last.
    ranked = np.r_[ranked, np.setdiff1d(np.arange(len(living)), ranked)]
    ranked = ranked[living[ranked]]
    return np.isin(np.arange(len(living)), ranked[: (len(ranked) + 1) // 2])
