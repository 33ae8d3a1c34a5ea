"""Sixteen models, beside AdamW, Muon, Prodigy, Schedule-Free and ScheduleFree+.

python -m benchmarks.training [--tune] [--log FILE]

It needs Python 3.12, and takes over an hour on one core, and longer with --tune.
"""

from benchmarks.common import print_table, start
from benchmarks.training import tables
from benchmarks.training.tables import OURS, PEERS
from benchmarks.training.tasks import TASKS
from benchmarks.training.trials import studies

if __name__ == "__main__":
    start(float32=True)
    with studies(__doc__) as study:
        tasks = [study(make()) for make in TASKS.values()]
        names = OURS + PEERS
        print_table(["last loss (rate)", *names], tables.loss_rows(tasks, names))
        pairs = [(name, "AdamW") for name in OURS]
        print_table(["to AdamW", *OURS], tables.ratio_rows(tasks, pairs))
        pairs = [("lydia_auto", peer) for peer in PEERS[1:]]
        print_table(["lydia_auto to", *PEERS[1:]], tables.ratio_rows(tasks, pairs))
        rows = ([trials.task.name, tables.steps_ratio(trials)] for trials in tasks)
        print_table(["for AdamW's last loss", "its steps, to ours"], rows)
        tables.draw(tasks)
