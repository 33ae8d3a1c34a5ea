import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import Problem, Range, sweep
from tests.helpers import bowl
from tests.sweep.models import NETWORK

BOWL = Problem(bowl, np.ones(3))


def changed(**fields):
    return {"problems": dataclasses.replace(BOWL, **fields)}


def with_state(following):
    def loss(x, state):
        return bowl(x), following(state)

    return changed(fn=loss, x0=(np.ones(3), {"n": np.zeros(2, int)}), has_state=True)


def taking(name, values):
    def loss(x, **own):
        return bowl(x) * own[name]

    return changed(fn=loss, hyperparameters={name: 1.0}) | {"grid": {name: values}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problems": "flatt"}, "Did you mean 'flat'"),
        ({"problems": []}, "no problems"),
        ({"problems": bowl}, "Problem"),
        ({"methods": ["lydai"]}, "Did you mean 'lydia'"),
        ({"methods": {"a": optax.adam(0.1)}}, "not optax.adam"),
        ({"methods": {"a": lambda s: s}}, "not an Optax"),
        ({"step_sizes": []}, "empty"),
        ({"step_sizes": [0.1, 0.0]}, "positive"),
        ({"step_sizes": [-1.0]}, "positive"),
        ({"step_sizes": [np.inf]}, "finite"),
        ({"num_steps": 0}, "num_steps must be at least 1"),
        ({"num_steps": 2.5}, "whole number"),
        ({"record": [0, 11]}, "record"),
        (
            {"step_sizes": np.ones(10**5), "num_steps": 10**9, "record": 10**9},
            "limit is",
        ),
        ({"problems": Problem(lambda x: x, np.ones(2))}, "scalar"),
        ({"problems": Problem(jnp.log, -1.0)}, "not finite at the start"),
        ({"problems": Problem(bowl, np.ones(3, int))}, "floating point"),
        ({"problems": Problem(bowl, np.ones(3), f_min=8.0)}, "above its first loss"),
        ({"problems": Problem(bowl, np.ones(2))}, "Cannot evaluate"),
        ({"grid": {"momentun": [0.5]}}, "none of the methods"),
        ({"grid": {"weight_decay": [-1.0]}}, "weight_decay"),
        ({"grid": {"gap": [1.0]}}, "result uses that name"),
        (changed(init=jnp.ones), "both x0 and init"),
        (changed(x0=None), "neither x0 nor init"),
        (changed(x0=None, init=np.ones(3)), "must be a function"),
        (changed(takes_key=True), "key=key"),
        (changed(metrics=lambda x: {"all": x}), "metric 'all'.*scalar"),
        (changed(metrics=bowl), "must return a dict"),
        (changed(metrics=lambda x: {"loss": x[0]}), "held_out_loss"),
        (changed(f_min=None), "'lydia' needs the minimum"),
        ({"problems": NETWORK, "highest": "acuracy"}, "Did you mean 'accuracy'"),
        ({"lowest": "loss", "highest": "loss"}, "not both"),
        ({"schedule": "warmup"}, "Did you mean 'warmup_decay'"),
        ({"schedule": 0.5}, "function from the step"),
        ({"methods": [optax.contrib.dpsgd]}, "dpsgd.*each example"),
        ({"step_sizes": Range(0.1, 1)}, "needs a number of trials"),
        ({"trials": 4}, "there is none"),
        ({"step_sizes": Range(0.1, 1), "trials": 0}, "trials must be at least 1"),
        ({"step_sizes": Range(1, 0.1), "trials": 4}, "low under high"),
        (
            {"grid": {"weight_decay": Range(0, 1)}, "trials": 4},
            "weight_decay.*log=False",
        ),
        (
            taking("weight_decay", [1.0]),
            "both the loss of 'loss' and the method 'lydia'",
        ),
        (taking("scale", [1.0, 2.0]), "cannot be compared"),
        (taking("scale", ["a"]), "only give it numbers"),
        (changed(hyperparameters={"scale": np.ones(2)}), "'scale'.*scalar"),
        (changed(hyperparameters={"scale": 1.0}), "scale=scale"),
        (changed(has_state=True), "pair"),
        (
            changed(fn=lambda x, s: bowl(x), x0=(np.ones(3), 0), has_state=True),
            "new_state",
        ),
        (with_state(lambda s: {"n": s["n"][:1]}), r"shape or dtype of state\['n'\]"),
        (with_state(lambda s: {"n": s["n"] + 0.5}), "shape or dtype"),
        (with_state(lambda s: {"m": s["n"]}), "structure of its state"),
        ({"step_sizes": None}, "without a step size.*give step_sizes"),
        ({"step_sizes": Range(0.1, 1), "trials": 2 * 10**9}, "limit is"),
        ({"step_sizes": Range(0.5, 4, integer=True), "trials": 4}, "whole numbers"),
        ({"watch": ["momentun"]}, "Did you mean 'momentum'"),
        ({"watch": ["prev_params"]}, "must be a scalar"),
        (changed(static={"widths": [8, 8]}), "'widths'.*hashable"),
        (changed(static={"width": 8}), r"fn\(x, \*args, width=8\)"),
        ({"problems": NETWORK, "batch_size": 4, "grid": {"batch_size": [8]}}, "twice"),
        ({"seeds": 3}, "batch_size"),
        ({"lowest": ""}, "Unknown metric ''"),
        ({"highest": ""}, "Unknown metric ''"),
        ({"max_memory": 10**400}, "max_memory must be finite"),
        ({"grid": {"weight_decay": range(10**12)}}, "limit is"),
        ({"problems": NETWORK, "seeds": range(10**12)}, "limit is"),
        ({"batch_size": 2}, "no arrays"),
        ({"problems": NETWORK, "batch_size": 65}, "64 rows"),
    ],
)
def test_bad_input_is_refused_before_any_program_is_compiled(
    change, words, monkeypatch
):
    monkeypatch.delattr("optax_lydia._sweep.running.compiled.start_compiling")
    with pytest.raises((TypeError, ValueError), match=words):
        sweep(**{"problems": BOWL, "step_sizes": [0.1], "num_steps": 10, **change})


@pytest.mark.parametrize("as_init", [False, True])
def test_an_integer_that_the_loss_uses_as_a_number_is_refused(as_init):
    start = {"w": 0.0, "b": 0}
    given = {"init": lambda key: start} if as_init else {"x0": start}
    problem = Problem(lambda p: (p["w"] + p["b"] - 1) ** 2, **given)
    with pytest.raises(TypeError, match=r"integer at \['b'\].*1\.0.*args"):
        sweep(problem, 0.1, num_steps=5)


MASKED = np.ma.masked_equal([1.0, 1.0, -999.0], -999.0)


@pytest.mark.parametrize(
    "change",
    [
        {"problems": Problem(lambda x, y: jnp.mean((x - y) ** 2), 0.0, args=(MASKED,))},
        {
            "problems": Problem(
                lambda x, d: jnp.sum(x * d["y"]), 0.0, args=({"y": MASKED},)
            )
        },
        {"problems": Problem(lambda x: jnp.mean((x - MASKED) ** 2), 0.0)},
        {"problems": Problem(lambda x: jnp.sum(x**2), MASKED)},
        {"step_sizes": abs(MASKED)},
        {"grid": {"weight_decay": abs(MASKED)}},
    ],
    ids=["args", "nested", "closure", "start", "step sizes", "grid"],
)
def test_a_masked_array_is_refused(change):
    with pytest.raises(ValueError, match="masked array"):
        sweep(**{"problems": BOWL, "step_sizes": [0.1], "num_steps": 10, **change})
