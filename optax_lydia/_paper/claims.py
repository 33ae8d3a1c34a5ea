"""What the paper says about its figures, checked against the computed curves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optax_lydia import ode
from optax_lydia._base import text

# A fitted exponent agrees with a stated one if it lies this close.
_CLOSE = 0.3
# For flat the paper names the rates. For the others it cites theorems, which bound them.
_STATED_RATES = {
    "flat": {"LD": -2, "AVD": -2, "HBF": -1, "GD": -1},
    "non_kl": {"LD": -2, "AVD": -2},
    "uneven": {"LD": -2},
    "contmin": {"LD": -2},
}


class Curve(NamedTuple):
    """One method on one function, with the fitted exponent of its energy."""

    steps: np.ndarray
    t: np.ndarray
    gap: np.ndarray
    energy: np.ndarray
    rate: float


def report(
    paths: dict[tuple[str, float], ode.Trajectory],
    experiments: dict[str, dict[str, Curve]],
) -> str:
    """Two tables: the fitted rates, and the other statements."""
    rates = []
    for number, (name, curves) in enumerate(experiments.items(), start=2):
        for label, curve in curves.items():
            stated = _STATED_RATES[name].get(label)
            verdict = ["-", "-"]
            if stated is not None and name == "flat":
                verdict = [
                    f"about {stated}",
                    _verdict(abs(curve.rate - stated) <= _CLOSE),
                ]
            elif stated is not None:
                verdict = [
                    f"{stated} or faster",
                    _verdict(curve.rate - stated <= _CLOSE),
                ]
            rates.append([number, name, label, f"{curve.rate:.2f}", *verdict])
    header = ["figure", "function", "method", "fitted rate", "the paper", "reproduced"]
    statements = [
        [figure, claim, _verdict(holds), measured]
        for figure, claim, holds, measured in _statements(paths, experiments)
    ]
    return "\n\n".join(
        [
            "Rates are slopes of log E against log t, over the last decade above rounding."
            "\nStep k is at t = k sqrt(s) for LD, AVD and HBF, and at t = k s for GD.",
            text.table(header, rates),
            text.table(
                ["figure", "the paper says", "reproduced", "measured"], statements
            ),
            "As in the paper, Algorithm 1 stands for LD in Figures 2 to 5. Its lead over "
            "HBF and GD\nin Figure 4 comes from the discretization: the equation itself "
            "cannot beat 1/t^2.",
        ]
    )


def _statements(
    paths: dict[tuple[str, float], ode.Trajectory],
    experiments: dict[str, dict[str, Curve]],
) -> Iterator[tuple[str, str, bool, str]]:
    for system, depends in (("LD", False), ("AVD", True)):
        positions = np.array(
            [path.x for key, path in paths.items() if key[0] == system]
        )
        apart = np.ptp(positions, axis=0).max()
        claim = f"{system} {'depends' if depends else 'does not depend'} on t0"
        yield "1", claim, (apart > 1e-3) == depends, f"paths differ by {apart:.2g}"

    for figure, name, rivals, ahead in (
        ("2", "flat", ("HBF", "GD"), True),
        ("3", "non_kl", ("HBF", "GD"), True),
        ("4", "uneven", ("HBF", "GD"), True),
        ("4", "uneven", ("AVD",), False),
        ("5", "contmin", ("AVD", "HBF", "GD"), False),
    ):
        # The gap oscillates through zero, so the energy above it decides the order.
        last = {label: experiments[name][label].energy[-1] for label in ("LD", *rivals)}
        holds = all(
            last["LD"] < last[rival] if ahead else last["LD"] > last[rival]
            for rival in rivals
        )
        claim = f"LD is {'ahead of' if ahead else 'behind'} {', '.join(rivals)}"
        measured = ", ".join(f"{label} {e:.0e}" for label, e in last.items())
        yield figure, claim, holds, f"last E: {measured}"

    energies = [curves["LD"].energy for curves in experiments.values()]
    rises = sum(
        int(np.sum(energy[1:] > energy[:-1] * (1 + 1e-6))) for energy in energies
    )
    yield "2-5", "LD's energy never rises", rises == 0, f"{rises} rises between records"


def _verdict(holds: bool) -> str:
    return "yes" if holds else "NO"
