"""The progress bar: the steps of all runs, and the best score so far."""

import math

import numpy as np
from tqdm import tqdm

from optax_lydia._base import hosts, text
from optax_lydia._sweep.planning.plan import Plan


def for_plan(plan: Plan, settings: int | None = None) -> "ProgressBar":
    """A bar for the plan's runs, or for this many settings with all its seeds."""
    if settings is None:
        pairs = np.ndindex(len(plan.problems), len(plan.methods))
        settings = sum(math.prod(plan.own_space(*pair).shape) for pair in pairs)
    return ProgressBar(
        total=settings * len(plan.run_seeds) * plan.options.num_steps,
        unit="step",
        unit_scale=True,
        disable=not (plan.options.progress and hosts.is_first()),
    )


class ProgressBar(tqdm):
    """It shows the best score of any run of the problem and method that it names."""

    _title: str | None = None
    _best = (math.inf, math.inf)  # minus the step, and the score; lower is better

    def set_title(self, problem: str, method: str) -> None:
        """Names what is running."""
        title = text.printable(f"{problem}, {method}")
        if title != self._title:
            self._title, self._best = title, (math.inf, math.inf)
            self.set_postfix_str("", refresh=False)
            self.set_description(title)

    def show_best(self, plan: Plan, values: np.ndarray) -> None:
        """Takes in the curve that ranks some runs, as any x record.

        Without early stopping, only the latest record that any run has reached counts.
        """
        name, sign = plan.options.ranked_by
        scores = np.fmin.reduce(sign * values.reshape(-1, values.shape[-1]), axis=0)
        for step, score in zip(plan.measured_steps, scores, strict=True):
            if not np.isnan(score):
                lateness = 0 if plan.options.early_stopping else int(step)
                self._best = min(self._best, (-lateness, float(score)))
        if math.isfinite(self._best[1]):
            shown = f"best {text.printable(name)} {sign * self._best[1]:.4g}"
            self.set_postfix_str(shown, refresh=False)
