"""Draws each method's path over the contours of Rosenbrock's function.

The coordinates are recorded as metrics. It writes rosenbrock_paths.png into the current
folder.
"""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

from optax_lydia import problems, sweep

jax.config.update("jax_enable_x64", True)

STEPS = 3000
problem = dataclasses.replace(
    problems.get("rosenbrock"), metrics=lambda x: {"x": x[0], "y": x[1]}
)
result = sweep(
    problem,
    np.geomspace(1e-4, 3, 19),
    methods={"lydia": "lydia", "nag": "nag", "gd": "gd", "adam": optax.adam},
    num_steps=STEPS,
    record=range(STEPS + 1),
)
print(result)

plane = np.array(np.meshgrid(np.linspace(-1.5, 1.5, 400), np.linspace(-0.5, 2, 400)))
levels = np.geomspace(0.3, 1000, 9)
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for j, (axis, size) in enumerate(zip(axes.flat, result.best()[0], strict=True)):
    best = result.step_sizes.tolist().index(size)
    x, y = (result.metrics[name][0, j, best] for name in ("x", "y"))
    axis.contour(*plane, problem.fn(plane), levels, colors="0.8", linewidths=0.7)
    axis.plot(x, y, f"C{j}.-", linewidth=1, markevery=20)
    axis.plot(1, 1, "k+", markersize=14)
    axis.set(xlabel="x", ylabel="y", title=f"{result.methods[j]}, step size {size:.2g}")
figure.suptitle("From (-1.2, 1) to the minimum at (1, 1), with a dot every 20 steps")
figure.savefig("rosenbrock_paths.png", dpi=100)
