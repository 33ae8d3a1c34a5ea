"""The paper's claims. Each check must hold for LYDIA, and fail for a wrong damping."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import simpson

from optax_lydia import Problem, lydia, ode, problems
from optax_lydia._optimizers import rules
from tests.helpers import bowl, train

QUARTIC = problems.get("quartic")
FINE, LONG = np.linspace(1, 11, 4001), np.r_[0, np.geomspace(0.1, 1e4, 400)]


def too_strong(t, x, v, energy):
    return 1.1 * jnp.sqrt(energy)


def path(damping, ts, problem=QUARTIC):
    return jax.tree.map(
        np.asarray, ode.solve(problem, ts, damping, rtol=1e-10, atol=1e-13)
    )


def late_slope(damping, problem=QUARTIC):
    energy = path(damping, LONG, problem).energy
    return np.polyfit(np.log(LONG[-80:]), np.log(energy[-80:]), 1)[0]


@pytest.mark.slow
def test_energy_falls_at_root_energy_times_squared_speed():
    def mismatch(damping):
        run = path(damping, FINE)
        claimed = -np.sqrt(run.energy) * np.sum(run.v**2, axis=1)
        return np.abs(np.gradient(run.energy, FINE, edge_order=2) - claimed).max()

    assert mismatch(ode.lyapunov()) < 1e-4 < 1e-2 < mismatch(too_strong)


@pytest.mark.slow
def test_integral_of_squared_speed_is_twice_the_drop_in_root_energy():
    def mismatch(damping):
        run = path(damping, FINE)
        drop = np.sqrt(run.energy[0]) - np.sqrt(run.energy[-1])
        return abs(simpson(np.sum(run.v**2, axis=1), x=FINE) - 2 * drop)

    assert mismatch(ode.lyapunov()) < 1e-7 < 1e-2 < mismatch(too_strong)


def test_energy_never_rises_and_tends_to_zero():
    energy = path(ode.lyapunov(), LONG).energy
    assert np.all(np.diff(energy) <= 0)
    assert energy[-1] < 1e-7
    assert path(ode.constant(0.0), FINE).energy[-1] > 1
    assert np.all(
        np.diff(path(lambda t, x, v, e: -jnp.sqrt(e) / 10, FINE[:999]).energy) > 0
    )


@pytest.mark.slow
def test_rate_is_near_one_over_t_squared():
    flat = problems.get("flat")
    assert late_slope(ode.lyapunov(), flat) == pytest.approx(-2, abs=0.1)
    assert late_slope(ode.constant(5.0), flat) > -1.2


@pytest.mark.slow
def test_root_energy_falls_no_faster_than_one_over_t():
    # dE/dt >= -2 E^(3/2) integrates to this bound, even on a strongly convex function.
    def holds(damping):
        ts = np.linspace(0, 50, 4001)
        root = np.sqrt(path(damping, ts, Problem(bowl, jnp.ones(3))).energy)
        return np.all(root >= 1 / (ts + 1 / root[0]) - 1e-9)

    assert holds(ode.lyapunov())
    assert not holds(ode.constant(1.0))


@pytest.mark.slow
def test_ld_does_not_depend_on_the_start_time_and_avd_does():
    def shift(damping):
        return np.abs(path(damping, FINE).x - path(damping, FINE + 100).x).max()

    assert shift(ode.lyapunov()) < 1e-9 < 0.1 < shift(ode.vanishing())


def smooth(x):
    """Convex and not quadratic, with L = 11 and its minimum, 0, at 0."""
    return bowl(x) + jnp.sum(jnp.sqrt(1 + x**2) - 1)


def discrete(s, steps, exact=True):
    """x_k, y_k and E_k for k from 0, the energy computed here from the iterates."""
    x0 = jnp.array([3.0, -2.0, 1.0])
    run = train(lydia(s), smooth, x0, steps, exact=exact)
    x, y = np.vstack([x0, run.x]), np.vstack([x0, run.params])
    moves = np.r_[0, np.sum(np.diff(x, axis=0) ** 2, axis=1)]
    return x, y, moves, jax.vmap(smooth)(x) + moves / (2 * s), run.state.energy


@pytest.fixture
def wrong_momentum(monkeypatch):
    """Replaces the momentum 1 - √(E / E_0) by another function of E / E_0."""
    guarded = rules.guarded

    def replace(wrong):
        def with_wrong(initial, energy, _, *others):
            return guarded(initial, energy, wrong(energy / initial), *others)

        monkeypatch.setattr(rules, "guarded", with_wrong)

    return replace


@pytest.mark.parametrize("s", [1 / 11, 0.01])
def test_energy_falls_by_the_proofs_amount_at_every_step(s, wrong_momentum):
    def holds():
        x, y, moves, energy, _ = discrete(s, 200)
        beta, gradient = np.sqrt(energy / energy[0]), jax.vmap(jax.grad(smooth))
        apart = np.sum((gradient(x) - gradient(y)) ** 2, axis=1)
        bound = energy - beta * (1 - beta / 2) * moves / s - s / 2 * apart
        return np.all(energy[1:] <= bound[:-1] + 1e-12)

    assert holds()
    wrong_momentum(lambda ratio: 1 - jnp.sqrt(ratio) / 2)
    assert not holds()


def test_steps_and_gradients_vanish_and_the_loss_reaches_its_minimum(wrong_momentum):
    def remainder():
        x, _, moves, _, _ = discrete(1 / 11, 2000)
        return max(
            np.sqrt(moves[-1]), np.linalg.norm(jax.grad(smooth)(x[-1])), smooth(x[-1])
        )

    assert remainder() < 1e-10
    wrong_momentum(lambda ratio: 1.25 + 0 * ratio)
    assert not remainder() < 1e-10


def test_one_evaluation_energy_lies_between_the_next_and_the_last(wrong_momentum):
    def holds():
        _, _, _, energy, bound = discrete(1 / 11, 100, exact=False)
        return np.all((energy[1:] <= bound + 1e-12) & (bound <= energy[:-1] + 1e-12))

    assert holds()
    wrong_momentum(lambda ratio: 1.1 + 0 * ratio)
    assert not holds()


@pytest.mark.slow
@pytest.mark.parametrize("v0", [(0.0, 0.0), (1.0, -0.5)])
def test_unnormalized_form_converges_to_ld_at_first_order_in_root_s(v0):
    x0, v0, counts = jnp.asarray(QUARTIC.x0), jnp.array(v0), np.array([400, 800, 1600])
    limit = ode.solve(QUARTIC, [0.0, 4.0], v0=v0).x[-1]

    def order(normalize):
        errors = []
        for steps in counts:
            optimizer = lydia((4 / steps) ** 2, normalize=normalize)
            state = optax.tree.set(optimizer.init(x0), prev_params=x0 - 4 / steps * v0)
            run = train(optimizer, QUARTIC.fn, x0, steps, exact=True, state=state)
            errors.append(np.linalg.norm(run.x[-1] - limit))
        return np.polyfit(np.log(4 / counts), np.log(errors), 1)[0]

    assert order(normalize=False) == pytest.approx(1, abs=0.1)
    assert order(normalize=True) < 0.5
