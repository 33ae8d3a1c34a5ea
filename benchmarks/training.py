"""Ten networks, beside AdamW, Muon, Prodigy and Schedule-Free.

python -m benchmarks.training [--tune] [--log FILE]

It takes about an hour on one core, and longer with --tune.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import geometric_mean, print_table, start
from benchmarks.tasks import TASKS
from benchmarks.trials import Trials, studies
from optax_lydia._base import drawing

PICTURE = Path("results/training.png")
PEERS = ("AdamW", "Muon", "Prodigy", "Schedule-Free")
OURS = ("lydia_auto", "rotate=False")
RATIOS = (*(("lydia_auto", peer) for peer in PEERS), ("rotate=False", "AdamW"))
# One run of Muon there takes five to ten minutes.
LEFT_OUT = {("width 384", "Muon"), ("encoder", "Muon")}
TAKEN_APART = ("classifier", "recurrent", "width 48")


def last(trials: Trials, name: str) -> float:
    """The last held-out loss."""
    if (trials.task.name, name) in LEFT_OUT:
        return np.nan
    return trials.best(name).curve[-1]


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


def ratio_rows(tasks: Sequence[Trials]) -> Iterator[list[str]]:
    """Ours over theirs, for each task and in the geometric mean of each kind."""
    for kind, is_whole in (("minibatches", False), ("whole batches", True)):
        own = [t for t in tasks if (t.task.batch_size is None) == is_whole]
        ratios = np.array([[last(t, a) / last(t, b) for a, b in RATIOS] for t in own])
        for trials, row in zip(own, ratios, strict=True):
            yield [trials.task.name, *("-" if np.isnan(r) else f"{r:.3g}" for r in row)]
        means = (geometric_mean(column[~np.isnan(column)]) for column in ratios.T)
        yield [f"**{kind}**", *(f"**{mean:.3g}**" for mean in means)]


def draw(tasks: Sequence[Trials]) -> None:
    """The README's picture, of the tasks with minibatches."""
    figure, axes = drawing.panels(2, 4, width=3.3)
    labels = {
        "AdamW": "AdamW, tuned, with a schedule",
        "Muon": "Muon, tuned, with a schedule",
        "lydia_auto": "lydia_auto(), with nothing tuned",
    }
    for axis, trials in zip(axes.flat, tasks, strict=False):
        task = trials.task
        steps = np.linspace(0, task.steps, trials.records + 1)[1:]
        for colour, name in zip(("gray", "C1", "C0"), labels, strict=True):
            if (task.name, name) not in LEFT_OUT:
                axis.plot(steps, trials.best(name).curve, color=colour, linewidth=2)
        axis.set(title=task.name, xlabel="step", ylabel="held-out loss")
        # Or the first steps would leave no room to tell the ends apart.
        low = min(np.min(line.get_ydata()) for line in axis.lines)
        axis.set_ylim(
            0.95 * low, 1.05 * trials.best("AdamW").curve[trials.records // 7]
        )
    options = {"loc": "outside upper center", "ncols": 3}
    drawing.legend(figure, list(axes[0, 0].lines), list(labels.values()), **options)
    drawing.save(figure, PICTURE, overwrite=True)


if __name__ == "__main__":
    start(float32=True)
    with studies(__doc__) as study:
        tasks = [study(make()) for make in TASKS.values()]
        print_table(["last loss (rate)", *OURS, *PEERS], loss_rows(tasks, OURS + PEERS))
        print_table(["ratio", *map(" to ".join, RATIOS)], ratio_rows(tasks))
        draw(tasks)
        names = ["lydia_auto", "fixed momentum", "fixed rate"]
        chosen = [trials for trials in tasks if trials.task.name in TAKEN_APART]
        print_table(["last loss (1 - m, or rate)", *names], loss_rows(chosen, names))
        names = ["lydia_adam", "lydia_soap"]
        chosen = [t for t in tasks if t.task.name in ("recurrent", "PINN", "field")]
        print_table(["last loss (rate)", *names], loss_rows(chosen, names))
