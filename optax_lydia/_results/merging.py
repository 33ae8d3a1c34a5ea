"""`SweepResult.merge`: sweeps that differ along one axis, as one sweep."""

import dataclasses
import functools
from typing import Any, NoReturn

import numpy as np

from optax_lydia._results import deriving, selecting
from optax_lydia._results.runs import Runs, has_step_size
from optax_lydia._results.scoring import R

_SAME_SETTINGS = (
    *("num_steps", "tol", "batch_size", "schedule", "prune", "early_stopping"),
    *("lowest", "highest", "crossing", "target", "ranges"),
)
_RESCORED = ("tol", "lowest", "highest", "crossing", "target", "f_min")
# Two programs may round the first loss differently, by so many units in the last place.
_ROUNDINGS = 256


def merged(first: R, others: tuple[Any, ...]) -> R:
    """One result, in which each of the others is joined to those before it."""
    for other in others:
        if not isinstance(other, Runs):
            raise TypeError(
                f"merge takes SweepResults, but got a {type(other).__name__}. Unpack a "
                "list, as in first.merge(*others)."
            )
    portable = [
        dataclasses.replace(result, settings=deriving.portable_settings(result))
        for result in (first, *others)
    ]
    return deriving.finished(functools.reduce(_joined, portable), (first, *others))


def _joined(a: R, b: R) -> R:
    a, b = _with_axes_of(a, b), _with_axes_of(b, a)
    _check_same_setup(a, b)
    name = _axis_that_differs(a, b)
    b = _in_the_order_of(b, a, name)
    _check_same_problems(a, b, name)
    _check_same_methods(a, b)
    _check_judged_apart(a, b, name)

    axis = _axes(a)[name]
    fields = deriving.of_runs(lambda *arrays: np.concatenate(arrays, axis), a, b)
    joined = [*_labels(a)[name], *_labels(b)[name]]
    fields[name] = (
        tuple(joined) if axis < 2 else np.array(joined, getattr(a, name).dtype)
    )
    if name == "problems":
        fields |= {
            n: np.r_[getattr(a, n), getattr(b, n)] for n in ("f_min", "first_gap")
        }
    settings = dict(a.settings)
    for key in (*selecting.BY_PROBLEM, *selecting.BY_METHOD):
        first, second = a.settings[key], b.settings[key]
        is_mapping = isinstance(first, dict)
        settings[key] = (
            first | second if is_mapping else list(dict.fromkeys(first + second))
        )
    return dataclasses.replace(
        a,
        **fields,
        settings=settings,
        choices=a.choices | b.choices,
        device=_both(a.device, b.device),
        versions={n: _both(v, b.versions.get(n, v)) for n, v in a.versions.items()},
    )


def _axes(result: Runs) -> dict[str, int]:
    """The axes that can be joined, by the field that labels each."""
    axes = {"problems": 0, "methods": 1, "step_sizes": 2}
    return axes if result.seeds is None else axes | {"seeds": result.status.ndim - 1}


def _labels(result: Runs) -> dict[str, list[Any]]:
    """A step size of NaN, which would not equal itself, is None here."""
    found = {name: np.asarray(getattr(result, name)).tolist() for name in _axes(result)}
    sizes = [None if np.isnan(size) else size for size in found["step_sizes"]]
    return found | {"step_sizes": sizes}


def _with_axes_of(result: R, other: Runs) -> R:
    """With the other's step sizes and grid if no method here takes them, and with seeds."""
    takes_sizes = any(has_step_size(result, j) for j in range(len(result.methods)))
    if not (takes_sizes or result.sampled or np.isnan(other.step_sizes).all()):
        places = np.zeros(len(other.step_sizes), int)
        schedule = {n: other.settings[n] for n in ("schedule", "schedule_factors")}
        result = dataclasses.replace(
            result,
            **deriving.of_runs(lambda values: values.take(places, 2), result),
            step_sizes=other.step_sizes,
            settings=result.settings | schedule,
        )
    varies_problems = any(other.settings["hyperparameters"].values())
    if other.grid and not (result.grid or varies_problems):
        lengths = tuple(map(len, other.grid.values()))
        fields = deriving.of_runs(functools.partial(_along_a_grid, lengths), result)
        result = dataclasses.replace(result, **fields, grid=other.grid)
    if result.seeds is None and other.seeds is not None:
        expanded = functools.partial(np.expand_dims, axis=result.status.ndim)
        fields = deriving.of_runs(expanded, result)
        result = dataclasses.replace(result, **fields, seeds=np.zeros(1, np.int32))
    return result


