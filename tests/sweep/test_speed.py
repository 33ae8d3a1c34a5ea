"""The causes of a sweep's speed, none of which may change a result. Nothing is timed."""

import contextlib
import re
import sys
import threading

import jax
import numpy as np
import optax
import pytest

from optax_lydia import Problem, lydia, sweep
from optax_lydia._base import jaxprs, limits
from optax_lydia._sweep.problem import xla_options
from optax_lydia._sweep.running.compiled import Program
from tests.helpers import ROOT, bowl, compilations, run_process, train
from tests.sweep.interruption import before_each_call, in_single_steps

BOWL = Problem(bowl, np.ones(3))
MANY = np.geomspace(1e-3, 0.09, 3000)


def fitted(*args, **options):
    """What each call of a sweep ran."""
    seen = []
    with before_each_call(lambda call, *_: seen.append(call.fitted)):
        sweep(*args, **options)
    return seen


@pytest.fixture
def lowered_texts(monkeypatch):
    """Those of the programs that take the steps."""
    texts, start = [], xla_options.Compilation.__init__

    def spy(self, preferred, plain, args, pool=None):
        if plain.__name__ == "run_blocks":
            texts.append(preferred.lower(*jax.tree.leaves(args)).as_text())
        start(self, preferred, plain, args, pool)

    monkeypatch.setattr(xla_options.Compilation, "__init__", spy)
    return texts


def test_adams_count_is_not_batched_over_runs_seeds_or_members(lowered_texts):
    problems = [
        Problem(
            lambda x, c: c * bowl(x),
            init=lambda key: jax.random.normal(key, (3,)),
            args=(c,),
        )
        for c in (1.0, 2.0)
    ]
    (program,) = fitted(
        problems, [0.1, 0.2], methods=[optax.adam], seeds=3, num_steps=5
    )
    assert program.placed.shape == (2, 3, 2)
    powers = re.findall(r"stablehlo\.power.*: tensor<(.*?)>", lowered_texts[0])
    assert powers and set(powers) == {"f64"}


def test_a_live_run_keeps_its_count_beside_one_whose_batch_stopped_early(monkeypatch):
    def factory(s):
        return optax.sgd(lambda count: s / (1 + count))

    # At the first rung each run has a batch of its own. Then the best goes on.
    options = {
        "methods": [factory],
        "num_steps": 100,
        "prune": True,
        "keep_params": True,
    }
    result = sweep(BOWL, [1e200, 0.001, 0.05, 1e300], **options)
    expected = train(factory(0.05), bowl, BOWL.x0, 100, iterate=lambda _, x: x).x[-1]
    np.testing.assert_allclose(result.best_params["bowl"]["factory"], expected)


def test_lydia_takes_one_sum_a_step_besides_the_loss():
    problem = Problem(lambda x: x[0] ** 2 + x[1] ** 2, np.ones(2))
    (program,) = fitted(problem, 0.1, num_steps=5)
    step = program.variant.stepper.following
    text = (
        jax.jit(lambda *a: jax.core.eval_jaxpr(step.program.jaxpr, (), *a))
        .lower(*jaxprs.argument_types(step.program.jaxpr))
        .as_text()
    )
    assert text.count("stablehlo.reduce") == 1


@pytest.mark.parametrize("prune", [False, True])
@pytest.mark.parametrize("strides", [contextlib.nullcontext, in_single_steps])
def test_and_starts_again_with_the_whole_rule_if_a_loss_falls_under_f_min(
    prune, strides
):
    problem, sizes = Problem(bowl, np.ones(3), f_min=0.01), [1e-4, 0.01, 0.02, 0.05]
    methods = {"by name": "lydia", "optax loop": lydia}
    with strides(), pytest.warns(UserWarning, match="under"):
        result = sweep(
            problem, sizes, methods=methods, num_steps=60, prune=prune, keep_params=True
        )
    assert np.nanmin(result.loss) < 1e-3
    np.testing.assert_allclose(result.loss[0, 0], result.loss[0, 1], rtol=1e-7)
    np.testing.assert_allclose(*result.best_params["bowl"].values(), atol=1e-14)


