import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from optax_lydia import Problem, Status, ode, problems

QUARTIC, TS = problems.get("quartic"), np.linspace(1, 30, 40)
DAMPINGS = {
    "lyapunov": (ode.lyapunov, lambda t, v, energy: np.sqrt(energy)),
    "vanishing": (ode.vanishing, lambda t, v, energy: 3.1 / t),
    "constant": (lambda: ode.constant(0.3), lambda t, v, energy: 0.3),
    "velocity": (
        lambda: ode.velocity(0.5),
        lambda t, v, energy: np.linalg.norm(v) ** 0.5,
    ),
    "own": (lambda: lambda t, x, v, energy: energy + 1 / t, lambda t, v, e: e + 1 / t),
}


def spring(x, stiffness):
    return stiffness * (x["a"] ** 2 + jnp.sum(x["b"] ** 2)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("make", "gamma"), DAMPINGS.values(), ids=DAMPINGS)
def test_agrees_with_scipy_and_stays_at_a_minimum(make, gamma):
    def field(t, state):
        x, v = state[:2], state[2:]
        energy = x[0] ** 4 + 0.1 * x[1] ** 4 + v @ v / 2
        return np.r_[v, -gamma(t, v, energy) * v - np.array([4, 0.4]) * x**3]

    tight = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    expected = solve_ivp(field, (1, 30), [1, 1, 0, 0], t_eval=TS, **tight).y.T
    damping = make()
    path = ode.solve(QUARTIC, TS, damping)
    assert path.status == Status.CONVERGED
    np.testing.assert_allclose(np.hstack([path.x, path.v]), expected, atol=1e-6)

    still = ode.solve(Problem(QUARTIC.fn, np.zeros(2)), TS, damping)
    assert still.status == Status.CONVERGED
    np.testing.assert_array_equal(np.column_stack([still.x, still.v, still.energy]), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-3)])
def test_vmapped_pytree_oscillators_match_the_closed_form(x64, tolerance):
    jax.config.update("jax_enable_x64", x64)
    ts, gammas = np.linspace(0, 10, 21), np.array([[0.2], [1.0]])

    def solve(gamma):
        problem = Problem(spring, {"a": 1.0, "b": jnp.zeros(2)}, args=(4.0,))
        return ode.solve(
            problem, ts, ode.constant(gamma), v0={"a": -gamma / 2, "b": 0.0}
        )

    path = jax.jit(jax.vmap(solve))(gammas[:, 0])
    expected = np.exp(-gammas * ts / 2) * np.cos(np.sqrt(4 - gammas**2 / 4) * ts)
    np.testing.assert_allclose(path.x["a"], expected, atol=tolerance)
    np.testing.assert_array_equal(path.status, Status.CONVERGED)


@pytest.mark.slow
def test_failed_solves_get_a_status_and_leave_their_batch_alone():
    def solve(sign, t0):
        problem = Problem(lambda x, sign: sign * x**4, 1.0, args=(sign,))
        return ode.solve(problem, t0 + TS, ode.vanishing())

    batch = jax.vmap(solve)(
        jnp.array([1.0, -1.0, jnp.nan, 1.0]), jnp.array([0, 0, 0, -5.0])
    )
    assert batch.status.tolist() == [Status.CONVERGED, *[Status.DIVERGED] * 3]
    np.testing.assert_allclose(batch.x[0], solve(1.0, 0.0).x, atol=1e-7)
    assert batch.x[1, 0] == 1
    assert np.isnan(batch.x[1:, -1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.0, -5.0])
def test_a_motion_that_has_come_to_rest_has_not_diverged(shift, float32):
    path = ode.solve(
        Problem(lambda x: x**2 / 2 + shift, 1.0), [0, 2e5], ode.constant(1.0)
    )
    assert path.status == Status.CONVERGED and abs(path.x[-1]) < 1e-6


@pytest.mark.parametrize("fields", [{"x0": 1.0, "f_min": None}, {"init": jnp.ones}])
def test_a_problem_for_sweeps_alone_is_refused(fields):
    with pytest.raises(ValueError, match=list(fields)[-1]):
        ode.solve(Problem(jnp.square, **fields), TS)


def test_running_out_of_steps_keeps_the_path_so_far():
    path = ode.solve(QUARTIC, TS, max_steps=20)
    assert path.status == Status.MAX_STEPS
    assert np.isfinite(path.energy[1]) and np.isnan(path.energy[-1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"ts": [0.0, 1.0], "damping": ode.vanishing}, "t_0 > 0"),
        ({"ts": [0.0, 2.0, 1.0]}, "increasing"),
        ({"ts": [0.0, 0.0]}, "increasing"),
        ({"ts": [0.0, np.inf]}, "finite"),
        ({"ts": [1.0]}, "1-D"),
        ({"ts": TS, "v0": np.ones(3)}, "v0"),
        ({"ts": TS, "damping": lambda: 0.5}, "ode.constant"),
        ({"ts": TS, "damping": lambda: ode.constant(-1.0)}, "gamma"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ode.solve(
            QUARTIC,
            **{**arguments, "damping": arguments.get("damping", ode.lyapunov)()},
        )
