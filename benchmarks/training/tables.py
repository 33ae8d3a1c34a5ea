"""The tables and the picture that compare the runs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import geometric_mean
from benchmarks.training.trials import Trials
from optax_lydia._base import drawing

PICTURE = Path("results/training.png")
PEERS = (
    "AdamW",
    "Muon",
    "Prodigy",
    "Schedule-Free",
    "ScheduleFree+",
    "ScheduleFree+, tuned",
)
OURS = (
    "lydia_auto",
    "no value",
    "total_steps",
    "total_steps, no value",
    "rotate=False",
)
# A run of these takes several minutes, so they get only the methods that matter most.
SLOW = ("width 384", "encoder", "LoRA", "distilgpt2")
ON_SLOW_TASKS = ("AdamW", *OURS[:4])
# These tasks are about far-off starts. On the first AdamW all but fails, which would
# dominate a mean.
FAR_OFF = ("constants", "intercept")


def is_run(trials: Trials, name: str) -> bool:
    """Whether the method is tried on the task."""
    return trials.task.name not in SLOW or name in ON_SLOW_TASKS


def last(trials: Trials, name: str) -> float:
    """The last held-out loss."""
    return trials.best(name).curve[-1] if is_run(trials, name) else np.nan


def steps_ratio(trials: Trials) -> str:
    """AdamW's steps, over those in which `lydia_auto` reaches AdamW's last loss.

    Between two records the loss counts as linear, which makes a convex curve look slower.
    """
    curve, goal = trials.best("lydia_auto").curve, last(trials, "AdamW")
    reached = np.flatnonzero(curve <= goal)
    if len(reached) == 0:
        return "under 1"
    if (i := reached[0]) == 0:
        return f"over {len(curve)}"
    records = i + (curve[i - 1] - goal) / (curve[i - 1] - curve[i])
    return f"{len(curve) / records:.1f}"


def cell(trials: Trials, name: str) -> str:
    """That loss, the accuracy if there is one, and the rate if one was tuned."""
    if np.isnan(loss := last(trials, name)):
        return "-"
    accuracy = trials.best(name).accuracy
    rate = f" ({10 ** (trials.rungs[name] / 3):.1g})" if name in trials.rungs else ""
    return f"{loss:.4g}{'' if np.isnan(accuracy) else f', {accuracy:.1%}'}{rate}"


def loss_rows(tasks: Sequence[Trials], names: Sequence[str]) -> Iterator[list[str]]:
    """A row for each task."""
    return ([trials.task.name, *(cell(trials, n) for n in names)] for trials in tasks)


def ratio_rows(
    tasks: Sequence[Trials], pairs: Sequence[tuple[str, str]]
) -> Iterator[list[str]]:
    """Ours over theirs, for each task and in the mean of each kind without `FAR_OFF`."""
    for kind, is_whole in (("minibatches", False), ("whole batches", True)):
        chosen = [t for t in tasks if (t.task.batch_size is None) == is_whole]
        ratios = np.array([[last(t, a) / last(t, b) for a, b in pairs] for t in chosen])
        for trials, row in zip(chosen, ratios, strict=True):
            yield [trials.task.name, *("-" if np.isnan(r) else f"{r:.3g}" for r in row)]
        ratios = ratios[[trials.task.name not in FAR_OFF for trials in chosen]]
        # A ratio of 0 is a peer that diverged.
        means = (geometric_mean(column[column > 0]) for column in ratios.T)
        yield [f"**{kind}**", *(f"**{mean:.3g}**" for mean in means)]


def draw(tasks: Sequence[Trials]) -> None:
    """The README's picture, of twelve tasks with minibatches."""
    figure, axes = drawing.panels(3, 4, width=3.3)
    labels = {
        "AdamW": "AdamW, tuned, with a schedule",
        "Muon": "Muon, tuned, with a schedule",
        "lydia_auto": "lydia_auto(), with nothing tuned",
    }
    shown = (trials for trials in tasks if trials.task.name not in FAR_OFF)
    for axis, trials in zip(axes.flat, shown, strict=False):
        task = trials.task
        steps = np.linspace(0, task.steps, trials.records + 1)[1:]
        for colour, name in zip(("gray", "C1", "C0"), labels, strict=True):
            if is_run(trials, name):
                axis.plot(steps, trials.best(name).curve, color=colour, linewidth=2)
        axis.set(title=task.name, xlabel="step", ylabel="held-out loss")
        # Or the first steps would leave no room to tell the ends apart.
        low = min(np.min(line.get_ydata()) for line in axis.lines)
        high = trials.best("AdamW").curve[trials.records // 7]
        axis.set_ylim(low - (high - low) / 20, high + (high - low) / 4)
    options = {"loc": "outside upper center", "ncols": 3}
    drawing.legend(figure, list(axes[0, 0].lines), list(labels.values()), **options)
    drawing.save(figure, PICTURE, overwrite=True)