def _along_a_grid(lengths: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    """An array over the runs, repeated along new axes after that of the step sizes."""
    for length in reversed(lengths):
        values = np.expand_dims(values, 3).repeat(length, axis=3)
    return values


def _check_same_setup(a: Runs, b: Runs) -> None:
    for name in _SAME_SETTINGS:
        if a.settings[name] != b.settings[name]:
            _refuse_other(name, f": {a.settings[name]} and {b.settings[name]}")
    if a.dtype != b.dtype:
        _refuse_other("dtype", f": {a.dtype} and {b.dtype}")
    if not np.array_equal(a.steps, b.steps):
        _refuse_other("record")
    for field, name in (("grid", "grid"), ("sampled", "trials")):
        values = (
            [(n, v.tolist()) for n, v in getattr(r, field).items()] for r in (a, b)
        )
        if next(values) != next(values):
            _refuse_other(name)
    # Trials may share a step size, so only its place tells which trial it belongs to.
    if a.sampled and not np.array_equal(a.step_sizes, b.step_sizes, equal_nan=True):
        _refuse_other("the step sizes of their trials")
    factors = a.settings["schedule_factors"], b.settings["schedule_factors"]
    if all(factors) and not np.allclose(*factors, rtol=1e-5, atol=0):
        _refuse_other("schedule")


def _axis_that_differs(a: Runs, b: Runs) -> str:
    first, second = _labels(a), _labels(b)
    names = [name for name in first if set(first[name]) != set(second[name])]
    words = [name.replace("_", " ") for name in names]
    if len(names) > 1:
        raise ValueError(
            f"Cannot merge results that differ in their {' and in their '.join(words)}. "
            "Give them the same in all but one, with select or with further runs."
        )
    if not names:
        _check_same_problems(a, _in_the_order_of(b, a, ""), "")
        raise ValueError(
            "Cannot merge results that hold the same runs. They must differ in their "
            "problems, methods, step sizes or seeds. Give a changed method another label."
        )
    if both := [label for label in first[names[0]] if label in second[names[0]]]:
        raise ValueError(
            f"Cannot merge: both results have {both[0]!r} among their {words[0]}, and so "
            "hold the same runs. Leave it out of one, or give it another label."
        )
    return names[0]


def _in_the_order_of(result: R, other: Runs, but_for: str) -> R:
    """The result with each axis in the other's order, except the axis `but_for`."""
    for name, axis in _axes(result).items():
        wanted, given = _labels(other)[name], _labels(result)[name]
        if name == but_for or wanted == given:
            continue
        places = selecting.places(wanted, given)
        take = functools.partial(np.take, indices=places, axis=axis)
        fields = deriving.of_runs(take, result) | {name: getattr(other, name)}
        if name == "problems":
            fields |= {"f_min": take(result.f_min), "first_gap": take(result.first_gap)}
        result = dataclasses.replace(result, **fields)
    return result


def _check_same_problems(a: Runs, b: Runs, joined: str) -> None:
    """Unless their problems are joined, the results have the same labels for them."""
    if joined == "problems":
        return
    if a.metrics.keys() != b.metrics.keys():
        _refuse_other("metrics and watch", f": {list(a.metrics)} and {list(b.metrics)}")
    rtol = _ROUNDINGS * float(np.finfo(a.dtype).eps)
    for i, label in enumerate(a.problems):
        first, second = a.first_loss[i, 0, 0], b.first_loss[i, 0, 0]
        if joined != "seeds" and not np.allclose(
            first, second, rtol, 0, equal_nan=True
        ):
            raise ValueError(
                f"Cannot merge: {label!r} has the first loss {np.ravel(first)[0]:g} in one "
                f"result and {np.ravel(second)[0]:g} in the other. So its function, data or "
                "start differ. Give each version a label of its own."
            )
        if not np.allclose(a.f_min[i], b.f_min[i], rtol, 0, equal_nan=True):
            _refuse_other("f_min", f" for {label!r}: {a.f_min[i]:g} and {b.f_min[i]:g}")


def _check_same_methods(a: Runs, b: Runs) -> None:
    for label in set(a.methods) & set(b.methods):
        first, second = (
            (r.settings["varied"][label], has_step_size(r, r.methods.index(label)))
            for r in (a, b)
        )
        if first != second:
            raise ValueError(
                f"Cannot merge: {label!r} takes a step size or an argument of the grid in "
                "only one result. Sweep it in the same way, or give it another label."
            )


def _check_judged_apart(a: Runs, b: Runs, joined: str) -> None:
    if "best_trial" in a.settings or "best_trial" in b.settings:
        raise ValueError(
            "Cannot merge the result of a study, which chooses and judges its trials "
            "together. Pass the same study to a further sweep, and read its trials there."
        )
    if a.settings["prune"] and joined in ("step_sizes", "seeds"):
        raise ValueError(
            f"Cannot merge the {joined.replace('_', ' ')} of pruned sweeps, since pruning "
            "would have judged those runs together. Sweep them together, or without prune."
        )


def _refuse_other(name: str, values: str = "") -> NoReturn:
    remedy = "with rescore" if name in _RESCORED else "in both sweeps"
    raise ValueError(
        f"Cannot merge results that differ in {name}{values}. Make it the same {remedy}."
    )


def _both(first: str, second: str) -> str:
    return " and ".join(dict.fromkeys(f"{first} and {second}".split(" and ")))
