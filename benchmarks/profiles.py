"""Five methods on 36 CUTEst problems, five starts each: python -m benchmarks.profiles"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.cutest import small_problems
from optax_lydia import Problem, sweep


def from_cutest(source: Any) -> Problem:
    def init(key: jax.Array) -> jax.Array:  # The standard start, moved by about 1%.
        return source.y0 * (1 + 0.01 * jax.random.normal(key, source.y0.shape))

    return Problem(lambda y: source.objective(y, source.args), f_min=None, init=init)


jax.config.update("jax_enable_x64", True)
problems = {p.name: from_cutest(p) for p in small_problems(36, most_variables=20)}
sizes, options = np.geomspace(1e-12, 1, 25), dict[str, Any](num_steps=5000, seeds=5)
methods: list[Any] = ["lydia_free", "nag_restart", optax.adam]
result = sweep(problems, sizes, methods=methods, **options)
result = result.merge(sweep(problems, methods=[optax.lbfgs], **options))

minima = result.settings["best_found"]  # lydia needs one, and gets that of the others.
known = {name: replace(p, f_min=minima[name]) for name, p in problems.items()}
result = result.merge(sweep(known, sizes, **options).rescore(f_min=None))

for tol in (1e-3, 1e-6):
    print(result := result.rescore(tol=tol, crossing="first"), end="\n\n")
for kind in ("performance", "data"):
    path = f"results/{kind}.png"
    result.plot_profile(path, "evaluations", kind=kind, overwrite=True)
