"""Vmapping a function of one run over a batch, with nothing batched that runs share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from optax_lydia._base import trees
from optax_lydia._sweep.methods.steppers import Run
from optax_lydia._sweep.problem import batches
from optax_lydia._sweep.problem.workload import Context, Workload
from optax_lydia._sweep.running.blocks import Blocks, Shared


class RunInputs(NamedTuple):
    """All of one run that no step changes."""

    work: Workload
    run: Run
    first_loss: Array
    seed: Array
    shuffle: Array
    frozen: Any

    def training_context(self, step: Array, state: Any, orders: Any) -> Context:
        """The loss of one step, on its minibatch."""
        data = self.work.data
        if self.work.batch_size:
            rows = batches.rows_at(orders, self.shuffle, self.work.batch_size, step)
            data = batches.take(data, rows)
        context = self.work.context(self.seed, step, self.frozen, data)
        return context.of(state, self.run.hyperparameters)

    def full_context(self, step: Any, state: Any) -> Context:
        """The loss on all rows."""
        context = self.work.full_context(self.seed, step, self.frozen)
        return context.of(state, self.run.hyperparameters)


class Batch:
    """The inputs of member x block x run.

    An axis of members or of blocks that has the length 1 is not vmapped, so that the user's
    functions only see the axes that they must. `squeezed` drops those axes from a tree.
    """

    def __init__(
        self, blocks: Blocks, of_members: Workload, frozen: Any, shared: Shared
    ) -> None:
        """`of_members` has the arrays in which the members differ, stacked."""
        self.shared = shared
        self._single = tuple(axis for axis in (0, 1) if blocks.seed.shape[axis] == 1)
        self._blocks, self._frozen = self.squeezed((blocks, frozen))
        self._of_members = of_members
        if 0 in self._single:
            self._of_members = jax.tree.map(lambda stack: stack[0], of_members)

    @property
    def run_axis(self) -> int:
        """The axis of the runs in a squeezed tree."""
        return 2 - len(self._single)

    def squeezed(self, tree: Any) -> Any:
        """A tree with the axes member x block in front, without those of length 1."""
        return jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, self._single), tree)

    def expanded(self, tree: Any) -> Any:
        """Undoes `squeezed`."""
        return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, self._single), tree)

    def map(self, fn: Callable[..., Any], *of_runs: Any, of_blocks: Any = ()) -> Any:
        """`fn(inputs, *of_runs, *of_blocks)` for each run, on squeezed trees."""

        def with_nothing_common(*arguments: Any) -> tuple[Any, None]:
            return fn(*arguments), None

        return self.map_with_common(with_nothing_common, of_runs, of_blocks)[0]

    def map_with_common(
        self,
        fn: Callable[..., tuple[Any, Any]],
        of_runs: tuple[Any, ...],
        of_blocks: tuple[Any, ...] = (),
        axis: int = 0,
    ) -> tuple[Any, Any]:
        """`map` for a function whose second result is the same for all runs.

        That result stays unbatched. With an `axis` of -1, the runs lie along the last
        axis of `of_runs` and of the first result.
        """
        vmap = functools.partial(jax.vmap, out_axes=(0, None))

        def of_member(arrays: Workload, *stacked: Any) -> Any:
            work = trees.merge(arrays, self.shared.work)

            def of_block(block: Blocks, frozen: Any, runs: Any, others: Any) -> Any:
                def of_run(run: Run, first_loss: Array, values: Any) -> Any:
                    inputs = RunInputs(
                        work=work,
                        run=run,
                        first_loss=first_loss,
                        seed=block.seed,
                        shuffle=block.shuffle,
                        frozen=frozen,
                    )
                    return fn(inputs, *values, *others)

                mapped = jax.vmap(of_run, (0, 0, axis), (axis, None))
                return mapped(block.runs, block.first_loss, runs)

            return (of_block if 1 in self._single else vmap(of_block))(*stacked)

        mapped = of_member if 0 in self._single else vmap(of_member)
        return mapped(self._of_members, self._blocks, self._frozen, of_runs, of_blocks)
