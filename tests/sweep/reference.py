"""The sweep that a user would write by hand. It shares no code with the package.

It follows docs/sweeps.md: a Python loop over the settings, the seeds and the steps.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

RANDOM = np.random.default_rng(3)
X = RANDOM.normal(size=(18, 3))
Y = X @ np.array([1.0, -2.0, 0.5]) + 0.3 * RANDOM.normal(size=18)
TRAIN, HELD_OUT = (X[:12], Y[:12]), (X[12:], Y[12:] + 0.5)
# The data of a family. Its members' scales differ, so their winners do.
FAMILY = [TRAIN, (0.3 * X[:12], Y[:12]), (1.7 * X[6:], -Y[6:])]


def init(key, columns):
    return jax.random.normal(key, (columns,))


def loss(w, x, y, columns):
    return jnp.mean((x[:, :columns] @ w - y) ** 2)


def metrics(w, columns):
    return {"held_out": loss(w, *HELD_OUT, columns)}


def momentum(step_size, decay=0.5, nesterov=False):
    return optax.sgd(step_size, decay, nesterov)


def exploding(step_size):
    """It overflows within a few steps at the larger step sizes."""
    return optax.sgd(step_size * (1 + (8 * step_size) ** 90))


ARGUMENTS = {momentum: ("decay", "nesterov"), exploding: ()}


class Run(NamedTuple):
    """Each field has an entry for every step from 0 on."""

    loss: np.ndarray
    held_out: np.ndarray
    params: list[Any]


def batch(data, seed, step, batch_size):
    if batch_size is None:
        return data
    epoch, position = divmod(step, 12 // batch_size)
    rows = _order(seed, epoch)[position * batch_size :][:batch_size]
    return tuple(column[rows] for column in data)


@functools.cache
def _order(seed, epoch):
    key = jax.random.fold_in(jax.random.key(seed), epoch)
    return np.asarray(jax.random.permutation(key, 12))


@functools.partial(jax.jit, static_argnames=("method", "columns", "nesterov"))
def _step(w, state, rows, method, columns, step_size, **arguments):
    value, gradient = jax.value_and_grad(loss)(w, *rows, columns)
    updates, state = method(step_size, **arguments).update(gradient, state, w)
    return optax.apply_updates(w, updates), state, value


def train(data, method, setting, seed, num_steps, batch_size):
    """Every step of one run. With minibatches, `loss[k]` is that of step k's batch."""
    columns = setting.get("columns", 3)
    own = {name: setting[name] for name in ARGUMENTS[method] if name in setting}
    w = init(jax.random.key(seed), columns)
    state, path, on_batches = method(0.1, **own).init(w), [np.asarray(w)], []
    for k in range(num_steps):
        rows = batch(data, seed, k, batch_size)
        w, state, value = _step(
            w, state, rows, method, columns, setting["step_size"], **own
        )
        path.append(np.asarray(w))
        on_batches.append(float(value))

    def errors(x, y):
        return np.mean((np.array(path) @ x[:, :columns].T - y) ** 2, axis=1)

    losses = errors(*data)
    if batch_size is not None:
        # The first loss is a mean over whole batches.
        losses[1:] = on_batches
    return Run(losses, errors(*HELD_OUT), path)


def records(run, steps, step_size, is_averaged):
    """The loss and the metric at some steps, with NaN once the run is not finite."""
    losses = run.loss[steps]
    if is_averaged:
        spans = itertools.pairwise(steps)
        losses[1:] = [run.loss[a + 1 : b + 1].mean() for a, b in spans]
    moves = [run.params[k] - run.params[max(k - 1, 0)] for k in steps]
    energies = losses + np.sum(np.square(moves), axis=1) / (2 * step_size)
    is_finite = np.logical_and.accumulate(np.isfinite(energies))
    return np.where(is_finite, [losses, run.held_out[steps]], np.nan)


def status(losses, tol=1e-6):
    if not losses[-1] <= 10 * losses[0]:
        return "DIVERGED"
    return "CONVERGED" if losses[-1] <= tol * losses[0] else "MAX_STEPS"


def judge(curves, early_stopping):
    """For one run: its score, its loss and their record, and whether it can win."""
    losses, scores = curves
    if not early_stopping:
        return scores[-1], losses[-1], len(losses) - 1, status(losses) != "DIVERGED"
    finite = [k for k in range(len(losses)) if np.isfinite(losses[k])]
    k = min(finite, key=lambda k: (scores[k], losses[k]))
    return scores[k], losses[k], k, k > 0 or status(losses) != "DIVERGED"


def rank(by_seed, early_stopping):
    """The key that sorts settings, best first. Those that cannot win go by their loss."""
    judged = (judge(curves, early_stopping) for curves in by_seed)
    scores, losses, _, can_win = zip(*judged, strict=True)
    if all(can_win):
        return 0, np.median(scores), np.median(losses)
    return 1, np.median(losses)


class Outcome(NamedTuple):
    loss: np.ndarray  # setting x seed x record
    held_out: np.ndarray
    status: list[list[str]]
    winner: int | None
    best_params: Any


@np.errstate(all="ignore")
def search(data, method, settings, seeds, steps, batch_size, prune, early_stopping):
    """One method at each of the settings. `steps` has the records, and every rung."""
    last = steps[-1]
    runs = [
        [train(data, method, s, seed, last, batch_size) for seed in seeds]
        for s in settings
    ]
    curves = np.array(
        [
            [records(run, steps, s["step_size"], bool(batch_size)) for run in by_seed]
            for s, by_seed in zip(settings, runs, strict=True)
        ]
    )
    statuses = [[status(run[0]) for run in by_seed] for by_seed in curves]
    living = list(range(len(settings)))
    for rung in [round(share * last) for share in (0.1, 0.2, 0.4)] if prune else []:
        end = steps.index(rung) + 1
        is_finite = np.isfinite(curves[:, :, 0, end - 1])
        order = sorted(
            (i for i in living if is_finite[i].all()),
            key=lambda i, end=end: rank(curves[i, ..., :end], early_stopping),
        )
        going = sorted(order[: (len(order) + 1) // 2])
        for i in set(living) - set(going):
            curves[i, ..., end:] = np.nan
            statuses[i] = ["PRUNED" if ok else "DIVERGED" for ok in is_finite[i]]
        living = going

    # Under early stopping, a setting whose seeds have all diverged may still win.
    candidates = [i for i, own in enumerate(statuses) if "PRUNED" not in own]
    keys = {i: rank(curves[i], early_stopping) for i in candidates}
    winner = min((i for i in keys if keys[i][0] == 0), key=keys.get, default=None)
    best_params = None
    if winner is not None:
        judged = [judge(run, early_stopping) for run in curves[winner]]
        seed = min(range(len(seeds)), key=lambda seed: judged[seed][:2])
        best_params = runs[winner][seed].params[steps[judged[seed][2]]]
    return Outcome(curves[:, :, 0], curves[:, :, 1], statuses, winner, best_params)
