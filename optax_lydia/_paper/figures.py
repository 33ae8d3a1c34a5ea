"""Drawing the paper's figures."""

from typing import Any

import numpy as np

from optax_lydia import ode
from optax_lydia._base import drawing
from optax_lydia._paper.claims import Curve

_LOWEST = 1e-18  # The gaps of the flat functions dip to 1e-100 as they cross zero.


def start_times(paths: dict[tuple[str, float], ode.Trajectory]) -> Any:
    """Figure 1: values and trajectories from several t_0."""
    figure, axes = drawing.panels(1, 2, width=5.6)
    values, plane = axes[0]
    starts = list(dict.fromkeys(t0 for _, t0 in paths))
    for (system, t0), path in reversed(paths.items()):
        index = starts.index(t0)
        style: dict[str, Any] = {"color": f"C{index + 1}", "linewidth": 0.9}
        if system == "LD":
            # The paths coincide, so dashes in turn keep each one visible.
            dashes = (3 * index, (3, 3 * len(starts) - 3))
            style = {
                "color": ("C0", "k", "C9", "navy")[index],
                "linestyle": dashes,
                "lw": 1.8,
            }
        values.plot(path.ts - t0, path.gap, label=f"{system}, $t_0$ = {t0:g}", **style)
        plane.plot(*np.transpose(path.x), **style)
    values.set(
        xlabel="$t - t_0$", ylabel="$f(x(t)) - f^*$", yscale="log", ylim=(1e-9, 3)
    )
    plane.set(xlabel="$x_1$", ylabel="$x_2$", xticks=np.linspace(-1, 1, 5))
    handles, labels = values.get_legend_handles_labels()
    figure.legend(
        handles[::-1],
        labels[::-1],
        loc="outside right center",
        frameon=False,
        handlelength=3,
    )
    figure.suptitle("Figure 1: $x_1^4 + 0.1\\,x_2^4$, started at several times")
    return figure


def rates(title: str, curves: dict[str, Curve]) -> Any:
    """Figures 2 to 5: the gap and the energy against the time."""
    figure, axes = drawing.panels(1, 2, width=5.6)
    end = max(curve.t[-1] for curve in curves.values())
    guide = np.array([1.0, end])
    for axis, field, name in zip(
        axes[0], ("gap", "energy"), ("f(x) - f^*", "E"), strict=True
    ):
        for rank, (label, curve) in enumerate(curves.items()):
            # Zero has no place on a log axis, so a curve that reaches it leaves the panel.
            values = np.maximum(getattr(curve, field)[1:], _LOWEST / 100)
            axis.plot(
                curve.t[1:], values, label=label, linewidth=1.1, zorder=2 + rank / 10
            )
        axis.plot(guide, 1 / guide, "k--", linewidth=0.9, label="$1/t$")
        axis.plot(guide, 1 / guide**2, "k:", linewidth=1.2, label="$1/t^2$")
        axis.set(xscale="log", yscale="log", xlim=(0.1, end), ylim=(_LOWEST, 10))
        axis.set(
            xlabel="$t$  ($k\\sqrt{s}$ at step $k$; $ks$ for GD)", ylabel=f"${name}$"
        )
    axes[0, 1].legend(frameon=False, loc="lower left")
    figure.suptitle(title)
    return figure