@pytest.fixture
def in_threads(monkeypatch):
    """With four cores: the threads that take steps, and the settings that hold there."""
    monkeypatch.setattr(limits, "cores", lambda: 4)
    seen, advance = {}, Program.advance

    def spy(*args):
        names = ("jax_enable_x64", "jax_debug_nans", "jax_default_device")
        seen[threading.get_ident()] = [jax.config.values[name] for name in names]
        return advance(*args)

    monkeypatch.setattr(Program, "advance", spy)
    return seen


def test_all_cores_run_at_once_in_the_callers_contexts(
    in_threads, float32, monkeypatch
):
    all_four, advance = threading.Barrier(4, timeout=60), Program.advance

    def meet(*args):
        if threading.get_ident() not in in_threads:
            all_four.wait()
        return advance(*args)

    monkeypatch.setattr(Program, "advance", meet)
    device = jax.devices()[-1]
    with jax.enable_x64(), jax.default_device(device):
        result = sweep(BOWL, MANY, methods="gd", num_steps=20, record=2)
    assert list(in_threads.values()) == 4 * [[True, False, device]]
    curvatures = np.array([1.0, 3.0, 10.0])
    expected = (1 - MANY[:, None] * curvatures) ** 40 @ curvatures / 2
    np.testing.assert_allclose(result.last_loss[0, 0], expected, rtol=1e-12)


def test_a_function_with_a_callback_runs_in_one_thread(in_threads):
    def loss(x):
        jax.debug.callback(lambda: None)
        return bowl(x)

    sweep(Problem(loss, np.ones(3)), MANY, methods="gd", num_steps=2)
    assert list(in_threads) == [threading.get_ident()]


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_error_in_a_thread_ends_the_sweep_and_its_threads(
    error, in_threads, monkeypatch
):
    has_failed, advance = threading.Event(), Program.advance

    def fail_elsewhere(*args):
        if threading.current_thread() is threading.main_thread():
            assert has_failed.wait(60)
            return advance(*args)
        has_failed.set()
        raise error

    monkeypatch.setattr(Program, "advance", fail_elsewhere)
    before = threading.active_count()
    with pytest.raises(error):
        sweep(BOWL, MANY, methods="gd", num_steps=2)
    assert threading.active_count() == before


def test_later_methods_are_compiling_before_the_first_takes_a_step(lowered_texts):
    started = []
    with before_each_call(lambda *_: started.append(len(lowered_texts))):
        sweep(BOWL, 0.1, methods=["gd", "nag"], num_steps=2)
    assert started == [2, 2]


def test_an_option_that_xla_lacks_is_dropped_without_a_word(monkeypatch, capfd):
    expected = sweep(BOWL, 0.1, num_steps=7).loss
    monkeypatch.setattr(xla_options, "for_the_steps", lambda *_: {"xla_no_such": 1})
    np.testing.assert_allclose(sweep(BOWL, 0.1, num_steps=7).loss, expected)
    with compilations() as names:
        sweep(BOWL, 0.1, num_steps=7)
    assert not names and capfd.readouterr() == ("", "")


@pytest.mark.skipif(not xla_options.needs_one_kernel(), reason="XLA decides it.")
def test_a_cheap_loop_is_compiled_as_one_kernel():
    (program,) = fitted(BOWL, MANY, methods=[optax.adam], num_steps=5)
    assert re.search("call.*xla_cpu_small_call", program.program.following.as_text())


@pytest.mark.slow
def test_one_kernel_gives_what_the_plain_loop_does_and_never_aborts():
    assert "agree" in run_process(
        [sys.executable, "-m", "tests.sweep.kernels"], cwd=ROOT
    )
