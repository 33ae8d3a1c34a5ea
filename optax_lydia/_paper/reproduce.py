"""The paper's five experiments: running them, and saving their figures and data."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from optax_lydia import ode, problems
from optax_lydia._base import drawing, files
from optax_lydia._paper import claims, figures
from optax_lydia._paper.claims import Curve
from optax_lydia._sweep.sweep import sweep

FILES = [
    f"figure{number}.{suffix}" for number in range(1, 6) for suffix in ("png", "csv")
]

# The paper gives none of these settings. docs/method.md lists them.
_START_TIMES = (1.0, 10.0, 100.0, 1000.0)
_DURATION = 60.0
_STEP_SIZES = {"flat": 1e-3, "non_kl": 1e-2, "uneven": 1e-2, "contmin": 1e-2}
_STEPS = 1_000_000
# With less friction the path runs far into the flat part, and shows no rate for long.
_FRICTION = 5.0
_RECORDS = 2000
_METHODS = {"LD": "lydia", "AVD": "nag", "HBF": "heavy_ball", "GD": "gd"}


def reproduce(out: Path) -> str:
    """Writes `FILES` into a folder, and returns the comparison with the paper."""
    experiments = {}
    with tqdm(total=5, desc="figures", unit="figure") as bar:
        paths = _start_times()
        _write(out, 1, figures.start_times(paths), _path_rows(paths))
        bar.update()
        for number, (name, step_size) in enumerate(_STEP_SIZES.items(), start=2):
            curves = {label: _curve(name, label, step_size) for label in _METHODS}
            figure = figures.rates(
                f"Figure {number}: {name}, s = {step_size:g}", curves
            )
            _write(out, number, figure, _curve_rows(curves))
            experiments[name] = curves
            bar.update()
    return claims.report(paths, experiments)


def _start_times() -> dict[tuple[str, float], ode.Trajectory]:
    elapsed = np.linspace(0, _DURATION, 2001)
    return {
        (name, t0): ode.solve(problems.get("quartic"), t0 + elapsed, damping)
        for name, damping in (("LD", ode.lyapunov()), ("AVD", ode.vanishing()))
        for t0 in _START_TIMES
    }


def _curve(problem: str, label: str, step_size: float) -> Curve:
    # A step of an inertial method takes the time √s, and one of GD the time s.
    root = math.sqrt(step_size)
    tick = step_size if label == "GD" else root
    result = sweep(
        problem,
        [step_size],
        methods=[_METHODS[label]],
        num_steps=round(_STEPS * root / tick),
        record=_RECORDS,
        grid={"momentum": [1 - _FRICTION * root]} if label == "HBF" else None,
    )
    gap, energy = result.gap.ravel(), result.energy.ravel()
    return Curve(
        steps=result.steps,
        t=result.steps * tick,
        gap=gap,
        energy=energy,
        rate=result.rates().item(),
    )


def _path_rows(
    paths: dict[tuple[str, float], ode.Trajectory],
) -> Iterable[Iterable[Any]]:
    yield ("system", "t0", "t", "x1", "x2", "gap", "energy")
    for key, path in paths.items():
        for row in np.column_stack([path.ts, path.x, path.gap, path.energy]).tolist():
            yield (*key, *row)


def _curve_rows(curves: dict[str, Curve]) -> Iterable[Iterable[Any]]:
    yield ("method", "step", "t", "gap", "energy")
    for label, curve in curves.items():
        for row in zip(curve.steps, curve.t, curve.gap, curve.energy, strict=True):
            yield (label, *row)


def _write(out: Path, number: int, figure: Any, rows: Iterable[Iterable[Any]]) -> None:
    drawing.save(figure, out / f"figure{number}.png", overwrite=True)
    with files.writing(out / f"figure{number}.csv", overwrite=True, text=True) as file:
        csv.writer(file).writerows(rows)
