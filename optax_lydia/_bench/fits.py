"""The kind `fit`: a vmapped path of ridge logistic regressions, beside `optax.lbfgs`."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from optax_lydia._base import precision
from optax_lydia._bench import jobs, timing
from optax_lydia._bench.kinds import Case, Kind, Results, as_vector, widest_float
from optax_lydia._bench.presets import Settings
from optax_lydia._bench.report import Row
from optax_lydia._solver.minimize import minimize

_ROWS, _COLUMNS = 512, 32
_TOL, _MOST_STEPS = 1e-4, 500  # float32 can meet this norm of the gradient.
_BYTES_PER_FIT = 2**19
_CHECKED_FITS = 48  # No preset has as many, so each case compiles for itself.


def _loss(w: Array, strength: Array, x: Array, y: Array) -> Array:
    return jax.nn.softplus(-y * (x @ w)).mean() + strength / 2 * jnp.sum(w**2)


@precision.highest()  # as `minimize` has it
def _lbfgs(w: Array, *data: Array) -> Array:
    optimizer = optax.lbfgs()

    def loss(w: Array) -> Array:
        return _loss(w, *data)

    def step(carry: Any) -> Any:
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        change, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(w, change), state

    def goes_on(carry: Any) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _MOST_STEPS) & (jnp.linalg.norm(grad) > _TOL))

    return jax.lax.while_loop(goes_on, step, (w, optimizer.init(w)))[0]


def _minimize(w: Array, *data: Array) -> Array:
    return minimize(_loss, w, args=data, tol=_TOL, max_steps=_MOST_STEPS).params


# The first is the baseline.
_PATHS = {
    name: jax.jit(jax.vmap(solve, (None, 0, None, None)))
    for name, solve in (("optax.lbfgs", _lbfgs), ("minimize", _minimize))
}


def _cases(settings: Settings) -> Iterator[Case]:
    for fits in settings.fits:
        yield Case(
            name=f"fit: {fits:,} fits in {widest_float()}",
            dtype=widest_float(),
            least_bytes=fits * _BYTES_PER_FIT,
            measure=functools.partial(_measure, fits),
        )


def _arguments(fits: int, dtype: str) -> list[Array]:
    """The start, the strengths, and columns whose scales span a decade."""
    random = np.random.default_rng(0)
    x = random.normal(size=(_ROWS, _COLUMNS)) * np.geomspace(0.3, 3, _COLUMNS)
    y = np.sign(x @ random.normal(0, 0.3, _COLUMNS) + random.logistic(size=_ROWS))
    arrays = np.zeros(_COLUMNS), np.geomspace(1e-2, 1, fits), x, y
    return [jnp.asarray(array, dtype) for array in arrays]


def _solved_share(w: Array, strengths: Array, x: Array, y: Array) -> float:
    """The share of fits whose gradient, as the host computes it, meets the tolerance."""
    weights, ridge, columns, signs = (
        np.asarray(a, float) for a in (w, strengths, x, y)
    )
    pulls = -signs / (1 + np.exp(signs * (weights @ columns.T)))
    gradients = pulls @ columns / len(signs) + ridge[:, None] * weights
    return float(np.mean(np.linalg.norm(gradients, axis=1) <= 1.1 * _TOL))


def _measure(fits: int, repeats: int) -> Iterator[Row]:
    arguments = _arguments(fits, widest_float())
    calls = {name: functools.partial(path, *arguments) for name, path in _PATHS.items()}
    for name, times in timing.race_steadily(calls, repeats).items():
        work = f"ridge logistic, {_ROWS} x {_COLUMNS}"
        row = Row.timed(times, "fit", fits, widest_float(), name, "jit", work)
        yield row._replace(
            steps_per_second=fits / times.median,
            solved_share=_solved_share(times.result, *arguments[1:]),
            peak_bytes=jobs.peak_bytes(_PATHS[name], *arguments),
        )


def _solutions(dtype: str) -> Results:
    arguments = _arguments(_CHECKED_FITS, dtype)
    return {(name, "jit"): as_vector(path(*arguments)) for name, path in _PATHS.items()}


# Two right solutions may differ by the tolerance over the least strength.
KIND = Kind(_cases, on_device=_solutions, on_host=_solutions, least_tolerance=0.01)
