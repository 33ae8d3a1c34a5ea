"""Finding the fastest placement that compiles, and that stays within the memory."""

from collections.abc import Callable

from optax_lydia._base import checks, failures
from optax_lydia._sweep.running.compiled import MemoryUse, Program
from optax_lydia._sweep.running.placement import Placement, Planner

# Starts to compile for a placement, and returns a function that waits for the program.
StartCompiling = Callable[[Placement], Callable[[], Program]]


class Fitting:
    """The search for a program's placement. It starts to compile its first choice at once."""

    def __init__(self, label: str, planner: Planner, start: StartCompiling) -> None:
        """`label` is that of the problem."""
        self._label, self._planner, self._start = label, planner, start
        self._vmaps_blocks = True
        self._try(planner.placement())

    def result(self) -> tuple[Placement, Program]:
        """Waits for the compiler, and tries smaller batches for as long as it must."""
        while True:
            chosen = self._chosen
            try:
                program = self._wait()
            except Exception as error:  # The user's functions can fail in any way.
                self._retry_after(error)
                continue
            if (memory := program.memory) is None:
                return chosen, program
            room = self._planner.budget - memory.shared
            if memory.held + memory.scratch <= room:
                return _within(room, memory, chosen), program
            if chosen.shape.size == 1:
                checks.warn(
                    f"One run of {self._label!r} needs {sum(memory):,} bytes, which is over "
                    f"the limit of {self._planner.budget:,}. The runs go one at a time. "
                    "Raise max_memory, or lower batch_size or record."
                )
                return chosen._replace(threads=1, batches=1), program
            share = room / (chosen.threads * (memory.held + memory.scratch))
            self._try_at_most(int(share * chosen.shape.size))

    def _retry_after(self, error: Exception) -> None:
        shape = self._chosen.shape
        if failures.is_out_of_memory(error) and shape.size > 1:
            # An accelerator's compiler refuses what is over the device's memory.
            self._try_at_most(shape.size // 2)
        elif shape.size > shape.runs:
            # An operation on a member's or a seed's own data may refuse to be vmapped.
            self._vmaps_blocks = False
            self._try_at_most(shape.size)
        else:
            raise error

    def _try_at_most(self, runs: int) -> None:
        self._try(self._planner.placement(max(runs, 1), self._vmaps_blocks))

    def _try(self, chosen: Placement) -> None:
        """An error in tracing is kept until the program is needed."""
        self._chosen = chosen
        try:
            self._wait = self._start(chosen)
        except Exception as error:

            def fail(error: Exception = error) -> Program:
                raise error

            self._wait = fail


def _within(room: int, memory: MemoryUse, chosen: Placement) -> Placement:
    """With as many threads and batches as fit. Only a batch that runs needs scratch."""
    threads = min(chosen.threads, room // (memory.held + memory.scratch))
    batches = min(chosen.batches, (room - threads * memory.scratch) // memory.held)
    return chosen._replace(threads=threads, batches=batches)
