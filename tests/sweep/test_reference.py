"""Sweeps with arguments that Hypothesis draws, against the loop in reference.py."""

import itertools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from optax_lydia import Choice, Range, Status, SweepResult, sweep
from optax_lydia._cli import main
from tests.sweep import reference, tiny
from tests.sweep.interruption import interrupted
from tests.sweep.reference import exploding, momentum

pytestmark = pytest.mark.filterwarnings("ignore:One run of .* needs")

STEPS = list(range(11))


class Case(NamedTuple):
    step_sizes: Any
    grid: dict[str, Any]
    methods: list[Any]
    trials: int
    seeds: int | None
    batch_size: int | None
    prune: bool
    early_stopping: bool
    max_memory: int | None
    stop_after: int | None  # calls of the compiled loop, after which the command stops
    members: int  # of the family

    def options(self):
        """The keywords of `sweep`, which are also the command's flags."""
        given = (self.step_sizes, *self.grid.values())
        is_sampled = any(isinstance(values, Range | Choice) for values in given)
        names = ("seeds", "batch_size", "prune", "early_stopping", "max_memory")
        options = {name: getattr(self, name) for name in names}
        return options | {
            "trials": self.trials if is_sampled else None,
            "lowest": "held_out",
            "record": len(STEPS),
            "keep_params": True,
        }


def listed_or_sampled(*values):
    return st.sampled_from([list(values), Choice(values)])


CASES = st.builds(
    Case,
    step_sizes=st.one_of(
        st.just(Range(0.01, 0.6)),
        st.lists(st.sampled_from([0.02, 0.1, 0.13, 0.5]), min_size=1, unique=True),
    ),
    grid=st.fixed_dictionaries(
        {},
        optional={
            "decay": listed_or_sampled(0.2, 0.7) | st.just(Range(0.1, 0.9)),
            "nesterov": listed_or_sampled(False, True),
            "columns": listed_or_sampled(2, 3),
        },
    ),
    methods=st.sampled_from([[momentum], [exploding, momentum]]),
    trials=st.integers(1, 9),
    seeds=st.sampled_from([None, 2, 3]),
    batch_size=st.sampled_from([None, 4]),
    prune=st.booleans(),
    early_stopping=st.booleans(),
    max_memory=st.sampled_from([None, 3000, 12_000]),
    stop_after=st.none() | st.integers(1, 25),
    members=st.sampled_from([1, 3]),
)


def as_text(values):
    if isinstance(values, Range):
        return f"{values.low}:{values.high}"
    if isinstance(values, Choice):
        return f"choice:{as_text(values.values)}"
    return ",".join(map(str, values))


def by_function(case):
    options = {"methods": case.methods, "grid": case.grid, "num_steps": STEPS[-1]}
    problems = [getattr(tiny, name) for name in tiny.NAMES[: case.members]]
    result = sweep(problems, case.step_sizes, **options | case.options())
    return result, result.best_params


def by_interrupted_command(case, out):
    words = [
        "sweep",
        *(f"{tiny.__file__}:{name}" for name in tiny.NAMES[: case.members]),
    ]
    words += ["--out", out, "--no-plot", "--quiet"]
    words += ["--methods", *(f"{tiny.__file__}:{fn.__name__}" for fn in case.methods)]
    words += ["--step-sizes", as_text(case.step_sizes), "--steps", str(STEPS[-1])]
    for name, values in case.grid.items():
        words += ["--grid", f"{name}={as_text(values)}"]
    for name, value in case.options().items():
        if value:
            words += [
                f"--{name.replace('_', '-')}",
                *[str(value)] * (value is not True),
            ]
    words += [] if jax.config.jax_enable_x64 else ["--float32"]
    interrupted(words, after=case.stop_after)
    assert main([*words, "--resume"]) == 0
    result = SweepResult.load(Path(out, "sweep.npz"))
    with np.load(Path(out, "best_params.npz")) as file:
        return result, {
            problem: {name: file.get(f"{problem}/{name}") for name in result.methods}
            for problem in result.problems
        }


def check(case, rtol=1e-9):
    with tempfile.TemporaryDirectory() as out:
        result, best_params = (
            by_interrupted_command(case, out) if case.stop_after else by_function(case)
        )
    if not result.sampled:
        assert result.step_sizes.tolist() == case.step_sizes
    trials = [
        {"step_size": size} | {n: v[i].item() for n, v in result.sampled.items()}
        for i, size in enumerate(result.step_sizes.tolist())
    ]
    lists = {n: values for n, values in case.grid.items() if isinstance(values, list)}
    for i, j in np.ndindex(case.members, len(case.methods)):
        method = case.methods[j]
        params = best_params[result.problems[i]][method.__name__]
        taken = ("columns", *reference.ARGUMENTS[method])
        own = {n: values if n in taken else values[:1] for n, values in lists.items()}
        all_settings = [
            trial | dict(zip(own, values, strict=True))
            for trial, *values in itertools.product(trials, *own.values())
        ]
        expected = reference.search(
            reference.FAMILY[i],
            method,
            all_settings,
            range(case.seeds or 1),
            STEPS,
            case.batch_size,
            case.prune,
            case.early_stopping,
        )
        shape = (len(trials), *map(len, own.values()), *[case.seeds] * bool(case.seeds))
        codes = [[Status[name] for name in by_seed] for by_seed in expected.status]
        for found, wanted in (
            (result.loss, expected.loss.reshape(*shape, -1)),
            (result.metrics["held_out"], expected.held_out.reshape(*shape, -1)),
            (result.status, np.reshape(codes, shape)),
        ):
            wanted = np.broadcast_to(wanted, found[i, j].shape)
            np.testing.assert_allclose(found[i, j], wanted, rtol=rtol)
        if expected.winner is None:
            assert np.isnan(result.best()[i, j]) and params is None
            continue
        for name, value in all_settings[expected.winner].items():
            if name in ("step_size", *taken):
                assert result.best(name)[i, j] == value
        np.testing.assert_allclose(params, expected.best_params, rtol=rtol)


EVERYTHING = Case(
    step_sizes=Range(0.01, 0.6),
    grid={"decay": [0.2, 0.7], "columns": Choice([2, 3])},
    methods=[exploding, momentum],
    trials=7,
    seeds=2,
    batch_size=4,
    prune=True,
    early_stopping=True,
    max_memory=None,
    stop_after=19,
    members=3,
)
# Shrinking compiles hundreds of programs, and a case is short enough to read as it is.
PHASES = [Phase.explicit, Phase.generate]


@settings(max_examples=2, phases=PHASES)
@example(EVERYTHING)
@given(CASES)
def test_a_few_sweeps_agree_with_a_plain_loop(case):
    check(case)


@pytest.mark.slow
@settings(max_examples=50, phases=PHASES)
@given(CASES)
def test_many_sweeps_agree_with_a_plain_loop(case):
    check(case)


@pytest.mark.device
@pytest.mark.parametrize("stop_after", [None, 6], ids=["whole", "resumed"])
def test_a_pruned_sweep_is_right_in_float32(stop_after, float32):
    changes = {"step_sizes": Range(0.005, 0.1), "grid": {"decay": [0.2, 0.7]}}
    # A loss on minibatches has the device's own precision, unless the user sets one.
    with jax.default_matmul_precision("highest"):
        check(
            EVERYTHING._replace(methods=[momentum], stop_after=stop_after, **changes),
            1e-3,
        )
