"""Five networks, beside AdamW and Muon: python -m benchmarks.training [LOG]

It takes about half an hour. With a LOG file, a second call only repeats the timings.
"""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.tasks import TASKS
from benchmarks.trials import METHODS, RECORDS, TUNING_SEED, Setting, Trials
from optax_lydia._base import drawing
from optax_lydia._report.timing import race

PICTURE = Path("results/training.png")
SHORTER = (1, 0.8, 0.65, 0.5, 0.4, 0.33, 0.25, 0.2, 0.15, 0.1)
RATIOS = (
    ("lydia_adam", "adamw"),
    ("lydia_adam", "adamw, tuned betas"),
    ("lydia_adam", "schedule_free_adamw"),
    ("lydia_adam", "fixed momentum"),
    ("lydia_adam, decay", "adamw, decay"),
    ("lydia_soap", "adamw"),
    ("lydia_soap", "best muon"),
)


class Study:
    """One task, with each method at its best settings."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.task = trials, trials.task
        self.best = {name: trials.tune(name, self.task.steps) for name in METHODS}
        self.muon = min(("muon", "muon, scaled"), key=self._tuning_score)

    def _tuning_score(self, name: str) -> float:
        at = self.best[name]
        return self.trials.curve(name, at, TUNING_SEED, self.task.steps)[-1]

    def curve(self, name: str) -> np.ndarray:
        """The mean score of the fresh seeds, along the run."""
        name = self.muon if name == "best muon" else name
        return self.trials.fresh(name, self.best[name], self.task.steps, RECORDS)

    def shortest(self, name: str) -> tuple[Setting, int] | None:
        """The shortest run, with its own schedule and rate, that ends under AdamW's."""
        at, found = self.best[name], None
        for share in SHORTER:
            steps = round(share * self.task.steps)
            scores = self.trials.scan(name, at, steps, margin=1)
            at = at._replace(rung=min(scores, key=scores.__getitem__))
            if self.trials.fresh(name, at, steps)[-1] > self.curve("adamw")[-1]:
                break
            found = at, steps
        return found


def loss_rows(studies: list[Study]) -> Iterator[list[str]]:
    """The last loss of each method, with its rate and its other tuned settings."""
    for name in METHODS:
        cells = []
        for study in studies:
            at = study.best[name]
            tuned = at.options.values() if len(METHODS[name].options) > 1 else ()
            settings = ", ".join([f"{at.rate:.1g}", *map(str, tuned)])
            cells.append(f"{study.curve(name)[-1]:.4g} ({settings})")
        yield [name, *cells]


def ratio_rows(studies: list[Study]) -> Iterator[list[str]]:
    """Ours over theirs, for each task and in the geometric mean of each kind."""
    minibatch = np.array([study.task.batch_size is not None for study in studies])
    for ours, theirs in RATIOS:
        ratios = np.array([s.curve(ours)[-1] / s.curve(theirs)[-1] for s in studies])
        means = (geometric_mean(ratios[kind]) for kind in (minibatch, ~minibatch))
        cells = [f"{ratio:.3g}" for ratio in ratios]
        yield [f"{ours} to {theirs}", *cells, *(f"**{mean:.3g}**" for mean in means)]


def cost_rows(studies: list[Study]) -> Iterator[list[str]]:
    """Steps and time to AdamW's last loss as shares of AdamW's, and a step's time."""
    rows: dict[str, list[str]] = {}
    for study in studies:
        steps, ours = study.task.steps, ("lydia_adam", "lydia_soap")
        jobs = {
            name: functools.partial(
                study.trials.run, name, study.best[name], 1, steps, 1
            )
            for name in ("adamw", study.muon, *ours)
        }
        seconds = {name: timing.median for name, timing in race(jobs, 3).items()}
        for name, peer in zip(ours, ("adamw", study.muon), strict=True):
            found = study.shortest(name)
            share = found[1] / steps if found else np.nan
            figures = {
                "steps to AdamW's last loss": share,
                "time to AdamW's last loss": share * seconds[name] / seconds["adamw"],
                f"a step, to {peer.split(',')[0]}'s": seconds[name] / seconds[peer],
            }
            for what, figure in figures.items():
                cell = "not reached" if np.isnan(figure) else f"{figure:.2f}"
                rows.setdefault(f"{name}: {what}", []).append(cell)
    return ([what, *cells] for what, cells in rows.items())


def width_rows(studies: list[Study]) -> Iterator[list[str]]:
    """The rates within 10% of a method's best loss, or within 3 times on whole batches."""
    for name in ("adamw", "lydia_adam", "lydia_soap"):
        cells = []
        for study in studies:
            good = 1.1 if study.task.batch_size else 3.0
            scores = study.trials.scan(
                name, study.best[name], study.task.steps, 1, good
            )
            count = sum(v <= good * min(scores.values()) for v in scores.values())
            cells.append(f"{count / 3:.1f}")
        yield [name, *cells]


def long_rows(study: Study) -> Iterator[list[str]]:
    """Ten times the steps, with the rates tuned anew."""
    steps = 10 * study.task.steps
    for name in ("adamw", "lydia_adam"):
        scores = study.trials.scan(name, study.best[name], steps, margin=1)
        at = study.best[name]._replace(rung=min(scores, key=scores.__getitem__))
        yield [name, f"{at.rate:.1g}", f"{study.trials.fresh(name, at, steps)[-1]:.4g}"]


def draw(studies: list[Study]) -> None:
    """The README's picture: a row for the minibatches, and one for the whole batches."""
    figure, axes = drawing.panels(2, 3, width=3.8)
    *panels, spare = axes.flat
    for axis, study in zip(panels, studies, strict=True):
        steps = np.linspace(0, study.task.steps, RECORDS + 1)[1:]
        for name in ("adamw", "lydia_adam", "lydia_soap"):
            axis.plot(steps, study.curve(name), label=name)
        for name, style in (("adamw, tuned betas", ":"), ("best muon", "--")):
            axis.plot(steps, study.curve(name), style, color="gray", label=name)
        minibatch = study.task.batch_size is not None
        axis.set(
            title=study.task.name,
            xlabel="step",
            ylabel="held-out loss" if minibatch else "loss",
            yscale="linear" if minibatch else "log",
        )
        if minibatch:  # Or the first steps would leave no room to tell the ends apart.
            low = min(np.min(line.get_ydata()) for line in axis.lines)
            axis.set_ylim(0.95 * low, study.curve("adamw")[RECORDS // 10])
    spare.axis("off")
    drawing.legend(spare, *panels[0].get_legend_handles_labels(), loc="center")
    drawing.save(figure, PICTURE, overwrite=True)


if __name__ == "__main__":
    start(float32=True)
    log = Path(sys.argv[1]) if sys.argv[1:] else None
    studies = [Study(Trials(make(), log)) for make in TASKS]
    names = [study.task.name for study in studies]
    print_table(["last loss (settings)", *names], loss_rows(studies))
    print_table(["ratio", *names, "minibatch", "whole"], ratio_rows(studies))
    draw(studies)
    print_table(["decades of good rates", *names], width_rows(studies))
    print_table(
        [f"{names[2]}, ten times as long", "rate", "loss"], long_rows(studies[2])
    )
    print_table(["cost", *names], cost_rows(studies))
